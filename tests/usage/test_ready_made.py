"""`load_model`, and the states that it adds."""

from pathlib import Path

import numpy as np
import pytest

import pystanpf
from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_unbiased, over_seeds
from tests.support import build

VOLATILITY = {"mu": -0.2, "phi": 0.9, "sigma": 0.3}
WALK = {"initial_mean": 1120, "initial_sd": 100, "prior_scale": 100}
# Each model's data, less T and y, and a value for its parameters.
CASES = {
    "linear_gaussian": ({}, {"phi": 0.7, "sigma_v": 1.2, "sigma_e": 1}),
    "lorenz63": (
        {"x0": [1, 1, 25], "h": 0.01, "substeps": 5, "sigma_r": 1},
        {"sigma_q": 0.5, "s": 10, "r": 28, "b": 8 / 3},
    ),
    "multivariate_linear_gaussian": (
        {"D": 2, "M": 1, "H": [[1, 0.5]]},
        {"A": [[0.5, 0.3], [0, 0.8]], "sigma_v": [1, 2], "L_corr": np.eye(2), "sigma_e": [1]},
    ),
    "poisson_ar1": (
        {"K": 2, "Z": reference.polio_covariates(20)[:, ::3]},
        {"b": [1, 0.5], "phi": 0.6, "sigma": 0.5},
    ),
    "random_walk": (WALK, {"level_sd": 40, "observation_sd": 120}),
    "ricker": ({}, {"log_r": 2, "sigma": 0.3, "phi": 10}),
    "sir": (
        {"population": 1000, "start": [980, 20], "substeps": 2},
        {"beta": 0.7, "gamma": 0.3, "rho": 0.6, "phi": 20},
    ),
    "stochastic_volatility": ({}, VOLATILITY),
    "stochastic_volatility_t": ({}, {**VOLATILITY, "nu": 5}),
    "structural": (
        {"slope": 0, "period": 2, "negative_binomial": 1, "K": 0},
        {"b": [], "level_sd": 0.1, "slope_sd": [], "seasonal_sd": [0.05], "phi": [20]},
    ),
}


def generate(model, data, at, draws, particles):
    """Draws of the generated quantities at fixed parameters, each under a filter of its own."""
    rows = []
    for seed in range(draws):
        bridge = model.bridgestan({**data, "pf": Settings.exact(particles, seed)})
        point = bridge.param_unconstrain_json(at)
        rows.append(bridge.param_constrain(point, include_gq=True, rng=bridge.new_rng(seed)))
    names = np.array([name.split(".")[0] for name in bridge.param_names(include_gq=True)])
    return {name: np.array(rows)[:, names == name] for name in set(names)}


@pytest.mark.parametrize("name", ["volatility", "../models/sir", "sir.stan", None])
def test_an_unknown_name_lists_the_known(name):
    with pytest.raises(ValueError, match=f"The names are {', '.join(CASES)}\\."):
        pystanpf.load_model(name)


def test_every_model_is_documented_and_has_states():
    docs = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    folder = Path(pystanpf.get_include(), "models", "states")
    assert sorted(file.stem for file in folder.iterdir()) == list(CASES)
    for name in CASES:
        assert f'``"{name}"``' in pystanpf.load_model.__doc__
        assert f"| `{name}` |" in docs


@pytest.mark.parametrize("name", ["poisson_ar1", "sir"])
def test_a_count_model_takes_missing_counts(name):
    """Missing counts at the end leave the likelihood of the earlier ones."""
    model, (data, at) = build(name), CASES[name]
    y = pystanpf.simulate(model, {"T": 20, **data}, at, seed=1).y

    def value(y):
        given = {**data, "Z": data["Z"][: len(y)]} if "Z" in data else data
        bridge = model.bridgestan({**given, "T": len(y), "y": y, "pf": Settings.exact(20_000)})
        return bridge.log_density(bridge.param_unconstrain_json(at), propto=False)

    assert value(np.r_[y[:5], [-1] * 15]) == pytest.approx(value(y[:5]), abs=0.1)


def test_a_missing_count_is_the_sum_over_its_values():
    at = 1.0, 0.3, 2.0
    terms = [reference.ricker(np.array([2, k, 3]), *at).loglik for k in range(20)]
    values = over_seeds(
        lambda s: harness.kernel("ricker").value([2, -1, 3], s, *at), Settings.exact(256), 50
    )
    assert_unbiased(values, np.logaddexp.reduce(terms))


def test_a_default_fit_computes_no_states():
    assert pystanpf.load_model("linear_gaussian").src_info()["generated quantities"] == {}


def test_options_reach_compile_model():
    with pytest.raises(ValueError, match="kernel must be one of"):
        pystanpf.load_model("sir", kernel="fast")


def test_states_match_the_kalman_smoother_across_a_gap():
    model, at = pystanpf.load_model("random_walk", states=True), CASES["random_walk"][1]
    y = pystanpf.simulate(model, {"T": 30, **WALK}, at, seed=1).y
    y[10:15] = np.nan
    draws = 400
    got = generate(model, {"T": 30, "y": y, **WALK}, at, draws, particles=1024)
    exact = reference.nile(y, **at)

    z = (got["x"] - exact.smoothed_mean) / np.sqrt(exact.smoothed_cov)
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(draws)
    assert np.abs(z.std(axis=0) - 1).max() < 4.5 / np.sqrt(2 * draws)
    # The bias is of order 1/N, and so is smaller than the sd of one run.
    for name, wanted in [
        ("filtered_mean", exact.filtered_mean),
        ("filtered_sd", np.sqrt(exact.filtered_cov)),
        ("loglik_terms", exact.terms),
    ]:
        assert np.all(np.abs(got[name].mean(axis=0) - wanted) <= got[name].std(axis=0) + 1e-12)


@pytest.mark.parametrize(  # Each is a build, and the other tests have made one.
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "random_walk")) for n in CASES]
)
def test_the_states_belong_to_the_model(name):
    """A simulated path is itself a draw given y, so it lies among the smoothed ones."""
    model, (data, at) = pystanpf.load_model(name, states=True), CASES[name]
    assert model.kernel == "compiled"
    truth = pystanpf.simulate(model, {"T": 20, **data}, at, seed=1)
    data = {"T": 20, "y": truth.y, **data}
    got = generate(model, data, at, draws=200, particles=1024)
    error = got["x"].mean(axis=0) - truth.states.ravel(order="F")
    assert np.all(np.abs(error) <= 5 * got["x"].std(axis=0))
    # At the last step, smoothing and filtering agree.
    last = {key: got[key][:, 19::20] for key in ("x", "filtered_mean", "filtered_sd")}
    gap = (last["x"] - last["filtered_mean"]).mean(axis=0)
    assert np.all(np.abs(gap) < 4.5 * last["filtered_sd"].mean(axis=0) / np.sqrt(200))
    # The generated quantities pass the same arguments as the model block.
    pf = Settings.exact(1024, 0)
    _, ess = pystanpf.plot_ess(model, data, at, settings=pf).lines[0].get_data()
    assert got["ess"][0] == pytest.approx(ess)


@pytest.mark.e2e
def test_from_simulation_through_sample_to_a_plot():
    model, at = pystanpf.load_model("random_walk", states=True), CASES["random_walk"][1]
    truth = pystanpf.simulate(model, {"T": 40, **WALK}, at, seed=2)
    years = np.arange(1901, 1941)
    fit = pystanpf.sample(
        model,
        {"T": 40, "y": truth.y, **WALK},
        chains=2,
        seed=1,
        coords={"year": years},
        dims={"x": ["year"]},
        show_progress=False,
    )
    assert list(fit.observed_data.data_vars) == ["y"]
    x = fit.posterior["x"]
    time, median = pystanpf.plot_states(x, y=truth.y).lines[0].get_data()
    assert np.array_equal(time, years)
    assert np.all(np.abs(median - truth.states) < 4.5 * x.std(["chain", "draw"]).values)
