"""Stan's own NUTS, through plain cmdstanpy, reaches the exact posterior."""

import runpy
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from scipy import stats

from pystanpf import Settings
from tests import reference
from tests.inference import cases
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


@pytest.mark.parametrize(
    ("name", "filter_", "sds"),
    [
        ("level", {"particles": 128, "proposal": "optimal"}, [0.2, 0.12]),
        pytest.param("omxs30", {"particles": 1024}, [0.3, 0.9, 0.4], marks=pytest.mark.slow),
    ],
)
def test_the_papers_p_nuts_at_a_fixed_step(name, filter_, sds):
    """Each filter seed has its own posterior, so the Monte Carlo error is taken across seeds."""
    (model, data), exact = cases.case(name), cases.exact(name)
    mean, sd = np.array([(truth.mean, truth.sd) for truth in exact.values()]).T
    fixed = {"adapt_engaged": False, "step_size": 0.25, "max_treedepth": 4}
    fixed |= {"inv_metric": np.square(sds), "iter_warmup": 30, "iter_sampling": 300}
    fixed |= {"inits": dict(zip(exact, mean, strict=True)), "chains": 1, "show_progress": False}
    fits = (
        model.sample({**data, "pf": Settings.paper(seed=seed, **filter_)}, seed=seed, **fixed)
        for seed in range(1, 7)
    )
    means = np.array([chains(fit, exact).mean((1, 2)) for fit in fits])
    error = means.std(axis=0, ddof=1) / np.sqrt(6)
    print("p-NUTS means", means.mean(axis=0), "with standard errors", error)
    assert np.all(np.abs(means.mean(axis=0) - mean) < stats.t.ppf(0.9999, 5) * error)
    assert np.all(error < 0.3 * sd)
