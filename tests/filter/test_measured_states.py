"""The states are right whatever filter `pf` holds for the likelihood."""

import numpy as np
import pytest

from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, over_seeds, standard_error
from tests.filter.common import NILE, kernel_of

SV = (0, 0.95, 0.2)
SMALL = [Settings(particles=32), Settings.exact(32, proposal="twisted")]


def vague_trend(steps):
    """The kernel, series, arguments and exact filter of a trend whose start is all but unknown."""
    kernel = kernel_of(
        "real s",
        "return [normal_rng(0, 1000), normal_rng(0, 1000)]';",
        "real level = normal_rng(x[1] + x[2], s); return [level, normal_rng(x[2], 0.1)]';",
        "return normal_lpdf(y | x[1], 0.5);",
        state="vector",
    )
    rng = np.random.default_rng(7)
    y = np.cumsum(4 + 0.5 * rng.normal(size=steps)) + 0.5 * rng.normal(size=steps)
    exact = reference.kalman(
        y,
        initial_mean=[0, 0],
        initial_cov=1e6 * np.eye(2),
        transition=[[1, 1], [0, 1]],
        transition_cov=np.diag([0.25, 0.01]),
        observation=[[1, 0]],
        observation_cov=0.25,
    )
    return kernel, y, [0.5], exact


def padded_outlier(steps):
    y = np.r_[reference.simulate_stochastic_volatility(steps, *SV, seed=1), np.full(5, np.nan)]
    y[steps - 10] = -7
    exact = reference.stochastic_volatility(y, *SV, smooth=True)
    return harness.kernel("stochastic_volatility"), y, SV, exact


def surge_of_counts(steps):
    y = reference.simulate_counts(steps, seed=2)
    y[steps - 10] += 35
    return harness.kernel("counts"), y, (0.75, 2.5), reference.counts(y, smooth=True)


CASES = [vague_trend, padded_outlier, surge_of_counts]


def sds(covariance):
    return np.sqrt(
        np.diagonal(covariance, axis1=1, axis2=2) if covariance.ndim == 3 else covariance
    )


@pytest.mark.parametrize("settings", SMALL, ids=repr)
@pytest.mark.parametrize("case", CASES)
def test_paths(case, settings):
    kernel, y, args, exact = case(30)

    def errors(draw, settings):
        paths = over_seeds(lambda s: draw(y, s, *args, seed=s.seed).ravel(), settings, 1000)
        return (paths - exact.smoothed_mean.ravel()) / sds(exact.smoothed_cov).ravel()

    z = errors(kernel.states, settings)
    assert_mean(z, 0)
    assert_mean((z**2).mean(axis=1), 1)
    control = errors(kernel.one_run_states, Settings.exact(32)) ** 2 - 1
    assert np.max(np.abs(control.mean(axis=0)) / standard_error(control)) > 8


@pytest.mark.parametrize("settings", SMALL, ids=repr)
@pytest.mark.parametrize("case", CASES)
def test_summaries(case, settings):
    kernel, y, args, exact = case(30)
    scale = sds(exact.filtered_cov).ravel()

    def errors(s):
        found = kernel.summary(y, s, *args)
        z = (found.mean - exact.filtered_mean.ravel()) / scale
        return np.r_[z, found.sd / scale - 1, found.terms - exact.terms]

    found = over_seeds(errors, settings, 40)
    assert found.std(axis=0).max() < 0.25  # The tolerance that each run is held to.
    # Where the weights have a heavy tail, as at the surge, the error is mostly bias. This is the
    # standard error of three runs at the least ESS that passes.
    assert_mean(found, 0, allowance=1 / np.sqrt(3 * 32))
    own = over_seeds(lambda s: kernel.watch(y, s, *args)["terms"], SMALL[0], 40)
    assert np.abs(own.mean(axis=0) - exact.terms).max() > 0.5


def test_summaries_of_many_components_with_little_noise():
    """A pattern of eight seasons that barely drifts. One pass loses its variety."""
    size, steps, rng = 8, 60, np.random.default_rng(1)
    kernel = kernel_of(
        "real s",
        "vector[8] x; for (k in 1 : 8) x[k] = normal_rng(0, 1); return x;",
        "vector[8] z; for (k in 1 : 8) z[k] = normal_rng(x[k % 8 + 1], s); return z;",
        "return normal_lpdf(y | x[1], 0.1);",
        state="vector",
    )
    y = np.resize(rng.normal(size=size), steps) + 0.1 * rng.normal(size=steps)
    exact = reference.kalman(
        y,
        initial_mean=np.zeros(size),
        initial_cov=np.eye(size),
        transition=np.roll(np.eye(size), 1, axis=1),
        transition_cov=1e-6 * np.eye(size),
        observation=np.eye(size)[:1],
        observation_cov=0.01,
    )
    found = kernel.summary(y, Settings(), 1e-3)
    scale = sds(exact.filtered_cov).ravel()
    # Each of three runs is within 0.25 of their average, whose error is thus less.
    assert np.abs((found.mean - exact.filtered_mean.ravel()) / scale).max() < 0.25
    assert np.abs(found.sd / scale - 1).max() < 0.25
    assert found.terms.sum() == pytest.approx(exact.loglik, abs=0.5)
    assert kernel.value(y, Settings(particles=4096), 1e-3) < exact.loglik - 10


def test_a_named_filter_is_kept_only_if_it_is_right():
    def adds_up(kernel, y, args):
        settings = Settings(particles=4096, resampling="moments")
        total = kernel.summary(y, settings, *args).terms.sum()
        return total == pytest.approx(kernel.value(y, settings, *args), rel=1e-12)

    assert adds_up(harness.kernel("random_walk"), reference.load("nile", "volume"), NILE)
    bimodal = reference.simulate_kitagawa(seed=1)
    assert not adds_up(harness.kernel("kitagawa"), bimodal, (10**0.5, 1.0))


def needle():
    """One particle in 1 / width lives, and nothing says where."""
    return kernel_of(
        "real width",
        "return uniform_rng(0, 1);",
        "return uniform_rng(0, 1);",
        "return abs(x - y) < width / 2 ? 0 : negative_infinity();",
    )


@pytest.mark.parametrize("function", ["states", "summary"])
def test_a_refusal_says_what_to_set(function):
    def run(y, particles):
        options = {"seed": 1} if function == "states" else {}
        return getattr(needle(), function)(y, Settings(particles=particles), 5e-5, **options)

    y = np.array([0.123, 0.789, 0.456])
    with pytest.raises(harness.Rejected, match=r"Set pf\[1\] \(particles\) to 65536"):
        run(y, 128)
    found = run(y, 65536)
    assert (found.mean if function == "summary" else found[:, 0]) == pytest.approx(y, abs=5e-5)
    with pytest.raises(harness.Rejected, match="zero weight at t = 2"):
        run([0.5, 2], 128)
