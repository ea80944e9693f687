"""The studies in full. A right sampler fails one once in 20 changes of its random numbers."""

import pytest

from tests.calibration import studies

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["linear_gaussian", "stochastic_volatility", "counts"])
def test_sample_is_calibrated(name):
    result = studies.run(name, show_progress=False)
    assert result.passed(), result
    assert result.summary()["contraction"].max() > 0.5


def test_a_wrong_likelihood_is_caught():
    result = studies.run("wrong_likelihood", show_progress=False)
    assert not result.failed
    assert not result.passed(level=1e-6), result
