"""With nothing but a seed, `sample` finds the exact posterior. Otherwise it corrects, or warns."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import pystanpf
from pystanpf import PosteriorWarning, Settings, arviz_compat
from pystanpf.filters import measure, screen
from tests import reference
from tests.inference import cases

DEAR = ("ricker", "kitagawa")  # Their exact posteriors take a minute.
EVERY = [
    pytest.param(name, seed, marks=[pytest.mark.slow] * (seed > 1 or name in DEAR))
    for name in cases.NAMES
    for seed in (1, 2, 3)
]


def assert_accurate(fit, name):
    for parameter, (mean, width) in cases.errors(fit, name).items():
        assert abs(mean) < 0.15, parameter
        assert abs(width) < 0.15, parameter
        assert arviz_compat.rhat(fit.posterior[parameter].values) < 1.02, parameter


@pytest.mark.parametrize(
    ("name", "seed"), [pytest.param("level", 1, marks=pytest.mark.e2e), *EVERY]
)
def test_default_sample_finds_the_exact_posterior(name, seed):
    fit = cases.sample(*cases.case(name), seed=seed)
    means, widths = np.abs(list(cases.errors(fit, name).values())).T
    table = pystanpf.compare({name: fit})
    print(  # The figures of docs/accuracy.md.
        f"\n{name}, seed {seed}: mean off by {means.max():.2f} sd, width by {widths.max():.0%}, "
        f"R-hat {table.r_hat.max():.3f}, ESS {table.ess.min():.0f}, "
        f"{fit.attrs['sampler']}, {Settings(**json.loads(fit.attrs['settings']))},",
        {k: fit.attrs[k] for k in ("pareto_k", "ess_kept", "attempts", "seconds", "warnings")},
    )
    assert fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] == 4000
    assert fit.attrs["warnings"] == ""
    assert_accurate(fit, name)


@pytest.mark.parametrize("name", DEAR)
def test_a_short_run_finds_a_rougher_form_of_the_exact_posterior(name):
    """With 200 effective draws, and 100 in the reference, the limits are over 4 standard errors."""
    fit = cases.sample(*cases.case(name), chains=2, draws=600)
    for parameter, truth in cases.exact(name, saving=8).items():
        draws = fit.posterior[parameter].values
        assert arviz_compat.ess(draws, "mean") > 200
        assert abs(draws.mean() - truth.mean) < 0.5 * truth.sd
        assert draws.std() == pytest.approx(truth.sd, rel=0.35)


@pytest.mark.parametrize("seed", [2, 3])
def test_the_search_ends_near_the_truth_of_a_chaotic_model(seed):
    """At most of its starts the bootstrap filter has collapsed."""
    fit = cases.sample(*cases.case("ricker"), seed=seed, chains=1, draws=100)
    means = pystanpf.compare({"fit": fit})["mean"].values
    assert np.all(np.abs(means - [3.8, 0.3, 10]) < 4 * np.array([0.09, 0.05, 0.3]))


def test_weights_are_the_exact_likelihood_over_the_sampled_one():
    model, data = cases.case("level")
    poor = Settings(particles=8, seed=3, resampling="moments")
    good = Settings(particles=2048, proposal="optimal")
    fit = cases.sample(model, data, settings=poor, correct=good, chains=1, draws=100)

    raw = fit.raw_posterior
    theta = np.column_stack([raw["level_sd"].values[0], raw["observation_sd"].values[0]])
    bridge = model.bridgestan({**data, "pf": poor.vector})
    sampled = [bridge.log_density(np.log(row), propto=False, jacobian=False) for row in theta]
    exact = cases.scalar_kalman(data["y"], 1, *theta.T, 0, 1)
    exact += reference.normal_logpdf(theta, 0, 1.5).sum(axis=1)
    log_weights = fit.raw_sample_stats["log_weight"].values[0]
    assert np.std(exact - sampled) > 0.3  # There is something to correct.
    assert np.std(log_weights - (exact - sampled)) < 0.05  # The good filter's sd is about 0.02.

    source = fit.sample_stats["raw_draw"].values[0]
    assert (np.diff(source) >= 0).all()
    assert fit.posterior["level_sd"].values[0] == pytest.approx(theta[source, 0], rel=1e-12)


def test_a_poor_filter_is_corrected():
    options = {"settings": Settings(particles=16, resampling="moments"), "draws": 1500}
    fit = cases.sample(*cases.case("level"), **options)
    cases.assert_within_monte_carlo_error(fit, "level")
    control = cases.sample(*cases.case("level"), correct=False, **options)
    assert cases.worst_error(control, "level") > 4
    assert "raw_posterior" not in control


def test_the_papers_filter_keeps_its_step():
    paper = replace(Settings.paper(128, 1), proposal="optimal")  # As in its linear models.
    fit = cases.sample(*cases.case("level"), settings=paper, chains=2, draws=2000)
    steps = fit.raw_sample_stats["step_size"].values
    assert (np.ptp(steps, axis=1) == 0).all()
    assert steps.min() > 0.1  # In posterior sds.
    cases.assert_within_monte_carlo_error(fit, "level")


def test_a_very_narrow_posterior_keeps_its_metric():
    y = reference.simulate_linear_gaussian(20, 2.0, 1.0, 1.0, seed=1)  # It doubles at each step.
    model = cases.case("linear_gaussian")[0]
    fit = cases.sample(model, {"T": 20, "y": y}, chains=2, draws=300, sampler="nuts")
    phi = fit.posterior["phi"].values
    assert phi.std() < 1e-4
    assert abs(phi.mean() - 2) < 4 * phi.std()
    assert fit.sample_stats["n_steps"].mean() < 31


def test_a_discrete_model_gets_the_exact_filter():
    model, data = cases.case("counts")
    fit = cases.sample(model, {"T": 15, "y": data["y"][:15]}, chains=1, draws=50, warmup=50)
    settings = Settings(**json.loads(fit.attrs["settings"]))
    assert (settings.resampling, settings.gradient) == ("ordered", "score")
    assert len(np.unique(fit.posterior["survival"])) > 20


@pytest.mark.parametrize(
    "length", [{"chains": 2, "draws": 40, "warmup": 40}, pytest.param({}, marks=pytest.mark.slow)]
)
def test_moments_on_a_bimodal_filter_warns_about_the_filter(length):
    forced = Settings(particles=128, resampling="moments")
    fit = cases.sample(*cases.case("kitagawa"), settings=forced, **length)
    assert "The filter's gradient does not describe its value" in fit.attrs["warnings"]


@pytest.mark.parametrize(("name", "theta"), [("kitagawa", [3.2, 0.6]), ("level", [1, 1.5])])
def test_ekf_falls_short_only_where_the_state_has_two_modes(name, theta):
    """Over seeds, the statistic is 12 of its sds above the threshold, and 5 below it."""
    guided, rng = Settings.exact(128, proposal="ekf"), np.random.default_rng(1)
    with cases.evaluating(*cases.case(name)) as evaluator:
        found = screen.of_proposal(evaluator, guided, np.log([theta]), "correct", rng)
    assert len(found) == (name == "kitagawa")


@pytest.mark.parametrize(("sampler", "argument"), [("nuts", "correct"), ("pmmh", "settings")])
def test_a_proposal_that_falls_short_warns(sampler, argument, monkeypatch):
    monkeypatch.setattr(measure, "shortfall", lambda *_: (0.5, 0.1))
    options = {"sampler": sampler, "chains": 1, "draws": 20, "warmup": 20}
    fit = cases.sample(*cases.case("level"), **options, **{argument: Settings(proposal="ukf")})
    warning = rf"The ukf proposal misses .* Use {argument}=Settings.exact\(4096, 1\)"
    assert re.search(warning, fit.attrs["warnings"])


@pytest.mark.parametrize("sampler", ["nuts", "pmmh"])
def test_eight_particles_warns_and_suggests_a_count(sampler):
    options = {"sampler": sampler, "chains": 1, "draws": 50, "warmup": 50, "seed": 1}
    with pytest.warns(PosteriorWarning, match=r"Use particles=\d+") as caught:
        fit = pystanpf.sample(*cases.case("level"), settings=Settings(particles=8), **options)
    assert fit.attrs["warnings"].splitlines() == [
        str(w.message) for w in caught if w.category is PosteriorWarning
    ]
    assert int(re.search(r"Use particles=(\d+)", fit.attrs["warnings"])[1]) >= 32


@pytest.mark.parametrize(
    ("groups", "centred", "draws"),
    [
        (3, 0, 300),
        (6, 1, 300),
        pytest.param(200, 0, 500, marks=pytest.mark.slow),
        pytest.param(60, 1, 500, marks=pytest.mark.slow),
    ],
)
def test_a_hierarchy_of_filters_and_its_states(groups, centred, draws):
    model, data = cases.panel(groups, centred=centred)
    fit = cases.sample(model, data, chains=2, draws=draws, max_attempts=1)
    for name, expected in cases.panel_exact(data["y"]).items():
        for index in np.ndindex(np.shape(expected)):
            x = fit.posterior[name].values[(..., *index)]
            assert arviz_compat.ess(x, "mean") > 50
            assert cases.errors_off(x, np.asarray(expected)[index]) < 4
