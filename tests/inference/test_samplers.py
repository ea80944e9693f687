"""MALA, HMC, RHMC and PMMH, and the options that all samplers share."""

import numpy as np
import pytest

import pystanpf
from pystanpf import Settings
from tests.inference import cases

GOOD = Settings(particles=32, proposal="optimal", resampling="moments")
SHORT = {"settings": GOOD, "correct": False, "chains": 1, "draws": 200, "warmup": 20}


@pytest.mark.parametrize(
    ("sampler", "draws"), [("mala", 1500), ("hmc", 700), ("rhmc", 700), ("pmmh", 3000)]
)
def test_each_sampler_recovers_the_posterior(sampler, draws):
    fit = cases.sample(*cases.case("level"), sampler=sampler, chains=2, draws=draws, warmup=400)
    cases.assert_within_monte_carlo_error(fit, "level")
    assert ("raw_posterior" in fit) == (sampler != "pmmh")


def test_pmmh_is_exact_with_a_noisy_filter():
    noisy = Settings(particles=96, resampling="multinomial")
    options = {"sampler": "pmmh", "settings": noisy, "chains": 2, "draws": 6000}
    fit = cases.sample(*cases.case("level"), **options)
    assert fit.attrs["value_sd"] > 1
    assert fit.attrs["gradients"] == 0
    cases.assert_within_monte_carlo_error(fit, "level")


def test_path_lengths_and_gradient_counts():
    model, data = cases.case("level")
    for sampler, options, steps in ("mala", {}, 1), ("hmc", {"steps": 7}, 7):
        fit = cases.sample(model, data, sampler=sampler, step_size=0.3, **options, **SHORT)
        assert (fit.sample_stats["n_steps"] == steps).all()
        assert (fit.sample_stats["step_size"] == 0.3).all()
        assert fit.attrs["gradients"] == 220 * steps

    fit = cases.sample(model, data, sampler="rhmc", step_size=0.1, **{**SHORT, "draws": 1000})
    p = 1 - np.exp(-1 / 2.5)  # The ceiling of an exponential is geometric.
    se = np.sqrt(1 - p) / p / np.sqrt(1000)
    assert float(fit.sample_stats["n_steps"].mean()) == pytest.approx(1 / p, abs=4 * se)


@pytest.mark.parametrize("sampler", ["mala", "nuts", "pmmh"])
def test_the_given_mass_matrix_step_and_start_are_used(sampler):
    options = {**SHORT, "settings": None, "warmup": 0, "draws": 30, "sampler": sampler}
    fit = cases.sample(
        *cases.case("level"),
        inv_metric=[1, 1e-16],
        step_size=0.1,
        inits={"level_sd": 1.0, "observation_sd": 1.25},
        **options,
    )
    assert (fit.sample_stats["step_size"] == 0.1).all()
    assert fit.posterior["observation_sd"].values == pytest.approx(1.25, abs=1e-4)
    assert fit.posterior["level_sd"].std() > 0.01


@pytest.mark.parametrize("sampler", ["rhmc", "pmmh"])
def test_a_rejected_proposal_is_a_rejection(sampler):
    model, data = cases.panel(ceiling=0.3)
    step = {"step_size": 0.3} if sampler == "rhmc" else {}  # A tuned one shrinks against the wall.
    fit = cases.sample(model, data, sampler=sampler, chains=1, draws=400, warmup=100, **step)
    mu = fit.posterior["mu"].values
    assert 0.2 < mu.max() <= 0.3
    assert mu.std() > 0.1


def test_cmdstanpy_options_pass_through(tmp_path):
    options = {**SHORT, "chains": 2, "output_dir": tmp_path, "max_treedepth": 2, "thin": 2}
    fit = cases.sample(
        *cases.case("level"), iter_sampling=50, iter_warmup=30, save_warmup=True, **options
    )
    assert fit.sample_stats["tree_depth"].max() == 2
    assert (fit.posterior.sizes["draw"], fit.warmup_posterior.sizes["draw"]) == (25, 30)
    assert len(list(tmp_path.rglob("*.csv"))) == 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sampler": "gibbs"}, ValueError, "sampler must be one of"),
        ({"timeout": 5}, TypeError, "For a deadline, pass max_seconds"),
        ({"chains": 0}, ValueError, "chains must be"),
        ({"draws": 1e9}, ValueError, "draws is 1,000,000,000, but the limit is 10,000,000"),
        ({"chains": 10**9}, ValueError, "chains is 1,000,000,000, but the limit"),
        ({"chains": 1000, "draws": 10**5}, ValueError, "chains × draws is 100,000,000"),
        ({"warmup": 10**9}, ValueError, "warmup is 1,000,000,000"),
        ({"draws": 1.5}, ValueError, "draws must be"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"step_size": 0}, ValueError, "step_size must be"),
        ({"adapt_detla": 0.9}, TypeError, "adapt_detla"),
        ({"particles": 256}, TypeError, "Pass settings="),
        ({"sampler": "mala", "steps": 3}, TypeError, "steps"),
        ({"settings": [128, 1]}, TypeError, "settings must be"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"inv_metric": np.eye(3)}, ValueError, r"shape \(2,\)"),
        ({"inv_metric": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        ({"inits": [{}, {}]}, ValueError, "2 entries, for 4 chains"),
        ({"inits": {"level": 1}}, ValueError, "names none of the parameters"),
        ({"inits": {"level_sd": -1, "observation_sd": 1}}, ValueError, "cannot use"),
        ({"sampler": "pmmh", "settings": Settings(resampling="moments")}, ValueError, "unbiased"),
        ({"correct": Settings(resampling="continuous")}, ValueError, "unbiased"),
        ({"settings": Settings(proposal="custom")}, ValueError, "proposal"),
        ({"dims": {"z": ["time"]}}, ValueError, "dims names"),
        ({"dims": {"y": ["time"]}, "coords": {"time": [1]}}, ValueError, "100 entries along"),
        ({"observed": "z"}, ValueError, "observed names"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        cases.sample(*cases.case("level"), **options)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"pf": Settings().vector}, ValueError, "Remove it"),
        ({"fault": 1}, ValueError, "never calls particle_loglik"),
        ({"fault": 2}, ValueError, "does not take its settings from the data"),
        ({"ceiling": -np.inf}, RuntimeError, "mu is above the ceiling"),
        ({"T": 5}, RuntimeError, "mismatch in dimension"),
    ],
)
def test_bad_programs_and_data_are_named(changes, error, message):
    model, data = cases.panel()
    with pytest.raises(error, match=message):
        pystanpf.sample(model, {**data, **changes}, seed=1)
