"""The plots, by the numbers that they draw."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import pystanpf
from pystanpf import Settings
from tests import reference
from tests.support import build

AT = {"phi": 0.7, "sigma_v": 1.2, "sigma_e": 1.0}
Y = reference.simulate_linear_gaussian(30, seed=1)
DATA = {"T": 30, "y": Y}


def band(ax, index):
    """The lower and upper edge of a band, in order of time."""
    vertices = pd.DataFrame(ax.collections[index].get_paths()[0].vertices)
    return vertices.groupby(0)[1].agg(["min", "max"]).to_numpy().T


def test_bands_are_quantiles_of_the_draws():
    draws = np.arange(101.0)[:, None] + [0, 10, 20]
    y = pd.Series([1, None, 3], dtype="Int64")
    ax = pystanpf.plot_states(draws, y=y, transform=np.negative, label="level")
    assert ax.lines[0].get_xydata().tolist() == [[1, -50], [2, -60], [3, -70]]
    assert band(ax, 0) == pytest.approx(-np.add.outer([75, 25], [0, 10, 20]))
    assert band(ax, 1) == pytest.approx(-np.add.outer([95, 5], [0, 10, 20]))
    assert np.array_equal(ax.lines[1].get_ydata(), [1, np.nan, 3], equal_nan=True)
    assert [text.get_text() for text in ax.get_legend().texts] == ["level (50%, 90%)", "data"]


def test_filtered_bands_add_the_spread_between_draws():
    ax = pystanpf.plot_states([[-3, 1], [3, 1]], sd=[[4, 2], [4, 2]], levels=[0.8])
    assert band(ax, 0) == pytest.approx(np.array(stats.norm.interval(0.8, [0, 1], [5, 2])))


def test_labelled_draws_bring_their_dates_in_any_order_of_axes():
    days = pd.date_range("2020-01-01", periods=3)
    values = np.arange(3.0)[:, None, None] + np.zeros((3, 2, 5))
    x = xarray.DataArray(values, {"day": days}, ("day", "chain", "draw"), name="level")
    ax = pystanpf.plot_states(x)
    assert np.array_equal(ax.lines[0].get_xdata(), days)
    assert ax.lines[0].get_ydata().tolist() == [0, 1, 2]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "level")


def test_unlabelled_steps_count_from_one():
    x = xarray.DataArray(np.zeros((5, 4)), {"x_dim_0": range(4)}, ("draw", "x_dim_0"))
    assert pystanpf.plot_states(x[:, 1:]).lines[0].get_xdata().tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    "time",
    [pd.period_range("2020-01", periods=3, freq="M"), pd.date_range("2020", periods=3, tz="CET")],
)
def test_the_times_of_pandas_can_be_drawn(time):
    ax = pystanpf.plot_states(np.eye(3), time=time)
    ax.figure.savefig(io.BytesIO())
    assert np.all(np.diff(ax.lines[0].get_xydata()[:, 0]) >= 1)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.zeros((9, 4, 2)), {}, "Select one component"),
        (xarray.DataArray(np.zeros((9, 4, 2)), dims=("draw", "t", "d")), {}, r"\['t', 'd'\]"),
        (np.zeros((0, 4)), {}, "x is empty"),
        ([[1, np.nan]], {}, "1 values of x are not finite"),
        (np.zeros((9, 4)), {"y": [1, 2]}, r"y has shape \(2,\), but the series has 4"),
        (np.zeros((9, 4)), {"time": [1, 2]}, r"time has shape \(2,\)"),
        (np.zeros((9, 4)), {"sd": np.ones(4)}, r"sd has shape \(4,\)"),
        (np.zeros((9, 4)), {"levels": [90]}, "between 0 and 1"),
    ],
)
def test_bad_states_name_their_cause(x, options, message):
    with pytest.raises(ValueError, match=message):
        pystanpf.plot_states(x, **options)


def test_a_whole_fit_is_not_states():
    with pytest.raises(TypeError, match="one variable of a fit"):
        pystanpf.plot_states(SimpleNamespace(posterior={}))


def test_ess_matches_its_gaussian_limit():
    """With weights N(y | x, 1) and x ~ N(m, v), ESS / N tends to E[w]² / E[w²]."""
    exact = reference.linear_gaussian(Y, **AT)
    m, v = 0.7 * np.r_[0, exact.filtered_mean[:-1]], 0.49 * np.r_[0, exact.filtered_cov[:-1]] + 1.44
    square = stats.norm.pdf(Y, m, np.sqrt(v + 0.5)) / (2 * np.sqrt(np.pi))
    limit = stats.norm.pdf(Y, m, np.sqrt(v + 1)) ** 2 / square
    filters = {str(seed): Settings(particles=4096, seed=seed) for seed in range(20)}
    ax = pystanpf.plot_ess(build("linear_gaussian"), DATA, AT, settings=filters)
    assert [line.get_label() for line in ax.lines] == list(filters)
    shares = np.array([line.get_ydata() for line in ax.lines]) / 4096
    error = 4 * shares.std(axis=0) / np.sqrt(20) + 4 / 4096  # The second term is for the bias.
    assert np.all(np.abs(shares.mean(axis=0) - limit) < error)


def test_ess_has_a_line_for_each_series(panel):
    data = {"G": 2, "steps": [3, 5], "sales": np.ones((2, 5)), "anchored": 0}
    ax = pystanpf.plot_ess(panel, data, {"level": [0, 0]})
    assert [len(line.get_xdata()) for line in ax.lines] == [3, 5]


def test_a_slice_matches_the_kalman_filter():
    """sigma_v has a prior and a Jacobian, each with a slope near 1, and neither may show."""
    values = [0.8, 1.2, 2.0]
    filters = {str(seed): Settings(particles=2048, seed=seed) for seed in range(20)}
    axes = pystanpf.plot_slice(
        build("linear_gaussian"), DATA, AT, "sigma_v", values, settings=filters
    )

    def exact(sigma_v):
        return reference.linear_gaussian(Y, 0.7, sigma_v, 1.0).loglik

    wanted = [exact(v) for v in values], [reference.gradient(exact, v)[0] for v in values]
    for ax, curve in zip(axes, wanted, strict=True):
        runs = np.array([line.get_ydata() for line in ax.lines])
        assert runs.std(axis=0).max() < 0.5
        assert np.all(np.abs(runs.mean(axis=0) - curve) < 4.5 * runs.std(axis=0) / np.sqrt(20))


def test_a_slice_shows_a_rough_filters_own_gradient():
    model, pf = build("linear_gaussian"), Settings.paper(64)
    values = np.linspace(0.2, 0.9, 200)
    _, ax = pystanpf.plot_slice(model, DATA, AT, "phi", values, settings=pf)
    bridge = model.bridgestan({**DATA, "pf": pf})
    slopes = [bridge.log_density_gradient(np.array([v, np.log(1.2), 0]))[1][0] for v in values]
    assert ax.lines[0].get_ydata() == pytest.approx(slopes + values, abs=1e-5)  # Less the prior's.


def test_a_slice_along_an_element_sums_the_series(panel):
    data = {"G": 2, "steps": [3, 5], "sales": np.ones((2, 5)), "anchored": 0}
    values, pf = np.array([-0.5, 0.5]), Settings(particles=4096)
    left, right = pystanpf.plot_slice(
        panel, data, {"level": [0, 0]}, "level[2]", values, settings=pf
    )
    # Each log y is N(level, √2). Independent draws would have errors of 0.02 and 0.04.
    exact = 3 * stats.norm.logpdf(0, 0, 2**0.5) + 5 * stats.norm.logpdf(0, values, 2**0.5)
    assert left.lines[0].get_ydata() == pytest.approx(exact, abs=0.08)
    assert right.lines[0].get_ydata() == pytest.approx(-2.5 * values, abs=0.16)


def test_values_outside_the_support_leave_a_gap():
    axes = pystanpf.plot_slice(build("linear_gaussian"), DATA, AT, "sigma_e", [1, -1, 2])
    for ax in axes:
        assert [line.get_label() for line in ax.lines] == ["default", "exact", "paper"]
        assert np.isfinite(ax.lines[0].get_ydata()).tolist() == [False, True, True]


def test_the_default_filters_suit_a_discrete_model():
    data = {"T": 3, "y": [5, 9, 12], "population": 1000, "start": [980, 20], "substeps": 2}
    at = {"beta": 0.7, "gamma": 0.3, "rho": 0.6, "phi": 20}
    _, ax = pystanpf.plot_slice(build("sir"), data, at, "beta", [0.5, 0.7])
    assert ax.lines and all(np.isfinite(line.get_ydata()).all() for line in ax.lines)


@pytest.mark.parametrize(
    ("parameter", "values", "options", "error", "message"),
    [
        ("rho", [1, 2], {}, ValueError, "'rho'.*'phi', 'sigma_v', 'sigma_e'"),
        ("phi", [1], {}, ValueError, "two or more"),
        ("phi", [1, np.nan], {}, ValueError, "finite"),
        ("phi", [0, 1], {"settings": [Settings()]}, TypeError, "mapping from names"),
        ("phi", [0, 1], {"axes": []}, ValueError, "a pair"),
        ("sigma_v", [-2, -1], {}, RuntimeError, "rejects every point"),
    ],
)
def test_a_bad_slice_names_its_cause(parameter, values, options, error, message):
    with pytest.raises(error, match=message):
        pystanpf.plot_slice(build("linear_gaussian"), DATA, AT, parameter, values, **options)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pystanpf\[plot\]"):
        pystanpf.plot_states([[1, 2]])
