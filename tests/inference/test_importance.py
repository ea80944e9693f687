"""Importance sampling, the choice of engine, the evidence, and starting from an earlier fit."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.sources.mixture import Mixture
from tests import reference
from tests.inference import cases
from tests.support import build

GRID = np.arange(0.005, 6, 0.01)


@pytest.fixture(scope="module")
def fits():
    options = {"importance": {}, "nuts": {}, "pmmh": {"draws": 2000}}
    return {s: cases.sample(*cases.case("level"), sampler=s, **o) for s, o in options.items()}


@pytest.mark.e2e
def test_it_finds_the_exact_posterior_with_no_gradient(fits):
    fit = fits["importance"]
    assert (fit.attrs["sampler"], fit.attrs["gradients"]) == ("importance", 0)
    assert fit.attrs["warnings"] == ""
    assert (np.diff(fit.sample_stats["raw_draw"].values) >= 0).all()
    cases.assert_within_monte_carlo_error(fit, "level")


@pytest.mark.parametrize("sampler", ["importance", "nuts", "pmmh"])
def test_the_evidence_is_kalmans(fits, sampler):
    """The priors are normals that the bounds cut in half, and so integrate to 1/4."""
    level, noise = np.meshgrid(GRID, GRID)
    density = cases.scalar_kalman(cases.case("level")[1]["y"], 1, level, noise, 0, 1)
    density += stats.norm.logpdf(level, 0, 1.5) + stats.norm.logpdf(noise, 0, 1.5)
    exact = np.logaddexp.reduce(density.ravel()) + 2 * np.log(0.01)
    row = pystanpf.compare({"fit": fits[sampler]}).iloc[0]
    assert abs(row["log_evidence"] - exact) < 4 * row["log_evidence_se"] < 0.2


def test_an_uncorrected_run_claims_no_evidence():
    fit = cases.sample(*cases.case("level"), correct=False, chains=1, draws=50)
    assert np.isnan(fit.attrs["log_evidence"])


def test_the_ess_and_the_evidences_error_describe_the_spread_over_seeds(fits):
    """Shuffling the repeats apart is the control: ArviZ then sees far too many draws."""
    model, data = cases.case("level")
    noisy = {"settings": Settings.exact(64), "start_from": fits["importance"], "draws": 200}
    runs = [cases.sample(model, data, sampler="importance", seed=s, **noisy) for s in range(40)]
    truth, rng = cases.exact("level")["level_sd"], np.random.default_rng(1)
    draws = np.array([run.posterior["level_sd"].values for run in runs])

    def chi_square(draws):
        ess = [arviz_compat.ess(d, "mean") for d in draws]
        return np.sum(ess * ((draws.mean(axis=(1, 2)) - truth.mean) / truth.sd) ** 2)

    low, high = stats.chi2(len(runs)).ppf([1e-4, 1 - 1e-4])
    assert low < chi_square(draws) < high
    assert chi_square(rng.permuted(draws, axis=2)) > 1.3 * chi_square(draws)
    values, errors = np.array([[r.attrs[f"log_evidence{k}"] for r in runs] for k in ("", "_se")])
    assert low < np.sum(((values - values.mean()) / errors) ** 2) < high


@pytest.mark.e2e
@pytest.mark.parametrize("sampler", ["importance", "nuts"])
def test_a_fit_has_all_that_a_stored_one_has(fits, sampler):
    stored = arviz_compat.load().from_netcdf(str(Path(__file__).parents[1] / "stored/fit-1.nc"))
    fit = fits[sampler]
    assert set(stored.attrs) <= set(fit.attrs)
    for name in "sample_stats", "raw_sample_stats":
        old, new = (arviz_compat.group(f, name) for f in (stored, fit))
        assert {k: v.dtype for k, v in old.items()}.items() <= {
            k: v.dtype for k, v in new.items()
        }.items()
    assert set(fit.raw_posterior.data_vars) == set(fit.posterior.data_vars)


@pytest.mark.parametrize(
    ("name", "options", "engine"),
    [
        ("level", {}, "nuts"),
        ("counts", {}, "importance"),
        ("counts", {"max_treedepth": 3, "warmup": 10}, "nuts"),
    ],
)
def test_the_engine_that_auto_chooses(name, options, engine):
    model, data = cases.case(name)
    fit = cases.sample(model, {**data, "T": 20, "y": data["y"][:20]}, chains=1, draws=30, **options)
    assert fit.attrs["sampler"] == engine


def shape(number, size, level):
    """Return the model, its data, and the log-likelihood of the series' level, less a constant."""
    cov = cases.panel_state_cov(30) + np.eye(30)
    y = np.random.default_rng(1).multivariate_normal(np.full(30, level), cov, method="cholesky")
    weights = np.linalg.inv(cov).sum(axis=0)
    loglik = stats.norm(y @ weights / weights.sum(), weights.sum() ** -0.5).logpdf
    return build("shapes"), {"T": 30, "y": y, "K": size, "shape": number}, loglik


def assert_mean(draws, expected):
    assert arviz_compat.ess(draws, "mean") > 64
    assert cases.errors_off(draws, expected) < 4


@pytest.mark.parametrize("inits", [None, {"a": 3.0, "z": [0]}], ids=["alone", "inits"])
def test_two_modes_get_their_shares(inits):
    model, data, loglik = shape(1, 1, level=9)
    a = np.r_[-GRID, GRID]
    mass = np.exp(loglik(a**2)) * stats.norm.pdf(a, 0.2)
    share = mass[a < 0].sum() / mass.sum()
    assert 0.15 < share < 0.3
    fit = cases.sample(model, data, inits=inits)
    assert fit.attrs["warnings"] == ""
    assert_mean(1.0 * (fit.posterior["a"].values < 0), share)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["importance", "auto"])
def test_a_funnel_is_right_or_warns(sampler):
    fit = cases.sample(*shape(2, 6, level=1)[:2], sampler=sampler)
    if said := fit.attrs["warnings"]:
        assert re.search("weights are unreliable|diverged|E-BFMI|R-hat|effective draws", said)
    else:
        neck = fit.posterior["z"].values[..., 0]
        assert_mean(neck, 0)
        assert_mean(neck**2, 9)


@pytest.mark.parametrize("sampler", ["importance", "auto"])
def test_thirty_parameters(sampler):
    fit = cases.sample(*shape(3, 29, level=1)[:2], sampler=sampler)
    assert fit.attrs["warnings"] == ""
    for k in 0, 14, 28:
        assert_mean(fit.posterior["z"].values[..., k] ** 2, k + 1)


@pytest.mark.e2e
@pytest.mark.parametrize("plain", [False, True], ids=["ours", "cmdstanpy"])
def test_start_from_replaces_the_search_on_newer_data(plain):
    model, data = cases.case("level")
    older = {**data, "T": 50, "y": data["y"][:50]}
    if plain:
        start = {"inits": {"level_sd": 1, "observation_sd": 1}, "show_progress": False, "seed": 1}
        earlier = model.sample({**older, "pf": Settings()}, chains=1, iter_warmup=200, **start)
    else:
        earlier = cases.sample(model, older, chains=1, draws=200)
    fit = cases.sample(model, data, sampler="importance", start_from=earlier)
    assert fit.attrs["tuning_gradients"] == 0
    cases.assert_within_monte_carlo_error(fit, "level")


def test_start_from_must_have_the_parameters(fits):
    assert fits["importance"].attrs["tuning_gradients"] > 0
    with pytest.raises(ValueError, match="start_from has no variable 'survival'"):
        cases.sample(*cases.case("counts"), start_from=fits["nuts"])
    with pytest.raises(TypeError, match="start_from must be"):
        cases.sample(*cases.case("level"), start_from="fit.nc")


def test_a_given_filter_is_kept():
    given = Settings.exact(48, 5, proposal="optimal")
    fit = cases.sample(*cases.case("level"), sampler="importance", settings=given, draws=50)
    used = Settings(**json.loads(fit.attrs["settings"]))
    assert (used.particles, used.proposal) == (48, "optimal")


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_mixtures_density_is_that_of_its_draws(size):
    rng = np.random.default_rng(size)
    points = rng.standard_normal((2000, size)) + 3 * (rng.random((2000, 1)) < 0.3)
    mixture = Mixture.of_draws(points, rng)
    assert len(mixture.shares) > 1
    draws = mixture.draw(100_000, rng)
    ratio = np.exp(reference.normal_logpdf(draws, 0, 0.8).sum(axis=1) - mixture.log_density(draws))
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio)) < 0.05
