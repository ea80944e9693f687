"""cmdstanpy's own methods are right with a `pf` that leaves the filter open, or with none."""

import re

import numpy as np
import pytest
from arch.data import sp500
from cmdstanpy import CmdStanMCMC
from scipy import optimize, special, stats

from pystanpf import Settings, arviz_compat
from tests import reference
from tests.inference import cases
from tests.support import build

QUIET = {"seed": 1, "show_progress": False}
SHORT = {"chains": 2, "iter_warmup": 200, "iter_sampling": 400, **QUIET}


@pytest.fixture(scope="module")
def gompertz():
    """The model, its data, and the exact posterior's mean, sd and mode."""
    rng, x, z = np.random.default_rng(2), 0.0, []
    for _ in range(150):
        x = 0.8 * x + rng.normal()
        z.append(x + 1.5 * rng.normal())
    s = np.linspace(0.05, 3, 600)
    p = special.softmax(
        cases.scalar_kalman(z, 0.8, s, 1.5, 0, 1) + stats.gamma.logpdf(s, 4, 0, 0.25)
    )
    exact = p @ s, np.sqrt(p @ s**2 - (p @ s) ** 2), s[p.argmax()]
    return build("population"), {"T": 150, "y": np.exp(z)}, exact


@pytest.mark.e2e
@pytest.mark.parametrize("pf", [{}, {"pf": Settings(particles=256)}], ids=["none", "open"])
def test_a_skewed_state(gompertz, pf):
    model, data, (mean, sd, _) = gompertz
    fit = model.sample(data | pf, **SHORT)
    assert isinstance(fit, CmdStanMCMC)
    assert fit.filter_settings.resampling != "moments"
    assert abs(fit.stan_variable("s").mean() - mean) < 0.3 * sd


def test_moments_runs_by_name_and_is_the_control(gompertz):
    model, data, (mean, sd, _) = gompertz
    fit = model.sample(data | {"pf": Settings(resampling="moments")}, inits={"s": 0.8}, **SHORT)
    assert fit.filter_settings == Settings(resampling="moments")
    assert abs(fit.stan_variable("s").mean() - mean) > 2 * sd


def test_an_uncorrected_poor_filter_warns(gompertz):
    options = {"settings": Settings(resampling="moments"), "chains": 1, "draws": 50}
    fit = cases.sample(*gompertz[:2], correct=False, **options)
    assert re.search(r"The filter's error varies .* Use correct=True", fit.attrs["warnings"])


@pytest.mark.e2e
def test_the_optimizers(gompertz):
    model, data, (mean, sd, mode) = gompertz
    assert abs(model.optimize(data, seed=1).stan_variable("s") - mode) < 0.3 * sd
    for method in model.laplace_sample, model.pathfinder:
        assert abs(method(data, seed=1).stan_variable("s").mean() - mean) < 0.5 * sd


@pytest.mark.parametrize("seed", [2, 3])
def test_the_optimizer_reaches_the_mode_of_a_series_with_crashes(seed):
    """A small twisted filter has the right value here, but a gradient that fails a line search."""
    y = 100 * np.diff(np.log(sp500.load()["Adj Close"].loc["2017":"2018"]))
    fit = build("stochastic_volatility").optimize({"T": len(y), "y": y}, seed=seed)
    assert fit.converged
    at = [fit.stan_variable(name) for name in ("mu", "phi", "sigma")]

    def loss(x):
        prior = stats.norm.logpdf(x[:2]).sum() + stats.gamma.logpdf(x[2], 2, scale=0.1)
        return -prior - reference.stochastic_volatility(y, *x).loglik

    best = optimize.minimize(loss, at, bounds=[(-2, 0), (0.9, 0.98), (0.2, 0.6)], tol=1e-6)
    assert loss(at) - best.fun < 0.3**2 / 2  # Within 0.3 sd.


def test_moments_is_kept_where_it_is_harmless():
    model, data = cases.case("level")
    used = model.sample({**data, "pf": Settings(seed=7)}, **SHORT).filter_settings
    assert (used.particles, used.seed, used.resampling) == (128, 7, "moments")


def test_a_long_memory_gets_a_discount_to_match():
    """The level is a random walk, and is weakly observed."""
    model, data = cases.case("level")
    noisy = np.cumsum(np.random.default_rng(1).normal(0, 0.1, 300))
    data = {**data, "T": 300, "y": noisy + np.random.default_rng(2).normal(0, 1, 300)}
    fit = model.sample({**data, "pf": Settings.exact(256)}, chains=1, iter_sampling=20, **QUIET)
    assert fit.filter_settings.discount >= 0.9


def test_whole_numbers_have_no_optimum_to_climb_to():
    with pytest.raises(RuntimeError, match=r"needs a smooth likelihood.*pystanpf\.sample"):
        cases.case("counts")[0].optimize(cases.case("counts")[1], seed=1)


def test_too_large_a_run_is_refused():
    model, data = cases.case("level")
    for size in "chains", "iter_sampling":
        with pytest.raises(ValueError, match="is 1,000,000,000, but the limit"):
            model.sample(data, **{size: 10**9})


def following_advice(model, data, settings, **options):
    try:
        return model.sample({**data, "pf": settings}, **options)
    except RuntimeError as error:
        print(error)
        count = int(re.search(r"No filter of .* Use particles=(\d+)", str(error))[1])
    return model.sample({**data, "pf": Settings(particles=count, seed=settings.seed)}, **options)


def assert_right(fit, name):
    for parameter, truth in cases.exact(name).items():
        draws = fit.draws_xr(parameter)[parameter].values
        error, r_hat = (draws.mean() - truth.mean) / truth.sd, arviz_compat.rhat(draws)
        print(f"{name}: {parameter} off by {error:+.2f} sd, R-hat {r_hat:.3f}")
        assert abs(error) < 0.3
        assert r_hat < 1.05


def test_too_few_particles_are_refused_with_advice_that_works():
    model, data = cases.case("counts")
    with pytest.raises(RuntimeError, match="No filter of 8 particles will do"):
        model.sample({**data, "pf": Settings(particles=8)}, **SHORT)
    fit = following_advice(model, data, Settings(particles=8), **SHORT | {"iter_sampling": 1000})
    assert fit.method_variables()["stepsize__"].min() > 0.02  # Stan's own warm-up would collapse.
    assert_right(fit, "counts")


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param(name, seed, marks=[pytest.mark.slow] * ((name, seed) != ("nile", 1)))
        for name in cases.NAMES
        for seed in (1, 2, 3)
    ],
)
def test_the_accuracy_models(name, seed):
    fit = following_advice(*cases.case(name), Settings(seed=seed), seed=seed, show_progress=False)
    print(fit.filter_settings)
    assert_right(fit, name)
