from pathlib import Path

import numpy as np
import pytest

import pystanpf


@pytest.fixture(autouse=True)
def empty_working_folder(tmp_path_factory, monkeypatch):
    """As CmdStan does, a program with `profile` statements writes profile.csv where it runs."""
    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))


@pytest.fixture(scope="session")
def regression_file():
    return Path(__file__).with_name("regression.stan")


@pytest.fixture(scope="session")
def regression(regression_file):
    return pystanpf.compile_model(regression_file, toolchain="bundled")


@pytest.fixture(scope="session")
def data():
    x = np.linspace(0, 2, 20)
    return {"N": 20, "x": x, "y": 1 - 0.5 * x + np.sin(np.arange(20)), "verbose": 0}


@pytest.fixture(scope="session")
def exact(data):
    """The mean and covariance of beta's normal posterior."""
    design = np.column_stack([np.ones(data["N"]), data["x"]])
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ data["y"], covariance
