"""The evidence under the normalised prior, calls that are raised to a power, and Stan's errors."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

from pystanpf import Settings
from pystanpf.density import powers
from pystanpf.density.prior import Prior
from pystanpf.density.problem import Problem
from pystanpf.population.prior_mass import prior_mass
from pystanpf.running.call import evaluating
from tests.inference import cases
from tests.support import build

Y = np.random.default_rng(1).normal(0.4, 1.4, 8)
DATA = {"T": 8, "y": Y, "K": 0, "U": 0, "N": 0, "z": [], "power": 1, "prior": 1, "fault": 0}
DATA |= {"low": -np.inf, "high": np.inf}
LEVELS = np.arange(-9.9995, 10, 0.001)
LOGLIK = stats.multivariate_normal.logpdf(
    Y - LEVELS[:, None], cov=cases.panel_state_cov(8) + np.eye(8)
)
NORMAL = stats.norm.logpdf(LEVELS, 0, 2)


def assert_exact(fit, log_prior, loglik=LOGLIK):
    log_prior = special.log_softmax(log_prior)
    error = fit.attrs["log_evidence"] - special.logsumexp(log_prior + loglik)
    assert abs(error) < 4 * fit.attrs["log_evidence_se"] < 0.15
    mean = special.softmax(log_prior + loglik) @ LEVELS
    assert cases.errors_off(fit.posterior["level"].values, mean) < 4


def within(low, high, log_density=NORMAL):
    return np.where((low < LEVELS) & (high > LEVELS), log_density, -np.inf)


@pytest.mark.parametrize(
    ("changes", "log_prior"),
    [
        ({}, NORMAL),
        pytest.param({"low": 0, "high": 1}, within(0, 1), marks=pytest.mark.e2e),
        ({"low": 0, "high": 1, "prior": 3}, within(0, 1, 0)),
        ({"prior": 2}, within(0.4, 0.45, 0)),
        ({"prior": 4}, within(0, 10)),
        ({"U": 1}, NORMAL),
        ({"K": 3, "low": 0}, within(0, 10)),
    ],
    ids=["plain", "bounds", "flat", "narrow", "reject", "constraints", "hierarchy"],
)
def test_no_constraint_changes_the_evidence(changes, log_prior):
    assert_exact(cases.sample(build("priors"), DATA | changes), log_prior)


def test_a_curved_funnel_is_filled_from_neck_to_mouth():
    """The effects close on the exponential of the level's coordinate. No data bear on the scale."""
    fit = cases.sample(build("priors"), DATA | {"K": 3, "low": 0})
    assert fit.attrs["warnings"] == ""
    for share in 0.05, 0.95:
        below = fit.posterior["tau"].values[..., 0] < stats.halfcauchy.ppf(share)
        assert cases.errors_off(1.0 * below, share) < 4


def test_nuts_gives_the_evidence_with_a_unit_vector():
    assert_exact(cases.sample(build("priors"), DATA | {"U": 1}, sampler="nuts"), NORMAL)


def test_a_large_hierarchy_needs_no_integral():
    problem = Problem(build("priors"), DATA | {"K": 500}, stan_seed=1)
    points = np.random.default_rng(1).standard_normal((3, problem.size))
    assert np.hstack(Prior(problem).factorise(points).groups).tolist() == [0]  # The level.
    with evaluating(problem, shown=False) as evaluator:
        assert prior_mass(evaluator, points, None).log_value == pytest.approx(np.log(0.5), abs=1e-4)


@pytest.mark.e2e
def test_terms_that_score_other_data_are_likelihood():
    z = np.array([1.5, 0.3])
    others = stats.norm.logpdf(z, LEVELS[:, None]).sum(axis=1) + stats.norm.logpdf(z[0], LEVELS, 2)
    fit = cases.sample(build("priors"), DATA | {"N": 2, "z": z, "low": 0})
    assert_exact(fit, within(0, 10), LOGLIK + others)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"prior": 3}, "The prior of level is improper"),
        ({"prior": 3, "low": 0}, "The prior of level is improper"),
        ({"prior": 5, "N": 1, "z": [1]}, "line 38 may be part of the prior or of the likelihood"),
    ],
)
def test_where_there_is_no_evidence_the_fit_says_why(changes, reason):
    fit = cases.sample(build("priors"), DATA | changes, draws=300)
    assert np.isnan(fit.attrs["log_evidence"])
    assert reason in fit.attrs["log_evidence_note"]


def test_a_call_that_is_raised_to_a_power(monkeypatch):
    """Taking the power of one run is the control."""
    data, noisy = DATA | {"power": 6}, {"settings": Settings.exact(64), "max_attempts": 1}
    assert_exact(cases.sample(build("priors"), data, **noisy), NORMAL, 6 * LOGLIK)
    monkeypatch.setattr(powers, "has_powers", lambda *_: False)
    with pytest.raises(AssertionError):
        assert_exact(cases.sample(build("priors"), data, **noisy), NORMAL, 6 * LOGLIK)


@pytest.mark.parametrize("sampler", ["importance", "nuts", "mala", "pmmh"])
def test_a_wrong_index_stops_the_call(sampler):
    with pytest.raises(RuntimeError, match=r"index 3 out of range.*line 50"):
        cases.sample(build("priors"), DATA | {"fault": 1}, sampler=sampler)


@pytest.mark.e2e
def test_a_wrong_index_stops_a_worker_and_plain_cmdstanpy():
    model, data = build("priors"), DATA | {"fault": 1}
    with pytest.raises(RuntimeError, match="index 3 out of range"):
        model.sample(data)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.raises(RuntimeError, match="index 3 out of range"),
    ):
        cases.sample(model, data, executor=executor)


@pytest.mark.e2e
def test_start_from_a_cmdstanpy_fit_with_tuples():
    model, data = build("priors"), DATA | {"U": 1}
    earlier = model.sample(data, chains=1, iter_warmup=200, seed=1, show_progress=False)
    assert_exact(cases.sample(model, data, start_from=earlier), NORMAL)
