"""The calls on other kinds of fit, model and data, and their refusals."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

import pystanpf
from pystanpf import PosteriorWarning
from tests import reference
from tests.answers import exact
from tests.answers.common import fit_at, ragged
from tests.panels import gaussian
from tests.support import build

AT = {"level_sd": 38.0, "observation_sd": 123.0}
CALLS = {
    "states": lambda model, fit, **more: pystanpf.states(model, fit, draws=40, **more),
    "forecast": lambda model, fit, **more: pystanpf.forecast(model, fit, 2, draws=40, **more),
    "evaluate": lambda model, fit, **more: pystanpf.evaluate(model, fit, start=90, **more),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_reloaded_fit_on_another_executor_gives_the_same(nile, call, tmp_path):
    model, fit = nile
    fit.to_netcdf(tmp_path / "fit.nc")
    with ThreadPoolExecutor(3) as executor:
        again = call(model, az.from_netcdf(tmp_path / "fit.nc"), seed=2, executor=executor)
    found = call(model, fit, seed=2)
    assert found.equals(again)
    assert not found.equals(call(model, fit, seed=3))
    assert str(found.year.values[-1])[:4] == ("1972" if "observed" in found else "1970")
    found.to_netcdf(tmp_path / "result.nc")


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_fit_from_another_program_is_refused(nile, call):
    with pytest.raises(ValueError, match="another program"):
        call(build("poisson_ar1"), nile[1])


def test_a_fit_of_cmdstanpy(nile):
    model, data = nile[0], exact.NILE_DATA
    fit = model.sample(data, chains=1, iter_warmup=100, iter_sampling=100, seed=1)
    for call in CALLS.values():
        assert call(model, fit, data=data).sizes["time"]
        with pytest.raises(ValueError, match="pass them as data="):
            call(model, fit)
    assert pystanpf.simulate(model, data, fit).y.shape == (1, 100, 100)
    with pytest.raises(ValueError, match="another program"):
        pystanpf.states(build("poisson_ar1"), fit, data=data)


def test_thinned_draws_keep_their_labels(nile):
    x = pystanpf.states(*nile, draws=8, seed=1).x
    assert x.draw.values.tolist() == [0, 500]
    assert (x * nile[1].posterior["level_sd"]).shape == (4, 2, 100)


def test_vector_states_and_observations():
    a, h = np.array([[0.5, 0.4], [-0.2, 0.3]]), np.array([[1, 0], [2, -1], [0, 3]])
    at = {"A": a, "sigma_v": [1, 1], "L_corr": np.eye(2), "sigma_e": [1, 1, 1]}
    model, data = build("multivariate_linear_gaussian"), {"T": 12, "D": 2, "M": 3, "H": h}
    data["y"] = y = pystanpf.simulate(model, data, at, seed=1).y
    y[3], y[7, 1] = np.nan, np.nan
    parts = {"transition": a, "observation": h, "observation_cov": np.eye(3)}
    parts |= {"initial_mean": [0, 0], "initial_cov": np.eye(2), "transition_cov": np.eye(2)}
    truth, fit = reference.kalman(y, **parts), fit_at(model, data, at)
    x, sd = pystanpf.states(model, fit, seed=1).x, np.sqrt(truth.smoothed_cov[:, [0, 1], [0, 1]])
    assert (abs(x.mean(("chain", "draw")) - truth.smoothed_mean) < 4.5 * sd / 20).all()
    assert pystanpf.forecast(model, fit, 2).y.dims == ("chain", "draw", "time", "component")
    found = pystanpf.loglik(model, data, at, seed=1)
    assert abs(found.loglik - truth.loglik) < 4 * found.se + 1e-6


def test_a_ragged_panel():
    model, data, fit = ragged()
    levels, logs = np.c_[[-3, 0, 5]], np.log(data["sales"])
    inside = np.arange(9) < np.c_[data["steps"]]
    found = pystanpf.loglik(model, data, {"level": [0, 1, 2]}, seed=1)
    truth = stats.norm.logpdf(logs, np.c_[[0, 1, 2]], np.sqrt(2)) - logs
    assert np.array_equal(found.terms.notnull(), inside)
    assert abs(found.loglik - truth[inside].sum()) < 4 * found.se + 1e-9
    x = pystanpf.states(model, fit, seed=1).x.sel(state=1)
    errors = (x.mean(("chain", "draw")) - (logs + levels) / 2).values
    assert np.array_equal(np.isfinite(errors), inside)
    assert np.abs(errors[inside]).max() < 4.5 * np.sqrt(0.5 / 400)
    assert [y.shape for y in pystanpf.simulate(model, fit).y] == [(2, 200, n) for n in (4, 0, 9)]

    top = pystanpf.maximize(model, data, seed=1)
    means = [logs[0, :4].mean(), np.nan, logs[2].mean()]
    assert top.level.values == pytest.approx(means, abs=0.1, nan_ok=True)
    assert top.level_se.values == pytest.approx([0.5**0.5, np.nan, 2**0.5 / 3], 0.1, nan_ok=True)


@pytest.mark.parametrize("units", [8, 40])
def test_a_panel_learns_each_unit_from_the_past(units):
    """The exact scores integrate the units in closed form, and the rest on a grid."""
    model, data = build("units"), gaussian.simulate(units, 1, lengths=(5, 8))
    fit = pystanpf.sample(model, data, seed=1, draws=100)
    with pytest.warns(PosteriorWarning, match="real observation_rng.real x, int t, vector mean"):
        found = pystanpf.evaluate(model, fit, start=3, seed=1)
    axes = np.linspace(-3, 1, 21), np.linspace(-1.5, 2.5, 31), np.linspace(-5, 1.2, 25)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    ends = (np.minimum(data["last"], data["first"] + n - 1) for n in range(2, 9))
    wholes, _, parts = zip(
        *(gaussian._given_shared({**data, "last": e}, grid) for e in ends), strict=True
    )
    truth = np.array(
        [
            special.logsumexp(special.log_softmax(whole)[:, None] + after - before, axis=0)
            for whole, before, after in zip(wholes, parts, parts[1:], strict=False)
        ]
    ).T
    assert np.array_equal(found.log_score.isnull(), np.abs(truth) < 1e-9)
    assert np.nanmax(abs(found.log_score - truth) - 4.5 * found.log_score_se) < 0.02


def test_compare_ranks_by_prediction(nile):
    model, fit = nile
    stiff = pystanpf.sample(model, {**exact.NILE_DATA, "prior_scale": 15}, seed=1, draws=100)
    good, bad = pystanpf.evaluate(*nile, seed=1), pystanpf.evaluate(model, stiff, start=31, seed=1)
    table, gaps = pystanpf.compare({"stiff": bad, "free": good}), bad.log_score.values
    gaps = (gaps - good.log_score.values[10:])[np.isfinite(gaps)]
    assert table.index.tolist() == ["free", "stiff"]
    assert table["observations"].tolist() == [67, 67]
    assert table.loc["stiff", "difference"] == pytest.approx(gaps.sum())
    assert 0.999 <= table.loc["stiff", "difference_se"] / (gaps.std(ddof=1) * 67**0.5) < 2
    other = pystanpf.evaluate(*nile, start=99, data={"y": exact.NILE + 1})
    with pytest.raises(ValueError, match="different observations"):
        pystanpf.compare({"free": good, "other": other})
    with pytest.raises(ValueError, match=r"pystanpf.evaluate\(model, fit\) for \['fit'\]"):
        pystanpf.compare({"free": good, "fit": fit})


def test_one_name_for_an_element():
    model, z = build("poisson_ar1"), np.c_[np.ones(40), np.cos(np.arange(40))]
    data = {"T": 40, "K": 2, "Z": z, "y": np.random.default_rng(1).poisson(np.exp(z.sum(axis=1)))}
    fit = pystanpf.sample(model, data, seed=1, draws=100)
    names = pystanpf.compare({"fit": fit}).loc["fit"].index.tolist()
    assert names == ["b[1]", "b[2]", "phi", "sigma"]
    top = pystanpf.maximize(model, data, fixed={"b[1]": 1, "phi": 0, "sigma": 1e-9}, seed=1)
    assert (top.b[0], top.b_se[0], top.sigma_se) == (1, 0, 0)
    # With no state left, it is a Poisson regression.
    rates = np.exp(z @ top.b.values)
    information = rates @ z[:, 1] ** 2
    assert abs((data["y"] - rates) @ z[:, 1]) < 0.05 * information**0.5
    assert top.b_se[1] == pytest.approx(information**-0.5, rel=0.03)
    assert pystanpf.loglik(model, data, top).loglik == pytest.approx(
        stats.poisson.logpmf(data["y"], rates).sum()
    )
    values = top.b.values[1] + np.linspace(-0.1, 0.4, 6)
    with pytest.warns(PosteriorWarning, match="lower end is nan. Give values"):
        found = pystanpf.profile(model, data, names[1], values, fixed={"phi": 0, "sigma": 1e-9})
    assert found.attrs["parameter"] == "b[2]"
    assert np.array_equal(found.value, values)


def test_a_flat_profile_ends_at_the_bound():
    with pytest.warns(PosteriorWarning, match="lower end is 0"):
        found = pystanpf.profile(build("counts"), exact.COUNTS_DATA, "survival", seed=1)
    assert found.interval[0] == 0


def test_prior_and_posterior_predictive_series(nile):
    model, fit = nile
    data = {**exact.NILE_DATA, "T": 3}
    del data["y"]
    prior = pystanpf.simulate(model, data, draws=1000, seed=1)
    assert prior.y.shape == prior.states.shape == (1, 1000, 3)
    sds = prior.parameters["observation_sd"][0]
    assert stats.kstest(sds, stats.halfnorm(scale=200).cdf).pvalue > 1e-4
    assert stats.kstest((prior.y - prior.states)[0, :, 2] / sds, "norm").pvalue > 1e-4
    assert "prior_predictive" in prior.to_arviz()

    drawn = pystanpf.simulate(model, fit, seed=1)
    steps = np.diff(drawn.states) / fit.posterior["level_sd"].values[..., None]
    assert stats.kstest(steps[..., ::20].ravel(), "norm").pvalue > 1e-4
    assert drawn.to_arviz().posterior_predictive["y"].dims == ("chain", "draw", "year")
    assert pystanpf.simulate(model, {"T": 7}, fit, draws=8).y.shape == (4, 2, 7)
    if az.__version__.startswith("0."):
        az.plot_ppc(drawn.to_arviz(), num_pp_samples=5)


def test_an_improper_prior_has_no_draws():
    data = {"G": 2, "T": 2, "cases": [[1, 1], [0, 1]], "layout": 1, "lag": 1, "copied": 0}
    with pytest.raises(ValueError, match="improper"):
        pystanpf.simulate(build("contagion"), data, draws=5, observed="cases")


def test_a_deadline_before_any_draw_is_an_error(nile):
    with pytest.raises(TimeoutError, match="max_seconds"):
        pystanpf.states(*nile, max_seconds=1e-9)


def test_impossible_data_have_no_likelihood():
    data = gaussian.simulate(2, 0)
    data["y"][data["first"][1] + 1] = 1e5
    at = {"s": 1, "mu": [], "tau": [], "L": [[1]], "raw": [[], []]}
    with pytest.warns(PosteriorWarning, match="zero weight at t = 3"):
        assert pystanpf.loglik(build("units"), data, at).loglik == -np.inf


def test_the_missing_function_is_shown(counts):
    shown = r"int observation_rng\(int x, int t, real survival, real arrivals\) \{"
    with pytest.raises(RuntimeError, match=shown):
        pystanpf.forecast(build("counts"), counts[1], 2)
    assert "x" in pystanpf.forecast(build("counts"), counts[1], 2, observations=False)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m, f: pystanpf.states(m, f, kind="smooth"), ValueError, "'smoothed' or"),
        (lambda m, f: pystanpf.states(m, {"y": 1}), TypeError, "fit must be"),
        (lambda m, f: pystanpf.states(m, f, data={"Y": 1}), ValueError, r"names \['Y'\]"),
        (lambda m, f: pystanpf.forecast(m, f, 0), ValueError, "steps must be"),
        (lambda m, f: pystanpf.forecast(m, f, 10**7), ValueError, "the limit is"),
        (lambda m, f: pystanpf.evaluate(m, f, start=101), ValueError, "100 steps"),
        (lambda m, f: pystanpf.simulate(m, exact.NILE_DATA), ValueError, "draws="),
        (lambda m, f: pystanpf.loglik(m, exact.NILE_DATA, AT, se=0), ValueError, "se must"),
        (lambda m, f: pystanpf.maximize(m, exact.NILE_DATA, fixed={"a": 1}), ValueError, "'a'"),
        (
            lambda m, f: pystanpf.maximize(m, exact.NILE_DATA, fixed={"level_sd": -1}),
            ValueError,
            "do not allow level_sd = -1",
        ),
        (lambda m, f: pystanpf.profile(m, exact.NILE_DATA, "level_sd", [1]), ValueError, "5 or"),
    ],
)
def test_bad_input_names_its_cause(nile, call, error, message):
    with pytest.raises(error, match=message):
        call(*nile)


def test_dates_that_came_as_text_plot_with_their_forecast(nile):
    days = np.datetime_as_string(np.datetime64("2020-01-01") + np.arange(100)).tolist()
    labels = {"coords": {"day": days}, "dims": {"y": ["day"]}}
    fit = pystanpf.sample(nile[0], exact.NILE_DATA, seed=1, **labels)
    ahead = pystanpf.forecast(nile[0], fit, 2, draws=40, seed=1)
    assert ahead.day.values[0] - ahead.past.values[-1] == np.timedelta64(1, "D")
    assert len(pystanpf.plot_forecast(ahead).lines[1].get_xdata()) == np.isfinite(exact.NILE).sum()
    pyplot.close("all")


def test_the_plots_show_the_results(nile):
    ahead = pystanpf.forecast(*nile, 3, seed=1)
    ax = pystanpf.plot_forecast(ahead, history=10, actual=[1, 2, 3])
    assert ax.lines[0].get_ydata() == pytest.approx(ahead.y.median(("chain", "draw")).values)
    assert np.array_equal(ax.lines[1].get_ydata(), exact.NILE[-10:])

    checked = pystanpf.evaluate(*nile, seed=1)
    left, *_ = pystanpf.plot_residuals(checked)
    assert np.array_equal(left.lines[0].get_ydata(), checked.residual, equal_nan=True)

    found = pystanpf.profile(nile[0], exact.NILE_DATA, "observation_sd", seed=1)
    ends = [line.get_xdata()[0] for line in pystanpf.plot_profile(found).lines[-2:]]
    assert ends == found.interval.values.tolist()

    several = pystanpf.forecast(ragged()[0], ragged()[2], 1)
    with pytest.raises(ValueError, match=r"forecast.sel\(series=1\)"):
        pystanpf.plot_forecast(several)
    assert pystanpf.plot_forecast(several.sel(series=3)).lines[0].get_xdata().tolist() == [10]
    pyplot.close("all")
