"""The twisted filter is unbiased whatever its fit, and far steadier where the fit is good."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import published
from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, assert_unbiased, central_differences, over_seeds
from tests.filter.common import LINEAR, kernel_of

RICKER = (3.8, 0.3, 10.0)


def twisted(particles, **options):
    return Settings(particles=particles, proposal="twisted", **{"resampling": "ordered", **options})


def values(kernel, y, args, settings, seeds):
    return over_seeds(lambda s: kernel.value(y, s, *args), settings, seeds)


def assert_steadier(kernel, y, args, exact, particles, factor):
    """The bootstrap, with as many particles, is the control."""
    ours = values(kernel, y, args, twisted(particles), 100)
    assert_unbiased(ours, exact)
    blind = values(kernel, y, args, Settings.exact(particles), 30)
    assert factor * np.mean((ours - exact) ** 2) < np.mean((blind - exact) ** 2)


def linear_gaussian(size, observed, sd, steps):
    rng = np.random.default_rng(size)
    a = 0.9 * np.linalg.qr(rng.normal(size=(size, size)))[0]
    factor = np.tril(0.1 * rng.normal(size=(size, size)), -1) + np.eye(size)
    h, x, y = rng.normal(size=(observed, size)), np.zeros(size), []
    for _ in range(steps):
        x = a @ x + factor @ rng.normal(size=size)
        y.append(h @ x + sd * rng.normal(size=observed))
    return np.array(y), (a, factor, h, np.full(observed, sd))


def kalman(y, a, factor, h, sds):
    q = factor @ factor.T
    return reference.kalman(
        y,
        initial_mean=np.zeros(len(a)),
        initial_cov=q,
        transition=a,
        transition_cov=q,
        observation=h,
        observation_cov=np.diag(sds**2),
    )


def test_twenty_sharp_observations_of_twenty_states():
    y, args = linear_gaussian(20, 20, 0.05, 50)
    kernel, exact = harness.kernel("multivariate_linear_gaussian"), kalman(y, *args).loglik
    for resampling in "ordered", "moments":
        errors = values(kernel, y, args, twisted(128, resampling=resampling), 3) - exact
        assert np.abs(errors).max() < 0.1
    assert kernel.value(y, Settings.exact(128), *args) < exact - 1000


def test_missing_and_partly_missing_observations_and_a_component_with_no_noise():
    y, (a, factor, h, sds) = linear_gaussian(3, 2, 0.2, 20)
    y[0] = y[7:10] = y[-1] = y[3, 0] = y[12, 1] = np.nan
    factor[2] = 0
    args, kernel = (a, factor, h, sds), harness.kernel("multivariate_linear_gaussian")
    exact = kalman(y, *args).loglik
    assert_steadier(kernel, y, args, exact, 32, 100)
    smooth = kernel.value(y, twisted(32, resampling="moments"), *args)
    assert smooth == pytest.approx(exact, abs=0.05)


def test_poisson_ar1():
    z, theta = reference.polio_covariates(100), ([1.5, 0, 0.2, -0.4, 0.4, 0], 0.6, 0.6)
    y = np.random.default_rng(1).negative_binomial(2, 0.3, 100)
    exact = reference.polio(y, *theta).loglik
    assert_steadier(harness.kernel("poisson_ar1"), y, (z, *theta), exact, 32, 10)


def test_chaotic_dynamics():
    y = reference.simulate_ricker(100, seed=1)
    exact = reference.ricker(y, *RICKER).loglik
    assert_steadier(harness.kernel("ricker"), y, RICKER, exact, 64, 100)


def test_counts():
    y = reference.simulate_counts(30, seed=1)
    y[20] = 35  # Few blind particles reach it.
    exact = reference.counts(y).loglik
    assert_steadier(harness.kernel("counts"), y, (0.75, 2.5), exact, 128, 4)


@pytest.mark.skipif(harness.SANITIZE, reason="is too long for the sanitizers")
@pytest.mark.skipif(not (published.FOLDER / "dacca").is_dir(), reason="needs the published data")
def test_pilot_runs_take_over_where_the_sweeps_swing():
    """On this cholera model the sweeps alone leave a variance of about 3."""
    file, data, _ = published.load("dacca")
    kernel, y = harness.Kernel(file.read_text()), np.array(data["y"])
    ours = values(kernel, y, published.arguments("dacca"), twisted(256), 12)
    assert ours.var() < 0.5
    assert abs(ours.mean() - published.LOGLIK["dacca"]) < 1  # That value has an error of its own.


def test_regimes():
    p, mu, rng = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([-1.0, 2.0]), np.random.default_rng(1)
    y = mu[np.repeat(rng.integers(2, size=8), 4)] + rng.normal(size=32)
    belief, exact = np.full(2, 0.5), 0.0
    for t, value in enumerate(y):
        belief = (belief @ p if t else belief) * stats.norm.pdf(value, mu)
        exact, belief = exact + np.log(belief.sum()), belief / belief.sum()
    assert_unbiased(values(harness.kernel("regimes"), y, (p, mu, 1), twisted(64), 300), exact)


def awkward():
    """By `which`: a heavy tail, two lasting modes, draws in loops and branches, and an edge."""
    return kernel_of(
        "int which, real s",
        "return normal_rng(1, 4);",
        """
    if (which == 2) {
      real z = x;
      for (k in 1 : 3) z = z > 0 ? normal_rng(z, s) : z + s * inv_Phi(uniform_rng(0, 1));
      return z;
    }
    real next = normal_rng(x, s);
    while (which == 3 && abs(next - x) > s) next = normal_rng(x, s);
    return next;""",
        """
    if (which == 0) return student_t_lpdf(y | 3, x, 0.3);
    if (which == 1) return normal_lpdf(y | abs(x), 0.5);
    if (which == 4) return uniform_lpdf(y | x - 1, x + 1);
    return normal_lpdf(y | x, 0.3);""",
    )


def awkward_case(which):
    y = 4 + np.cumsum(np.random.default_rng(1).normal(0, 0.3, 15))
    y[7] += 8 * (which == 0)
    y -= 4 * (which == 2)
    observation = {
        0: lambda y, x, t: stats.t.logpdf(y, 3, x, 0.3),
        1: lambda y, x, t: reference.normal_logpdf(y, np.abs(x), 0.5),
        4: lambda y, x, t: np.log(special.expit((1 - np.abs(y - x)) / 0.003) / 2 + 1e-300),
    }.get(which, lambda y, x, t: reference.normal_logpdf(y, x, 0.3))

    def transition(new, old, t):
        if which != 3:
            return reference.normal_logpdf(new, old, 0.5 * (3**0.5 if which == 2 else 1))
        inside = np.clip((0.5 - np.abs(new - old)) / 0.01 + 0.5, 1e-300, 1)  # Half at the edge.
        return reference.normal_logpdf(new, old, 0.5) + np.log(inside / special.erf(0.5**0.5))

    grid = np.linspace(-10, 10, 2001) + 4 * (which == 0)
    first = lambda x: reference.normal_logpdf(x, 1, 4)  # noqa: E731
    return y, reference.quadrature(y, grid, first, transition, observation).loglik


@pytest.mark.parametrize("which", [2, 3, 4], ids=["branches", "rejection loop", "bounded density"])
def test_models_without_derivatives_everywhere(which):
    y, exact = awkward_case(which)
    assert_unbiased(values(awkward(), y, (which, 0.5), twisted(128), 300), exact)


@pytest.mark.parametrize("name", ["outlier", "two lasting modes", "kitagawa"])
def test_no_weight_dominates_where_the_fit_is_poor(name):
    if name == "kitagawa":
        y, args = reference.simulate_kitagawa(50, seed=1), (10**0.5, 1)
        kernel, exact = harness.kernel(name), reference.kitagawa(y, *args).loglik
    else:
        args = int(name != "outlier"), 0.5
        kernel, (y, exact) = awkward(), awkward_case(args[0])
    seeds = 100 if harness.SANITIZE else 2000
    errors = values(kernel, y, args, twisted(512), seeds) - exact
    assert_unbiased(errors, 0)
    # For lognormal weights of sd 1, the largest of 2,000 holds about 1% of their sum.
    assert special.softmax(errors).max() < 20 / seeds


def test_without_the_defence_a_second_mode_is_lost():
    """`moments` has none. The mode that the fit does not find holds 38% of the likelihood."""
    y, exact = awkward_case(1)
    assert awkward().value(y, twisted(256, resampling="moments"), 1, 0.5) < exact - 0.4


def test_a_value_depends_on_nothing_before_it():
    y, counts = reference.simulate_ricker(30, seed=1), reference.simulate_counts(10, seed=1)
    cases = [("ricker", y, RICKER), ("counts", counts, (0.75, 2.5))]
    for name, series, theta in cases:
        kernel = harness.kernel(name)
        first = kernel.value(series, twisted(50), *theta)
        kernel.value(series[:7], twisted(300, seed=5), *np.multiply(theta, 0.9))
        value, slope = kernel.gradient(series, twisted(50), *theta)
        assert value == first == kernel.value(series, twisted(50), *theta)
        assert np.array_equal(slope, kernel.gradient(series, twisted(50), *theta, budget=1)[1])


def test_the_smooth_gradient_follows_the_value():
    """The twist is held fixed, so it is not the exact derivative."""
    y, theta = reference.simulate_stochastic_volatility(300, seed=1), np.array([-0.15, 0.96, 0.17])
    kernel, settings = harness.kernel("stochastic_volatility"), twisted(64, resampling="moments")
    sds = np.array([0.32, 0.026, 0.06])  # Of a posterior.
    slope = central_differences(lambda u: kernel.value(y, settings, *(theta + u * sds)), [0, 0, 0])
    assert np.abs(slope).max() > 0.4
    assert kernel.gradient(y, settings, *theta)[1] * sds == pytest.approx(slope, abs=0.2)


def test_the_score_of_a_count_model():
    y, theta = reference.simulate_counts(10, seed=1), (0.75, 2.5)
    slopes = over_seeds(
        lambda s: harness.kernel("counts").gradient(y, s, *theta)[1], twisted(1000, discount=1), 60
    )
    assert_mean(slopes, reference.gradient(lambda *p: reference.counts(y, *p).loglik, *theta))


@pytest.mark.parametrize("resampling", ["ordered", "moments"])
def test_summaries_are_of_the_filtering_distributions(resampling):
    y, kernel = reference.simulate_linear_gaussian(20, seed=1), harness.kernel("linear_gaussian")
    exact = reference.linear_gaussian(y, *LINEAR)
    assert np.abs(exact.smoothed_mean - exact.filtered_mean).max() > 0.2
    summary = kernel.summary(y, twisted(4096, resampling=resampling), *LINEAR)
    limit = 4 / np.sqrt(4096)  # Each has an sd below 1 in a single particle.
    assert summary.mean == pytest.approx(exact.filtered_mean, abs=limit)
    assert summary.sd == pytest.approx(np.sqrt(exact.filtered_cov), abs=limit)
    assert summary.terms == pytest.approx(exact.terms, abs=limit)


def test_sixteen_particles_smooth_sharp_observations():
    y, args = linear_gaussian(3, 2, 0.1, 10)
    kernel, exact = harness.kernel("multivariate_linear_gaussian"), kalman(y, *args)
    sds = np.sqrt(np.diagonal(exact.smoothed_cov, axis1=1, axis2=2))

    def errors(settings):
        paths = over_seeds(lambda s: kernel.one_run_states(y, s, *args, seed=s.seed), settings, 500)
        return (paths - exact.smoothed_mean) / sds

    z = errors(twisted(16))
    assert_mean(z, 0)
    assert_mean((z**2).mean(axis=(1, 2)), 1)
    assert np.mean(errors(Settings.exact(16)) ** 2) > 2


@pytest.mark.parametrize(("slope", "period", "phi"), [(0, 1, []), (1, 4, []), (0, 3, [1e7])])
def test_the_structural_model(slope, period, phi):
    """Counts this large make it a linear Gaussian model of their logarithms, of variance 1 / y."""
    size, steps, rng = slope + period, 20, np.random.default_rng(1)
    z, b = rng.normal(size=(steps, 1)), [0.3]
    y = np.round(1e5 * np.exp(0.3 * z[:, 0] + 0.05 * rng.normal(size=steps)))
    a, h, sds = np.zeros((size, size)), np.eye(size)[0], np.zeros(size)
    a[0, : 1 + slope] = a[slope, slope] = 1
    sds[slope], sds[0] = 0.01, 0.05
    if period > 1:
        a[slope + 1, slope + 1 :], h[slope + 1], sds[slope + 1] = -1, 1, 0.02
        a[slope + 2 :, slope + 1 : -1] = np.eye(period - 2)
    args = period, z, b, 0.05, [0.01] * slope, [0.02] * (period > 1), phi
    y[5], logs = -1, np.where(np.arange(steps) == 5, np.nan, np.log(y) - 0.3 * z[:, 0])
    exact = reference.kalman(
        logs,
        initial_mean=np.zeros(size),
        initial_cov=np.diag([25, *[0.01] * slope, *[1] * (period - 1)]),
        transition=a,
        transition_cov=np.diag(sds**2),
        observation=[h],
        observation_cov=1e-5,
    ).loglik - np.sum(np.log(y[y > 0]))
    value = harness.kernel("structural").value(y, twisted(64, resampling="moments"), *args)
    assert value == pytest.approx(exact, abs=0.1)


def test_a_fault_in_the_model_is_still_reported():
    with pytest.raises(harness.Stopped, match="at t = 3"):
        harness.kernel("poisson_ar1").value([1, 2, 3], twisted(16), np.ones((2, 1)), [1], 0.5, 1)
    with pytest.raises(harness.Rejected, match="zero weight at t = 2"):
        awkward().value([0, 1000], twisted(16), 4, 0.5)
    large = np.eye(300), np.eye(300), np.ones((1, 300)), [1]
    with pytest.raises(harness.Stopped, match="size 300"):
        harness.kernel("multivariate_linear_gaussian").value([[0]], twisted(16), *large)
