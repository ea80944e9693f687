"""What a forecast makes of covariates, scenarios, newer data and labels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpf
from pystanpf.results.labels import as_coordinates, as_times, continued
from tests.answers.common import fit_at, ragged
from tests.support import build

T = 30
Z = np.c_[np.ones(T + 6), np.r_[np.cos(np.arange(T)), 3, -3, 3, -3, 0, 0]]
Y = np.random.default_rng(1).poisson(np.exp(Z[:, 0] + Z[:, 1]))
DATA = {"T": T, "K": 2, "y": Y[:T], "Z": Z[:T]}


@pytest.fixture(scope="module")
def regression():
    model = build("poisson_ar1")
    return model, fit_at(model, DATA, {"b": [1, 1], "phi": 0.5, "sigma": 0.05})


def ahead(fitted, steps=4, **data):
    return pystanpf.forecast(*fitted, steps, data=data, seed=1)


@pytest.mark.parametrize(
    "data",
    [
        {"Z": Z[T : T + 4]},
        {"Z": Z[: T + 4]},
        {"Z": Z},
        {"Z": Z[: T + 4], "T": T + 4},
        {"Z": Z[: T + 4], "T": T + 4, "y": np.r_[Y[:T], [-1] * 4]},
        {"Z": Z[: T + 4], "T": T + 4, "y": Y[: T + 4]},  # Held out, since Z ends with it.
        {**DATA, "Z": pd.DataFrame(Z)},
    ],
)
def test_each_way_to_give_a_covariate(regression, data):
    found, rates = ahead(regression, **data), np.exp(1 + Z[T : T + 4, 1])
    assert found.time.values.tolist() == [31, 32, 33, 34]
    errors = found.y.std(("chain", "draw")) / np.sqrt(400)
    assert (abs(found.y.mean(("chain", "draw")) - rates) < 4 * errors + 0.01 * rates).all()


@pytest.mark.parametrize("data", [{}, {"Z": Z[: T + 2]}, {"T": T + 4}])
def test_a_covariate_that_ends_too_soon_is_named(regression, data):
    with pytest.raises(ValueError, match=r"reads Z during.*needs \(34, 2\)"):
        ahead(regression, **data)


def test_a_missing_value_of_one_is_named(regression):
    with pytest.raises(RuntimeError, match=r"Z\[32, 2\] is NaN"):
        ahead(regression, Z=np.where(Z == -3, np.nan, Z))


def test_the_states_need_no_covariate_of_the_observations(regression):
    assert pystanpf.forecast(*regression, 4, observations=False).x.shape == (2, 200, 4)


def test_newer_observations_move_the_start(regression):
    assert ahead(regression, T=T + 2, y=Y[: T + 2], Z=Z).time.values.tolist() == [33, 34, 35, 36]
    with pytest.raises(ValueError, match=r"y has the shape \(32,\).*sizes"):
        ahead(regression, y=Y[: T + 2], Z=Z)


def test_a_scenario_starts_after_the_data():
    model = build("sir")
    data = {"T": 6, "population": 10_000, "start": [9950, 50], "substeps": 2}
    at = {"beta": 1.0, "gamma": 0.5, "rho": 0.6, "phi": 50}
    data["y"] = pystanpf.simulate(model, data, at, seed=1).y
    fitted = model, fit_at(model, data, at)
    usual, sparse = (ahead(fitted, 1, **more).x for more in ({}, {"population": 10**9}))
    assert usual.dims == ("chain", "draw", "time", "state")
    before, same = (x.sel(state=1) + x.sel(state=3) for x in (usual, sparse))
    assert before.equals(same)  # The susceptible at the last observation.
    assert sparse.sel(state=3).mean() < 1 < 50 < usual.sel(state=3).mean()


def test_each_series_of_a_ragged_panel_goes_on_from_its_own_end():
    model, data, fit = ragged()
    found = pystanpf.forecast(model, fit, 3, seed=1)
    assert found.y.dims == ("chain", "draw", "series", "ahead")
    assert found.time.values.tolist() == [[n + 1, n + 2, n + 3] for n in data["steps"]]
    errors = np.log(found.y).mean(("chain", "draw", "ahead")) - [-3, 0, 5]
    assert (abs(errors) < 4 * np.sqrt(2 / 1200)).all()


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (pd.date_range("2020-01-31", periods=4, freq="ME"), ["2020-05-31", "2020-06-30"]),
        (pd.period_range("2020Q3", periods=2, freq="Q"), ["2021-01-01", "2021-04-01"]),
        (pd.bdate_range("2021-01-04", periods=15).delete(3), ["2021-01-25", "2021-01-26"]),
        (pd.to_datetime(["2020-01-15", "2020-02-15", "2020-04-15"]), ["2020-05-15", "2020-06-15"]),
        (["2020-01-05", "2020-01-12", "2020-01-19"], ["2020-01-26", "2020-02-02"]),
        ([1990, 1995, 2000], ["2005", "2010"]),
        (["spring", "summer"], ["+1", "+2"]),
    ],
)
def test_labels_go_on(labels, expected):
    held = as_coordinates("t", labels)["t"]
    found = continued(as_times(held.values), len(labels) + 2, held.attrs.get("period"))[-2:]
    assert [str(label)[:10] for label in found] == expected


def test_simulated_observations_feed_the_next_steps():
    model, at = build("contagion"), {"level": [-1, -1], "gain": 0.5}
    data = {"G": 2, "T": 2, "cases": [[1, 1], [0, 1]], "layout": 1, "lag": 1, "copied": 0}
    y = pystanpf.forecast(model, fit_at(model, data, at, (2, 500)), 3, seed=1).y.values
    errors = y[..., 1:] - 0.5 * y[..., :-1] - np.exp(-1 + 1.5**2 / 2)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(errors.size)
    assert abs(np.polyfit(y[..., :-1].ravel(), errors.ravel(), 1)[0]) < 0.1


def test_sub_steps_tuples_and_other_data():
    model = pystanpf.compile_model(Path(__file__).with_name("dosed.stan"))
    data = {"T": 5, "centred": 0, "y": [0, 1, 2, 2, 2], "dose": [1, 0] * 5}
    data["known"] = (0.5, [10, 30, 60])
    fit = pystanpf.sample(model, data, seed=1, draws=100)
    x = pystanpf.forecast(model, fit, 2, data={"dose": [0, 0, 50, 50]}, seed=1).x
    effect = (x.sel(time=7) - x.sel(time=6) / 2) / 100
    assert abs(effect - fit.posterior["effect"]).max() < 5 * 0.1 / 100
    fit.constant_data["centred"] += 1
    with pytest.raises(ValueError, match="computes something from a whole series"):
        pystanpf.forecast(model, fit, 2, data={"dose": [0, 0, 50, 50]})

    top = pystanpf.maximize(model, data, fixed={"shares[3]": 0.2}, seed=1)
    assert top.shares.values == pytest.approx([0.2, 0.6, 0.2], abs=0.01)
    assert top.shares_se[0] == pytest.approx(0.8 * np.sqrt(0.25 * 0.75 / 40), rel=0.2)
