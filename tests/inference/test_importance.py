"""Importance sampling, the choice of engine, the evidence, and starting from an earlier fit."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.density.target import Target
from tests.inference import cases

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
    """The bounds cut the normal priors in half, so their density is four times a normal's."""
    level, noise = np.meshgrid(GRID, GRID)
    density = cases.scalar_kalman(cases.case("level")[1]["y"], 1, level, noise, 0, 1)
    density += stats.norm.logpdf(level, 0, 1.5) + stats.norm.logpdf(noise, 0, 1.5)
    exact = np.logaddexp.reduce(density.ravel()) + 2 * np.log(0.01) + np.log(4)
    row = pystanpf.compare({"fit": fits[sampler]}).iloc[0]
    assert abs(row["log_evidence"] - exact) < 4 * row["log_evidence_se"] < 0.2


def test_an_uncorrected_run_claims_no_evidence():
    fit = cases.sample(*cases.case("level"), correct=False, chains=1, draws=50)
    assert np.isnan(fit.attrs["log_evidence"])
    assert "leave correct out" in fit.attrs["log_evidence_note"]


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
def test_a_fit_of_nuts_has_all_that_a_stored_one_has(fits):
    stored = arviz_compat.load().from_netcdf(str(Path(__file__).parents[1] / "stored/fit-1.nc"))
    fit = fits["nuts"]
    assert set(stored.attrs) <= set(fit.attrs)
    for name in "sample_stats", "raw_sample_stats":
        old, new = (
            {k: v.dtype for k, v in arviz_compat.group(f, name).items()} for f in (stored, fit)
        )
        assert old.items() <= new.items()
    assert set(fit.raw_posterior.data_vars) == set(fit.posterior.data_vars)


@pytest.mark.e2e
def test_a_fit_reports_only_what_ran(fits):
    fit = fits["importance"]
    assert set(fit.sample_stats.data_vars) == {"lp", "raw_draw"}
    assert set(fit.raw_sample_stats.data_vars) == {"lp", "log_weight"}
    assert not {"warmup", "thin"} & set(fit.attrs)
    assert pystanpf.compare({"fit": fit})["acceptance"].isna().all()


@pytest.mark.parametrize(
    ("name", "options", "engine"),
    [
        ("level", {}, "importance"),
        ("counts", {}, "importance"),
        ("counts", {"max_treedepth": 3, "warmup": 10}, "nuts"),
    ],
)
def test_the_engine_that_auto_chooses(name, options, engine):
    model, data = cases.case(name)
    fit = cases.sample(model, {**data, "T": 20, "y": data["y"][:20]}, chains=1, draws=30, **options)
    assert fit.attrs["sampler"] == engine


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
    assert fit.attrs["warnings"] == ""
    cases.assert_within_monte_carlo_error(fit, "level")


def test_an_update_takes_a_small_part_of_the_runs(monkeypatch):
    model, data = cases.case("level")
    earlier = cases.sample(model, {**data, "T": 95, "y": data["y"][:95]})
    runs, construct = [], Target.__init__
    monkeypatch.setattr(Target, "__init__", lambda *a, **k: runs.append(1) or construct(*a, **k))
    update = cases.sample(model, data, start_from=earlier)
    spent = len(runs)
    cases.sample(model, data)
    assert spent < (len(runs) - spent) / 2
    assert update.attrs["warnings"] == ""
    cases.assert_within_monte_carlo_error(update, "level")


def test_start_from_must_have_the_parameters(fits):
    with pytest.raises(ValueError, match="start_from has no draws of the parameter survival"):
        cases.sample(*cases.case("counts"), start_from=fits["nuts"])
    with pytest.raises(TypeError, match="start_from must be"):
        cases.sample(*cases.case("level"), start_from="fit.nc")


def test_a_given_filter_is_kept():
    given = Settings.exact(48, 5, proposal="optimal")
    fit = cases.sample(*cases.case("level"), sampler="importance", settings=given, draws=50)
    used = Settings(**json.loads(fit.attrs["settings"]))
    assert (used.particles, used.proposal) == (48, "optimal")
