from pathlib import Path

import pytest
from matplotlib import pyplot

import pystanpf


@pytest.fixture(scope="session")
def panel():
    return pystanpf.compile_model(Path(__file__).with_name("panel.stan"))


@pytest.fixture(autouse=True)
def figures_off_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")
