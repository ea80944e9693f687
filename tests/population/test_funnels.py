"""Funnels with no data, so that the scale keeps its half-Cauchy prior and the evidence is 1.

The coordinates are the log scale, two parents and three children.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from pystanpf.population import evidence
from pystanpf.sources.neck import Neck
from pystanpf.sources.warp import Warp, find_warp
from tests.inference.cases import errors_off
from tests.population.targets import Noisy, fit, normal, slope_of

X = np.array([-1, 0.3, 1])


def student(x, mean, scale):
    return np.log(3 / 8 / scale) - 2.5 * np.log(1 + ((x - mean) / scale) ** 2 / 4)


def skew_normal(x, mean, scale):
    """It is skewed by a logistic function, which takes complex numbers."""
    z = (x - mean) / scale
    side = np.sign(z.real)
    return (
        np.log(2)
        + normal(x, mean, scale)
        + 1.5 * (1 - side) * z
        - np.log(1 + np.exp(-3 * side * z))
    )


CHILDREN = {
    "straight": lambda u, a, b, tau: normal(u, a, tau),
    "bounded": lambda u, a, b, tau: normal(u, np.exp(a), tau),
    "log-linear": lambda u, a, b, tau: normal(u, np.exp(a + b * X), tau),
    "product": lambda u, a, b, tau: normal(u, a * b, tau),
    "student": lambda u, a, b, tau: student(u, np.exp(a), tau),
    "skewed": lambda u, a, b, tau: skew_normal(u, a, tau),
    "relative": lambda u, a, b, tau: normal(u, np.exp(a), tau * np.exp(a)),
}


def prior_of(name):
    def prior(x):
        s, a, b, u = np.split(x, [1, 2, 3], axis=1)
        above = (
            s + np.log(2 / np.pi / (1 + np.exp(2 * s))) + normal(a, 0, 0.7) + normal(b, 0.5, 0.5)
        )
        return above[:, 0] + CHILDREN[name](u, a, b, np.exp(s)).sum(axis=1)

    return prior


def warp_of(name):
    return find_warp(slope_of(prior_of(name)), np.full(6, 0.2), 0.3 * np.eye(6))


def worst_error(name):
    """That of the share beyond the scale's 2% or 98% point, or of the evidence."""
    prior = prior_of(name)
    result = fit(Noisy(prior, 0.3), 6, 1, slope_of(prior))
    shares = stats.halfcauchy.cdf(np.exp(result.members.points[..., 0]))
    found = evidence.of_weights(result.raw.log_weights)
    tails = [
        errors_off(1.0 * tail, 0.02) if tail.any() else np.inf
        for tail in (shares < 0.02, shares > 0.98)
    ]
    return max(*tails, abs(found.log_value) / found.error)


def test_a_curved_neck(monkeypatch):
    """Taking it as straight is the control."""
    assert worst_error("bounded") < 4
    monkeypatch.setattr(Neck, "is_curved", lambda *_: False)
    assert worst_error("bounded") > 4


def test_a_mouth_that_no_data_close(monkeypatch):
    """The first guess at the data's precision is the control."""
    assert worst_error("straight") < 4
    monkeypatch.setattr(Warp, "refitted", lambda self, *_: self)
    assert worst_error("straight") > 4


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CHILDREN)[2:])
def test_other_funnels(name):
    assert worst_error(name) < 4


@pytest.mark.parametrize("name", [name for name in CHILDREN if name != "skewed"])
def test_the_warp_follows_the_neck(name):
    """Deep inside, the prior in the new variables no longer changes with the children's scale."""
    warp, z = warp_of(name), np.random.default_rng(1).standard_normal((20, 6))
    [neck] = warp.necks
    assert sorted(neck.children) == [3, 4, 5]
    assert bool(warp.curved) == (name != "straight")

    def log_density(s):
        x = warp.inverse(np.c_[np.full(len(z), s), z[:, 1:] / 2])
        return prior_of(name)(x) - warp.forward(x)[1] - s

    assert log_density(-4) == pytest.approx(log_density(-3), abs=0.5)


@pytest.mark.parametrize("name", ["straight", "log-linear", "relative"])
def test_the_warps_inverse_and_jacobian(name):
    warp, x = warp_of(name), np.random.default_rng(1).standard_normal((1, 6))
    z, log_jacobian = warp.forward(x)
    jacobian = (warp.forward(x + 1e-6 * np.eye(6))[0] - z) / 1e-6
    assert warp.inverse(z) == pytest.approx(x)
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-3)


def test_the_gradient_of_a_warps_misfit():
    warp, rng = warp_of("log-linear"), np.random.default_rng(1)
    given = rng.standard_normal((9, 5)), rng.exponential(size=(9, 1)), rng.random(9)
    at = 0.3 * rng.standard_normal(len(warp.changes))

    def misfit(changes):
        return replace(warp, changes=changes)._misfit(*given)

    slopes = optimize.approx_fprime(at, lambda changes: misfit(changes)[0], 1e-6)
    assert misfit(at)[1] == pytest.approx(slopes, rel=1e-3, abs=1e-3)


def test_a_prior_with_no_funnel_has_no_warp():
    def prior(x):
        return normal(x[:, 0], np.exp(x[:, 1])) + normal(x[:, 1]) + normal(np.exp(x[:, 2]), x[:, 0])

    assert find_warp(slope_of(prior), np.full(3, 0.2), 0.3 * np.eye(3)) is None
