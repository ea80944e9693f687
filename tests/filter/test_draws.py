"""The quantile functions behind the draws are SciPy's."""

import numpy as np
import pytest
from scipy import special, stats

from tests import harness

SIZE = 20_000


def call(*args):
    return harness.kernel("counts").call(*args)[0]


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), SIZE))


def uniforms(rng):
    """A fifth lie far out in the tails."""
    tail = log_uniform(rng, 1e-9, 0.1)
    return np.select(
        [rng.random(SIZE) < 0.1, rng.random(SIZE) < 0.1], [tail, 1 - tail], rng.random(SIZE)
    )


def assert_quantile(k, u, distribution):
    """cdf(k - 1) < u <= cdf(k), but for rounding."""
    slack = 1e-12 + 1e-9 * np.minimum(u, 1 - u)
    wrong = (distribution.cdf(k - 1) > u + slack) | (distribution.cdf(k) < u - slack)
    assert not wrong.any(), (k[wrong][:3], u[wrong][:3], [a[wrong][:3] for a in distribution.args])


def test_poisson():
    rng = np.random.default_rng(1)
    u, rate = uniforms(rng), log_uniform(rng, 1e-3, 1e5)
    assert_quantile(call("poisson_quantile", u, rate), u, stats.poisson(rate))


def test_binomial():
    rng = np.random.default_rng(2)
    u, n = uniforms(rng), np.floor(log_uniform(rng, 0.5, 1e7))
    p = special.expit(rng.normal(0, 4, SIZE))
    assert_quantile(call("binomial_quantile", u, n, p), u, stats.binom(n, p))


def test_negative_binomial():
    rng = np.random.default_rng(3)
    u, mean, phi = uniforms(rng), log_uniform(rng, 1e-2, 1e6), log_uniform(rng, 0.05, 1e5)
    k = call("neg_binomial_quantile", u, mean, phi)
    assert_quantile(k, u, stats.nbinom(phi, phi / (mean + phi)))


@pytest.mark.parametrize("typical", [0.3, 5, 20, 60, 3000])
def test_counts_whose_uniform_is_next_to_a_step(typical):
    """Like means share a Pack, as in a filter, so single precision has the first try."""
    rng = np.random.default_rng(5)
    p = rng.uniform(0.01, 0.5, SIZE)
    n = np.ceil(log_uniform(rng, typical, 1.5 * typical) / p)
    for name, args, family in [
        ("binomial", (n, p), stats.binom),
        ("poisson", (n * p,), stats.poisson),
    ]:
        u = rng.random(SIZE)
        step = family.cdf(family.ppf(u, *args), *args)
        near = step + rng.choice([-1, 1], SIZE) * log_uniform(rng, 1e-8, 1e-3) * step * (1 - step)
        u = np.where((np.arange(SIZE) % 8 == 0) & (step < 1), near, u)
        assert_quantile(call(f"{name}_quantile", u, *args), u, family(*args))


def test_hypergeometric():
    rng = np.random.default_rng(6)
    a, b = (np.floor(log_uniform(rng, 1, 1e4))[:2000] for _ in "ab")
    u, n = rng.random(2000), np.floor(rng.random(2000) * (a + b + 1))
    assert_quantile(call("hypergeometric_quantile", u, n, a, b), u, stats.hypergeom(a + b, a, n))


@pytest.mark.parametrize("shape", [1e-3, 0.35, 2, 50, 1e5])
def test_the_table_of_one_gamma_shape(shape):
    u = uniforms(np.random.default_rng(7))
    shapes = np.full(SIZE, shape)
    direct = call("log_gamma_quantile", u, shapes)
    np.testing.assert_allclose(call("tabled_gamma", u, shapes), direct, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("u", [2.0**-53, 0.5, 1 - 2.0**-53])
def test_counts_at_the_edges(u):
    n, p = np.array([[0, 0.3], [9, 0], [9, 1], [2e9, 1], [5, 0.5], [2e9, 0.5]]).T
    k = call("binomial_quantile", np.full(6, u), n, p)
    assert k[:4].tolist() == [0, 0, 9, 2e9]
    assert np.all((k >= 0) & (k <= n))
    rate = np.array([0, 3, 40, 1e9, -1, np.nan, np.inf])
    k = call("poisson_quantile", np.full(7, u), rate)
    assert k[0] == 0
    assert np.all(np.abs(k - rate)[:4] <= 30 + 9 * np.sqrt(rate[:4]))


def gamma_quantile(u, shape):
    return np.where(u < 0.5, special.gammaincinv(shape, u), special.gammainccinv(shape, 1 - u))


def test_gamma_and_its_derivative():
    rng = np.random.default_rng(4)
    u, shape = rng.uniform(1e-5, 1 - 1e-5, SIZE), log_uniform(rng, 0.03, 1e5)
    log_x = call("log_gamma_quantile", u, shape)
    np.testing.assert_allclose(log_x, np.log(gamma_quantile(u, shape)), rtol=1e-10, atol=1e-9)
    up, down = (np.log(gamma_quantile(u, shape * factor)) for factor in (1 + 1e-5, 1 - 1e-5))
    slope = call("log_gamma_quantile_slope", log_x, shape)
    np.testing.assert_allclose(slope, (up - down) / (2e-5 * shape), rtol=1e-6)


def test_gamma_with_a_tiny_shape_or_an_extreme_uniform_is_finite():
    u, shape = (g.ravel() for g in np.meshgrid([2.0**-53, 0.5, 1 - 2.0**-53], [1e-6, 1, 1e3, 1e12]))
    log_x = call("log_gamma_quantile", u, shape)
    assert np.isfinite(call("log_gamma_quantile_slope", log_x, shape)).all()
    assert np.all(np.diff(log_x.reshape(4, 3)) > 0)
