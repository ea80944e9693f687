"""Panels are found, and are right. CI runs small ones."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import pystanpf
from pystanpf import arviz_compat
from pystanpf.density.prior import Prior
from pystanpf.density.problem import Problem
from pystanpf.density.target import Target
from pystanpf.panels import fit as panel_fit
from pystanpf.panels.structure import find_structure
from pystanpf.panels.tries import shared_sds
from pystanpf.panels.units import SETTINGS
from tests.inference import cases
from tests.inference.test_executors import assert_same
from tests.panels import gaussian
from tests.support import build


def quiet_fit(data, structure="panel", **options):
    fit = cases.sample(build("units"), data, **options)
    print(
        {k: fit.attrs.get(k) for k in ("value_sd", "smoothing_error", "steps", "sweeps")},
        fit.raw_posterior.sizes["draw"],
    )
    assert fit.attrs["warnings"] == ""
    assert fit.attrs["structure"].startswith(structure)
    return fit


def assert_exact(fit, data):
    """The limit allows for a thousand means, and for the error of any smoothing."""
    exact, smoothing = gaussian.exact(data), fit.attrs.get("smoothing_error", 0)
    for name in ("s", "mu", "tau", "b") if data["K"] else ("s",):
        draws = fit.posterior[name].values
        each = draws.reshape(*draws.shape[:2], -1).transpose(2, 0, 1)
        errors = (each.mean(axis=(1, 2)) - exact.means[name].ravel()) / each.std(axis=(1, 2))
        ess = np.array([arviz_compat.ess(x, "mean") for x in each])
        print(f"{name}: off by {np.abs(errors).max():.3f} sd at most; least ESS {ess.min():.0f}")
        assert np.all(np.abs(errors) < 4.5 * np.sqrt(1 / ess + smoothing**2 + 1 / 4000))
    error = fit.attrs["log_evidence"] - exact.evidence
    print(f"evidence off by {error:.3f} ({fit.attrs['log_evidence_se']:.3f})")
    assert abs(error) < 4 * np.hypot(fit.attrs["log_evidence_se"], 0.02) < 0.4
    return exact


@pytest.mark.parametrize(
    "form", [pytest.param(1, marks=pytest.mark.e2e), 2], ids=["centred", "not"]
)
def test_a_level_for_each_unit_and_two_series_of_it(form):
    data = gaussian.simulate(12, 1, calls=2, form=form)
    fit = quiet_fit(data, draws=500)
    assert (fit.attrs["units"], fit.attrs["unit_parameters"]) == (12, "raw")
    assert fit.attrs["shared_parameters"] == "s mu tau"
    exact = assert_exact(fit, data)
    loo = arviz_compat.load().loo(fit)
    assert fit.log_likelihood["unit_loglik"].shape == (4, 500, 12)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(
        exact.loo, abs=0.5
    )

    # Given the parameters, the first state is normal.
    n, s, b = data["last"][0], fit.posterior["s"].values, fit.posterior["b"].values[..., 0, :]
    cov = gaussian.state_cov(n, s)
    gains = np.linalg.solve(cov + np.eye(n), cov[..., :1])[..., 0]
    z = fit.posterior["x"].values - (gains * (data["y"][:n] - b)).sum(axis=-1)
    z /= np.sqrt(1 - (gains * cov[..., 0]).sum(axis=-1))
    assert max(cases.errors_off(z, 0), cases.errors_off(z**2, 1)) < 4


def test_the_neck_of_a_funnel():
    data = gaussian.simulate(8, 1, tau=0.1)
    fit = quiet_fit(data)
    low = assert_exact(fit, data).low_tau
    assert cases.errors_off(1.0 * (fit.posterior["tau"].values[..., 0] < low), 0.05) < 4


def test_three_correlated_parameters_a_unit():
    data = gaussian.simulate(10, 3, lengths=(8, 12))
    assert_exact(quiet_fit(data, draws=500), data)


def test_only_shared_parameters():
    data = gaussian.simulate(40, 0, lengths=(4, 4))
    assert_exact(quiet_fit(data, draws=500), data)


def test_a_large_panel_is_smoothed(monkeypatch):
    monkeypatch.setattr(panel_fit, "MANY_UNITS", 10)
    monkeypatch.setattr(panel_fit, "DEAR", 0)
    data = gaussian.simulate(40, 1)
    fit = quiet_fit(data, draws=500)
    assert fit.attrs["smoothing_error"] > 0
    assert_exact(fit, data)


def on_a_grid(data, log_prior, effect=lambda b: b):
    """Return s, and the log joint density of each unit's data and b, by s, ..., unit and b."""
    s, b = np.linspace(0.05, 1.8, 30), np.linspace(-5, 5, 201)
    level, pull, precision = gaussian.messages(data, s)
    each = level[..., None] + pull * effect(b) - precision[..., 0] * effect(b) ** 2 / 2
    prior = log_prior(b)
    return (
        s,
        b,
        each.reshape(len(s), *[1] * (prior.ndim - 1), *each.shape[1:]) + prior[..., None, :],
    )


def test_a_prior_that_is_not_normal():
    data = gaussian.simulate(8, 1, form=4, tau=1.2)
    mu, tau = np.linspace(-1.5, 2.5, 31), np.arange(0.04, 3, 0.08)
    s, _, joint = on_a_grid(
        data, lambda b: stats.logistic.logpdf(b, mu[:, None, None], tau[:, None])
    )
    logliks = special.logsumexp(joint, axis=-1) + np.log(0.05)
    priors = (
        stats.gamma.logpdf(s, 4, scale=1 / 6)[:, None, None] - mu[:, None] ** 2 / 2 - tau**2 / 2
    )
    mass = special.softmax(logliks.sum(axis=-1) + priors)
    fit = quiet_fit(data, draws=500)
    assert cases.errors_off(fit.posterior["tau"].values[..., 0], mass.sum(axis=(0, 1)) @ tau) < 4
    # The estimate that a draw keeps is tilted by its own weight, so its reciprocal is unbiased.
    found = np.exp(-fit.log_likelihood["unit_loglik"].values[..., 0] + logliks[..., 0].max())
    assert (
        cases.errors_off(found, (mass * np.exp(logliks[..., 0].max() - logliks[..., 0])).sum()) < 4
    )


def test_units_with_two_modes_each():
    data = gaussian.simulate(5, 1, lengths=(20, 20), form=5)
    data["y"] += 4
    s, b, joint = on_a_grid(data, lambda b: stats.norm.logpdf(b, 0.3, 1.5), np.square)
    mass = special.softmax(
        special.logsumexp(joint, axis=-1).sum(axis=1) + stats.gamma.logpdf(s, 4, scale=1 / 6)
    )
    exact = mass @ special.softmax(joint, axis=-1)[..., b < 0].sum(axis=-1)
    raw = quiet_fit(data, draws=500).posterior["raw"].values[..., 0]
    assert max(cases.errors_off(1.0 * (raw[..., j] < 0), exact[j]) for j in range(5)) < 4


def test_a_prior_that_ties_neighbours_takes_the_joint_path():
    data = gaussian.simulate(6, 1, form=3)
    fit = quiet_fit(data, "joint, since the prior ties the units together", draws=500)
    s, mu, tau = np.linspace(0.05, 1.8, 30), np.linspace(-2, 3, 41), np.arange(0.01, 3, 0.02)
    level, pull, precision = gaussian.messages(data, s)
    steps, tau = np.diff(np.eye(6), axis=0), tau[:, None, None, None]
    whole = 4 * steps.T @ steps + (precision[..., 0] + 1 / tau**2) * np.eye(6)  # By tau and s.
    pulls = pull[:, None, :, 0] + mu[:, None] / tau**2
    means = pulls @ np.linalg.inv(whole)
    tau, log_dets = tau[..., 0], np.linalg.slogdet(whole)[1][..., None]
    log_mass = ((pulls * means).sum(axis=-1) - log_dets - 6 * (mu / tau) ** 2 - mu**2 - tau**2) / 2
    log_mass += (level.sum(axis=1) + stats.gamma.logpdf(s, 4, scale=1 / 6))[:, None] - 6 * np.log(
        tau
    )
    exact = np.tensordot(special.softmax(log_mass), means, 3)
    assert (
        max(cases.errors_off(fit.posterior["b"].values[..., j, 0], exact[j]) for j in range(6)) < 4
    )


def test_an_impossible_unit_is_named_with_its_step():
    data = gaussian.simulate(6, 1)
    data["y"][data["first"][3] + 1] = 1e5
    with pytest.raises(RuntimeError, match=r"unit 4 \(call 4\).*zero weight at t = 3"):
        cases.sample(build("units"), data)


def test_one_hard_series_sets_only_its_own_price(monkeypatch):
    monkeypatch.setattr(panel_fit, "EXACT_VARIANCE", 0.02)  # The fewest particles would do.
    data = gaussian.simulate(10, 0, lengths=(6, 6))
    data["y"] = np.r_[data["y"], np.random.default_rng(1).normal(0, 2, 400)]
    data |= {"N": 460, "X": np.zeros((460, 0)), "last": np.r_[data["last"][:-1], 460]}
    with cases.evaluating(build("units"), data) as evaluator:
        effort = panel_fit.locate_panel(
            evaluator, Prior(evaluator.problem), None, np.random.default_rng(1)
        ).tuner.effort
    assert effort.particles[-1] >= 2 * np.median(effort.particles[:-1])


def test_the_search_starts_as_wide_as_the_marginal_prior():
    """Given 200 levels, their mean has an sd far below its own prior's, which is 1."""
    problem = Problem(build("units"), gaussian.simulate(200, 1, lengths=(2, 2)), stan_seed=1)
    centre, sds = Prior(problem).mode_and_sds
    structure, target = find_structure(problem, centre, sds), Target(problem, SETTINGS)
    assert sds[1] < 0.1
    assert 0.5 <= shared_sds(target, structure, centre, sds)[1] <= 1


def test_a_checkpoint_an_executor_and_an_update(tmp_path):
    data, short = gaussian.simulate(6, 1), {"chains": 2, "draws": 100}
    first = cases.sample(build("units"), data, checkpoint=tmp_path, **short)
    assert_same(cases.sample(build("units"), data, checkpoint=tmp_path, **short), first)
    with ThreadPoolExecutor(1) as executor:
        assert_same(cases.sample(build("units"), data, executor=executor, **short), first)
    assert_exact(quiet_fit(data, start_from=first, draws=500), data)


def test_diagnose_names_the_series():
    data = gaussian.simulate(30, 1)
    data["y"][data["first"][16]] += 9
    found = pystanpf.diagnose(
        build("units"), data, settings=pystanpf.Settings.exact(64), seed=1, details=True
    )
    assert found.lowest_ess[0][:2] == (17, 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    ("units", "width", "lengths"), [(900, 0, (4, 4)), (150, 1, (4, 12)), (50, 3, (8, 16))]
)
def test_large_panels(units, width, lengths, seed):
    data = gaussian.simulate(units, width, lengths)
    assert_exact(quiet_fit(data, seed=seed, parallel_chains=1), data)
