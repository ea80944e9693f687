import pandas as pd
import pytest

import pystanpf
from tests.answers import exact
from tests.support import build, source

DRAW = """  int observation_rng(int x, int t, real survival, real arrivals) {
    return poisson_rng(x + 0.1);  // Added after the fit.
  }
  real particle_loglik"""


@pytest.fixture(scope="session")
def nile():
    model, years = build("random_walk"), pd.period_range("1871", periods=100, freq="Y")
    labels = {"coords": {"year": years}, "dims": {"y": ["year"]}}
    return model, pystanpf.sample(model, exact.NILE_DATA, seed=1, **labels)


@pytest.fixture(scope="session")
def counts(tmp_path_factory):
    """The fit is of the program as it was before it could draw observations."""
    file = tmp_path_factory.mktemp("counts") / "counts.stan"
    file.write_text(source("counts").read_text().replace("  real particle_loglik", DRAW))
    return pystanpf.compile_model(file), pystanpf.sample(build("counts"), exact.COUNTS_DATA, seed=1)
