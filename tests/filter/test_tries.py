"""Many tries at a surprising step find a rare event, and leave the likelihood unbiased."""

import numpy as np
import pytest
from scipy import special, stats

from pystanpf import Settings
from tests.checks import assert_mean, over_seeds
from tests.filter.common import kernel_of
from tests.harness import Stopped

STEPS, CHANCE = 12, 1e-4


def jumping():
    return kernel_of(
        "real p",
        "return normal_rng(0, 1);",
        "real jumped = uniform_rng(0, 1) < p; return normal_rng(x + 5 * jumped, 0.2);",
        "return normal_lpdf(y | x, 0.5);",
    )


@pytest.mark.parametrize("size", [0, 5], ids=["no jump", "a jump"])
def test_the_likelihood_is_unbiased(size):
    t = np.arange(STEPS)
    y = size * (t >= 6) + 0.5 * np.random.default_rng(1).normal(size=STEPS)
    law = stats.multivariate_normal(cov=1 + 0.04 * np.minimum.outer(t, t) + 0.25 * np.eye(STEPS))
    once = [law.logpdf(y - 5 * (t >= k)) + np.log(CHANCE) for k in t[1:]]
    exact = special.logsumexp([law.logpdf(y), *once])  # Two jumps are 10,000 times rarer.

    def values(tries):
        settings = Settings.exact(128, tries=tries)
        return over_seeds(lambda s: jumping().value(y, s, CHANCE), settings, 300)

    # If the trial run itself meets the jump, the step gets few tries, and is nearly always low.
    ratios = np.exp(values(4096) - exact)
    assert_mean(ratios, 1, allowance=128 * CHANCE)
    assert np.mean(np.abs(ratios - 1) < 0.6) > 0.9
    assert (np.median(values(1)) < exact - 10) == bool(size)  # The control.


def test_they_need_a_resampler_that_copies():
    with pytest.raises(Stopped, match="tries"):
        jumping().value(np.zeros(3), np.r_[64, 1, 0, 1, [0] * 8, 16], CHANCE)
