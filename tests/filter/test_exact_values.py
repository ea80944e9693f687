"""The filter's value against exact filters, on real and on simulated data."""

import numpy as np
import pytest

from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, assert_unbiased, over_seeds
from tests.filter.common import NILE, UNBIASED

SV = (-0.15, 0.96, 0.17)
EVERY_FILTER = [
    *(
        Settings(particles=1024, resampling=scheme)
        for scheme in ("moments", "continuous", *UNBIASED)
    ),
    Settings.paper(1024),
]
FINITE_CLOUD = 0.01  # `moments` nears its limit as 1 / N.


def matched_volatility(y, mu, phi, sigma):
    """The limit of `moments`, which treats each filtering distribution as Gaussian."""
    z, w = np.polynomial.hermite_e.hermegauss(60)
    mean, variance, loglik = mu, sigma**2 / (1 - phi**2), 0.0
    for value in y:
        x = mean + np.sqrt(variance) * z
        p = w / w.sum() * np.exp(reference.normal_logpdf(value, 0, np.exp(x / 2)))
        loglik, p = loglik + np.log(p.sum()), p / p.sum()
        mean, variance = mu + phi * (p @ x - mu), phi**2 * p @ (x - p @ x) ** 2 + sigma**2
    return loglik


@pytest.fixture(scope="module")
def nile():
    return reference.load("nile", "volume").astype(float)


@pytest.fixture(scope="module", params=["omxs30", "simulated"])
def returns(request):
    """A series, with its exact log-likelihood."""
    if request.param == "omxs30":
        return reference.load("omxs30", "log_return_pct"), -692.4445
    y = reference.simulate_stochastic_volatility(300, *SV, seed=1)
    return y, reference.stochastic_volatility(y, *SV).loglik


@pytest.mark.parametrize("settings", EVERY_FILTER, ids=repr)
def test_nile(nile, settings):
    kernel = harness.kernel("random_walk")
    assert_unbiased(over_seeds(lambda s: kernel.value(nile, s, *NILE), settings, 100), -638.2416)


@pytest.mark.parametrize("settings", EVERY_FILTER, ids=repr)
def test_volatility(returns, settings):
    kernel, (y, exact) = harness.kernel("stochastic_volatility"), returns
    values = over_seeds(lambda s: kernel.value(y, s, *SV), settings, 60)
    if settings.resampling == "moments":
        assert_mean(values, matched_volatility(y, *SV), FINITE_CLOUD)
    else:
        assert_unbiased(values, exact)


def test_the_gradient_of_moments_on_nile(nile):
    kernel = harness.kernel("random_walk")
    results = over_seeds(
        lambda s: np.r_[kernel.gradient(nile, s, 60, 100, 1120, 100, vary=[0, 1])],
        Settings(particles=4096, resampling="moments"),
        60,
    )
    assert_mean(results, [-639.9071, 0.011001, 0.157444])


def test_the_gradient_of_moments_on_volatility(returns):
    y = returns[0]
    limit = reference.gradient(lambda *at: matched_volatility(y, *at), *SV)
    kernel, posterior_sd = harness.kernel("stochastic_volatility"), reference.OMXS30_SD
    slopes = over_seeds(
        lambda s: kernel.gradient(y, s, *SV)[1], Settings(particles=1024, resampling="moments"), 60
    )
    assert_mean(slopes * posterior_sd, limit * posterior_sd, FINITE_CLOUD)


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
@pytest.mark.parametrize("resampling", ["moments", "ordered", "multinomial"])
@pytest.mark.parametrize(
    ("steps", "missing", "exact"),
    [(1, [], -5.98423), (100, [0], -632.4045), (100, np.r_[20:40, 60:80], -386.2832)],
)
def test_nile_with_gaps(nile, steps, missing, exact, resampling, proposal):
    y = nile[:steps].copy()
    y[missing] = np.nan
    settings = Settings(particles=2048, resampling=resampling, proposal=proposal)
    values = over_seeds(lambda s: harness.kernel("random_walk").value(y, s, *NILE), settings, 40)
    assert_mean(np.exp(values - exact), 1, allowance=1e-4)  # The exact values' last digit.


def test_polio():
    y = reference.load("polio", "cases")
    b = (0.241572, -3.81430, 0.162091, -0.481715, 0.413095, -0.0109086)
    args = reference.polio_covariates(len(y)), b, 0.627366, np.exp(-0.619824)
    values = over_seeds(
        lambda s: harness.kernel("poisson_ar1").value(y, s, *args), Settings.exact(1024), 100
    )
    assert_unbiased(values, -248.2731)


def test_simulated_counts_with_covariates():
    rng, z = np.random.default_rng(1), reference.polio_covariates(120)
    b = np.array([0.2, -3.8, 0.2, -0.5, 0.4, 0])
    y = rng.poisson(np.exp(z @ b + rng.normal(0, 0.6, len(z))))
    values = over_seeds(
        lambda s: harness.kernel("poisson_ar1").value(y, s, z, b, 0.6, 0.5),
        Settings.exact(1024),
        60,
    )
    assert_unbiased(values, reference.polio(y, b, 0.6, 0.5).loglik)


def test_the_boarding_school():
    """King and Ionides publish -73.97, the best of many noisy runs."""
    y = reference.load("bsflu", "in_bed")
    kernel = harness.kernel("boarding_school")
    values = over_seeds(
        lambda s: kernel.value(y, s, 3.57235, 1.94169, 0.98454), Settings(particles=20_000), 8
    )
    assert np.log(np.mean(np.exp(values))) == pytest.approx(-74.3, abs=0.8)
