"""The studies of docs/accuracy.md, in full and as a few short fits."""

import pytest

from tests.calibration import studies

SHORT = {"replications": 20, "chains": 1, "draws": 200}
FULL = ["linear_gaussian", "stochastic_volatility", "counts"]


@pytest.mark.parametrize(
    ("name", "size"),
    [("counts", SHORT), *(pytest.param(name, {}, marks=pytest.mark.slow) for name in FULL)],
)
def test_sample_is_calibrated(name, size):
    """A right sampler fails once in 1,000 changes of its random numbers."""
    result = studies.run(name, show_progress=False, **size)
    assert result.passed(level=0.001), result
    assert result.summary()["contraction"].max() > 0.5


@pytest.mark.slow
def test_a_wrong_likelihood_is_caught():
    result = studies.run("wrong_likelihood", show_progress=False)
    assert not result.failed
    assert not result.passed(level=1e-6), result
