"""What a watched run reports: invalid particles, and a custom proposal that does not add up."""

import numpy as np
import pytest
from scipy import stats

from pystanpf import Settings
from tests import harness, reference
from tests.filter.common import kernel_of

N = 4000


def assert_share(counts, chance):
    assert np.all(np.abs(np.array(counts) / N - chance) <= 4 * np.sqrt(chance * (1 - chance) / N))


@pytest.mark.parametrize("proposal", ["bootstrap", "twisted"])
def test_invalid_particles_are_told_from_impossible_ones(proposal):
    kernel = kernel_of(
        "real high",
        "return std_normal_rng();",
        'real z = std_normal_rng(); if (t == 3 && z > high) reject("high"); return z;',
        """if (t == 1) return uniform_lpdf(y | x, x + 99);
           if (t == 2) return 0 * y + normal_lpdf(y | 0, x < 0 ? -1 : 1);
           return t == 4 ? sqrt(x + high) * 1e-9 : 0;""",
    )
    report = kernel.watch(
        [0] * 5, Settings(particles=N, resampling="ordered", proposal=proposal), 1
    )
    assert report["invalid"][0] == report["invalid"][4] == 0 < report["dead"][0]
    assert report["invalid"][1:] == report["dead"][1:]
    assert "ratio" not in report
    if proposal == "bootstrap":
        assert_share(report["invalid"][1:4], stats.norm.sf([0, 1, 1]))


CUSTOM = """
  real proposal_rng(real x, real y, int t, ARGS) {
    real z = normal_rng(y, drawn);
    return above ? y + abs(z - y) : z;
  }
  real proposal_lpdf(real z, real x, real y, int t, ARGS) {
    if (above) return z < y ? negative_infinity() : log(2) + normal_lpdf(z | y, claimed);
    return normal_lpdf(z | y, claimed) + constant;
  }
  real transition_lpdf(real z, real x, int t, ARGS) { return normal_lpdf(z | 0.7 * x, prior); }"""


def ratio(drawn=0.3, claimed=0.3, constant=0, prior=1.2, above=0, censored=0):
    kernel = kernel_of(
        "real drawn, real claimed, real constant, real prior, int above, int censored",
        "return normal_rng(0, 1.2);",
        "return normal_rng(0.7 * x, 1.2);",
        "return censored && x < y ? negative_infinity() : normal_lpdf(y | x, 0.3);",
        more=CUSTOM,
    )
    y = reference.simulate_linear_gaussian(40, sigma_e=0.3, seed=1)
    settings = Settings(particles=1024, resampling="ordered", proposal="custom")
    return kernel.watch(y, settings, drawn, claimed, constant, prior, above, censored)["ratio"]


@pytest.mark.parametrize(
    "options", [{}, {"drawn": 3, "claimed": 3}, {"above": 1, "censored": 1}], ids=str
)
def test_a_right_proposal_has_a_ratio_of_one(options):
    """The first is so narrow that f / q has no variance. The last omits impossible states."""
    mean, error = ratio(**options)
    assert abs(mean - 1) < 4 * error < 0.07


def test_a_dropped_constant_is_the_ratio():
    mean, error = ratio(constant=-0.3)
    assert abs(mean - np.exp(0.3)) < 4 * error < 0.07


@pytest.mark.parametrize("options", [{"claimed": 0.2}, {"prior": 0.8}, {"above": 1}], ids=str)
def test_a_wrong_proposal_has_another(options):
    mean, error = ratio(**options)
    assert abs(mean - 1) > 6 * error


def test_watching_changes_no_value():
    kernel, y = harness.kernel("linear_gaussian"), reference.simulate_linear_gaussian(20, seed=1)
    report = kernel.watch(y, Settings(), 0.7, 1.2, 1)
    assert report["loglik"] == kernel.value(y, Settings(), 0.7, 1.2, 1)
    assert (report["invalid"], report["rejection"]) == ([0] * 20, "")
