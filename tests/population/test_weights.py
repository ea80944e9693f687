"""Pareto smoothing, and resampling."""

import numpy as np
import pytest

from pystanpf.population import weights
from pystanpf.population.members import systematic

pytestmark = pytest.mark.e2e


@pytest.mark.parametrize("k", [0.3, 1.0])
def test_pareto_k_of_pareto_weights(k):
    log_weights = k * np.random.default_rng(1).exponential(size=40_000)
    smoothed, estimate = weights.smooth(log_weights)
    assert estimate == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(600))  # 600 are in the tail.
    assert np.corrcoef(smoothed, log_weights)[0, 1] > 0.99


def test_equal_and_zero_weights():
    assert weights.smooth(np.zeros(100))[1] == 0
    assert list(systematic(np.zeros(5), 0.99, 5)) == [0, 1, 2, 3, 4]
    log_weights = np.array([-np.inf, 0, -np.inf, np.log(4), -np.inf])
    for u in 0, 0.5, 0.999:
        assert list(systematic(log_weights, u, 5)) == [1, 3, 3, 3, 3]


def test_few_draws_and_tied_tails_give_no_false_alarm():
    rng = np.random.default_rng(1)
    for count in range(20, 40):
        assert not np.isinf(weights.smooth(0.1 * rng.standard_normal(count))[1])
    tied = np.repeat(0.1 * rng.standard_normal(200), 20)
    assert weights.smooth(tied)[1] < 0.5


@pytest.mark.parametrize(("count", "threshold"), [(100, 0.5), (1000, 2 / 3), (10_000, 0.7)])
def test_the_threshold_of_k_depends_on_the_number_of_draws(count, threshold):
    found = weights.Weights.of(np.random.default_rng(1).standard_normal((1, count)))
    assert found.safe_k == pytest.approx(threshold)


def test_a_k_that_cannot_be_computed_has_failed():
    alive = np.where(np.arange(1000) < 20, np.cos(np.arange(1000)), -np.inf)
    found = weights.Weights.of(alive[None])
    assert np.isnan(found.pareto_k)
    assert found.heavy_tailed
