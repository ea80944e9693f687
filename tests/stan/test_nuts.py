"""Stan's own NUTS, through plain cmdstanpy, reaches the exact posterior."""

import runpy
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from scipy import stats

from pystanpf import Settings
from tests import reference
from tests.support import build

KALMAN = Path(__file__).parents[2] / "examples/paper/kalman.py"
NAMES = ("mu", "phi", "sigma")


def chains(fit, names):
    """By variable, chain and draw."""
    return np.array([fit.stan_variable(name).reshape(fit.chains, -1) for name in names])


def each(statistic, draws):
    return np.array([float(statistic(x)) for x in draws])


def omxs30(settings, **options):
    data = {"T": 500, "y": reference.load("omxs30", "log_return_pct"), "pf": settings.vector}
    return build("stochastic_volatility").sample(data, seed=1, show_progress=False, **options)


@pytest.mark.e2e
def test_moments_at_stans_defaults():
    fit = omxs30(Settings(particles=128, resampling="moments"))
    draws = chains(fit, NAMES)
    print("means", draws.mean(axis=(1, 2)), "R-hat", each(az.rhat, draws), fit.divergences)
    assert each(az.rhat, draws).max() < 1.02
    assert fit.divergences.sum() < 0.01 * draws[0].size
    assert (
        np.abs((draws.mean(axis=(1, 2)) - reference.OMXS30_MEAN) / reference.OMXS30_SD).max() < 0.15
    )


def test_the_default_filter_on_a_simulated_series():
    """Against the Kalman filter on a grid."""
    y = reference.simulate_linear_gaussian(60, seed=1)
    exact = runpy.run_path(str(KALMAN))["posterior"](y)
    mean = np.array([grid @ mass for grid, mass in exact.values()])
    sd = np.sqrt([grid**2 @ mass for grid, mass in exact.values()] - mean**2)
    data = {"T": len(y), "y": y, "pf": Settings(particles=128, proposal="optimal").vector}
    options = {"chains": 2, "parallel_chains": 1, "iter_warmup": 300, "iter_sampling": 700}
    fit = build("linear_gaussian").sample(data, seed=1, show_progress=False, **options)
    draws = chains(fit, exact)
    assert np.all(np.abs(draws.mean(axis=(1, 2)) - mean) < 4 * sd / np.sqrt(each(az.ess, draws)))
    np.testing.assert_allclose(draws.std(axis=(1, 2)), sd, rtol=0.2)


@pytest.mark.slow
def test_the_papers_p_nuts_at_a_fixed_step():
    """Each filter seed has its own posterior, so the Monte Carlo error is taken across seeds."""
    start = dict(zip(NAMES, reference.OMXS30_MEAN, strict=True))
    fixed = {"adapt_engaged": False, "step_size": 0.25, "max_treedepth": 4}
    fixed |= {"inv_metric": np.array([0.3, 0.9, 0.4]) ** 2, "iter_warmup": 30, "iter_sampling": 300}
    means = np.array(
        [
            chains(omxs30(Settings.paper(1024, s), chains=1, inits=start, **fixed), NAMES).mean(
                (1, 2)
            )
            for s in range(1, 7)
        ]
    )
    error = means.std(axis=0, ddof=1) / np.sqrt(6)
    print("p-NUTS means", means.mean(axis=0), "with standard errors", error)
    assert np.all(
        np.abs(means.mean(axis=0) - reference.OMXS30_MEAN) < stats.t.ppf(0.999, 5) * error
    )
    assert np.all(error < 0.3 * reference.OMXS30_SD)


@pytest.mark.slow
def test_a_count_state():
    y = reference.simulate_counts(seed=1)
    grid = np.meshgrid(np.linspace(0.02, 0.98, 33), np.linspace(0.2, 11, 37))
    log_p = np.vectorize(lambda s, a: reference.counts(y, s, a).loglik)(*grid)
    log_p += stats.beta.logpdf(grid[0], 2, 2) + stats.gamma.logpdf(grid[1], 2, scale=2)
    weights = np.exp(log_p - log_p.max())
    mean = np.array([np.average(axis, weights=weights) for axis in grid])
    sd = np.sqrt(
        [np.average((g - m) ** 2, weights=weights) for g, m in zip(grid, mean, strict=True)]
    )

    data = {"T": len(y), "y": y, "pf": Settings(particles=512).vector}
    options = {"adapt_delta": 0.6, "max_treedepth": 6, "metric": "dense_e", "iter_warmup": 300}
    fit = build("counts").sample(data, seed=1, chains=2, show_progress=False, **options)
    draws = chains(fit, ("survival", "arrivals"))
    print("counts", draws.mean(axis=(1, 2)), mean, draws.std(axis=(1, 2)), sd, each(az.ess, draws))
    assert each(az.rhat, draws).max() < 1.02
    assert np.all(np.abs(draws.mean(axis=(1, 2)) - mean) < 4 * sd / np.sqrt(each(az.ess, draws)))
    np.testing.assert_allclose(draws.std(axis=(1, 2)), sd, rtol=0.15)
