"""The container, its record of the run, and `compare`."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.results.labels import as_coordinates, without_missing
from tests.inference import cases

pytestmark = pytest.mark.e2e


@pytest.fixture(scope="module")
def fits():
    labels = {
        "coords": {"site": ["a", "b", "c"], "year": np.arange(2001, 2013)},
        "dims": {"level": ["site"], "raw": ["site"], "x": ["year"], "y": ["site", "year"]},
    }
    return {
        sampler: cases.sample(*cases.panel(), sampler=sampler, chains=2, draws=100, **labels)
        for sampler in ("nuts", "rhmc", "pmmh")
    }


@pytest.mark.parametrize("sampler", ["nuts", "rhmc", "pmmh"])
def test_variables_labels_and_data(fits, sampler):
    fit, data = fits[sampler], cases.panel()[1]
    posterior = arviz_compat.group(fit, "posterior")
    assert posterior["x"].dims == ("chain", "draw", "year")
    level = posterior["mu"] + posterior["tau"] * posterior["raw"].sel(site="b")
    assert posterior["level"].sel(site="b").values == pytest.approx(level.values)
    assert (posterior["pair.2"].values == [[11, 12, 13], [21, 22, 23]]).all()
    assert list(fit.observed_data.data_vars) == ["y"]
    assert fit.observed_data["y"].sel(site="c", year=2002) == data["y"][2, 1]
    assert fit.constant_data["G"] == 3
    assert {"lp", "acceptance_rate", "step_size"} <= set(fit.sample_stats.data_vars)
    assert len(arviz_compat.load().summary(fit, var_names=["mu", "level"])) == 4


def test_stan_and_the_correction_see_the_same_transformed_data(fits):
    fit = fits["nuts"]
    assert len(np.unique([fit.posterior["pair.1"], fit.raw_posterior["pair.1"]])) == 1
    assert (fit.raw_posterior["pair.2"].values == [[11, 12, 13], [21, 22, 23]]).all()
    assert {"diverging", "energy", "n_steps", "tree_depth"} <= set(fit.sample_stats.data_vars)


def test_generated_quantities_come_from_the_filter_that_gave_the_weight(fits):
    fit = fits["nuts"]
    source = fit.sample_stats["raw_draw"].values
    raw, log_weight = (
        np.take_along_axis(column.values, source, axis=1)
        for column in (fit.raw_posterior["loglik"], fit.raw_sample_stats["log_weight"])
    )
    assert np.ptp(log_weight) > 0.1
    assert np.ptp(fit.posterior["loglik"].values - raw - log_weight) < 1e-8


@pytest.mark.parametrize("sampler", ["nuts", "pmmh"])
def test_netcdf_round_trip(fits, sampler, tmp_path):
    fit = fits[sampler]
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    back = arviz_compat.load().from_netcdf(str(tmp_path / "fit.nc"))
    for name in "posterior", "sample_stats", "raw_posterior", "observed_data", "constant_data":
        before, after = arviz_compat.group(fit, name), arviz_compat.group(back, name)
        assert after is None if before is None else after.equals(before)
    assert dict(back.attrs) == dict(fit.attrs)
    assert pystanpf.compare({"fit": back}).equals(pystanpf.compare({"fit": fit}))


def test_the_record(fits):
    attrs = fits["nuts"].attrs
    assert (attrs["pystanpf_format"], attrs["seed"], attrs["sampler"]) == (2, 1, "nuts")
    assert Settings(**json.loads(attrs["correction_settings"])).resampling == "ordered"
    assert json.loads(attrs["versions"])["stan"].startswith("2.")
    stats = fits["nuts"].raw_sample_stats
    assert attrs["sampling_gradients"] == (stats["n_steps"] + 1).sum()
    w = np.exp(stats["log_weight"].values)
    assert attrs["ess_kept"] == pytest.approx(w.sum() ** 2 / (w**2).sum() / 200)


def test_a_run_without_a_seed_records_one_that_repeats_it():
    options = {"sampler": "mala", "chains": 1, "draws": 20, "warmup": 10}
    first = cases.sample(*cases.case("level"), seed=None, **options)
    again = cases.sample(*cases.case("level"), seed=first.attrs["seed"], **options)
    assert first.posterior["level_sd"].equals(again.posterior["level_sd"])


def test_compare(fits):
    table = pystanpf.compare(fits, truth={"mu": 0.5})
    assert list(table.loc["nuts"].index) == ["mu", "tau", "raw[a]", "raw[b]", "raw[c]"]
    row, fit = table.loc["rhmc", "mu"], fits["rhmc"]
    mu = fit.posterior["mu"].values
    assert row["mse"] == pytest.approx((mu.mean() - 0.5) ** 2)
    assert row["ess_per_second"] == pytest.approx(arviz_compat.ess(mu) / fit.attrs["seconds"])
    assert table.loc["pmmh", "iact"].min() > table.loc["nuts", "iact"].max()
    with pytest.raises(ValueError, match="no variable"):
        pystanpf.compare(fits, truth={"nu": 1})
    with pytest.raises(ValueError, match="has shape"):
        pystanpf.compare(fits, truth={"raw": 1})


DAYS = pd.date_range("2024-10-26", periods=12)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (DAYS.tz_localize("Europe/Oslo"), DAYS),
        (list(DAYS.tz_localize("Europe/Oslo").to_pydatetime()), DAYS),
        (DAYS.to_period("D"), DAYS),
        (DAYS.date, DAYS),
        (pd.Series(DAYS.date), DAYS),
        (DAYS.to_numpy().astype("datetime64[D]"), DAYS),
        (pd.Categorical(list("abcdefghijkl")), list("abcdefghijkl")),
        (
            pd.MultiIndex.from_product([[2023, 2024], range(6)]),
            [f"{year}, {k}" for year in (2023, 2024) for k in range(6)],
        ),
    ],
)
def test_labels_as_users_hold_them_are_saved(labels, expected, tmp_path):
    named = {"coords": {"day": labels}, "dims": {"x": ["day"]}}
    cases.sample(*cases.panel(1), chains=1, draws=10, **named).to_netcdf(str(tmp_path / "fit.nc"))
    back = arviz_compat.load().from_netcdf(str(tmp_path / "fit.nc"))
    assert list(back.posterior["day"].to_index()) == list(expected)


def test_the_hour_that_the_clocks_repeat_keeps_two_labels():
    hours = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Oslo")
    coordinate = as_coordinates("time", hours)["time"]
    assert (len(set(coordinate.values)), coordinate.attrs["time_zone"]) == (5, "UTC")


@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_loo_leaves_out_the_missing_observations(shape):
    """The first observation is certain, and scores 0 by right."""
    terms = -np.random.default_rng(1).random((2, 100, 6))
    terms[..., [0, 2]], terms[..., 4] = 0, np.nan
    y = np.reshape([0, 1, -1, 3, np.nan, 2], shape)
    axes = ["chain", "draw", *"ab"[: len(shape)]]
    whole = xarray.Dataset({"y": (axes, terms.reshape(2, 100, *shape))})
    kept = without_missing(whole, [y])["y"]
    assert (kept.values == terms[..., [0, 1, 3, 5]]).all()
