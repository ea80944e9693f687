"""Each call against the Kalman filter on the Nile, and the forward algorithm on counts."""

import numpy as np
import pytest
from scipy import stats

import pystanpf
from pystanpf import arviz_compat
from tests import reference
from tests.answers import exact
from tests.support import build

CASES = {
    "nile": (
        "random_walk",
        exact.NILE_DATA,
        {"level_sd": 38.0, "observation_sd": 123.0},
        lambda *at: reference.nile(exact.NILE, *at),
    ),
    "counts": (
        "counts",
        exact.COUNTS_DATA,
        {"survival": 0.75, "arrivals": 2.5},
        lambda *at: reference.counts(exact.COUNTS, *at),
    ),
}
both = pytest.mark.parametrize("case", CASES)


def assert_standard(z):
    """The errors are no larger than stated, and the statement is not far too cautious."""
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], len(z))
    assert abs(np.mean(z)) < 4 / np.sqrt(len(z))
    assert low / 2 < np.sum(np.square(z)) < high


@both
def test_the_likelihood_and_its_terms_are_within_their_errors(case):
    name, data, at, run = CASES[case]
    truth = run(*at.values())
    found = [pystanpf.loglik(build(name), data, at, seed=seed) for seed in range(30)]
    assert all(each.se <= 0.1 for each in found)
    assert_standard([(each.loglik - truth.loglik) / each.se for each in found])
    fine = pystanpf.loglik(build(name), data, at, se=0.01, seed=1)
    assert fine.se <= 0.01
    assert abs(fine.loglik - truth.loglik) < 4 * fine.se
    assert fine.terms.sum() == pytest.approx(fine.loglik)
    # An error from 12 runs is itself uncertain: 7 is the 1e-5 point of Student's t.
    assert (abs(fine.terms - truth.terms) <= 7 * fine.terms_se + 1e-4).all()


def test_sharp_observations_get_a_steered_filter_and_true_terms():
    y = reference.simulate_ricker(50, phi=200, seed=1)
    at, truth = {"log_r": 3.8, "sigma": 0.3, "phi": 200}, reference.ricker(y, phi=200)
    found = pystanpf.loglik(build("ricker"), {"T": 50, "y": y}, at, seed=1)
    assert "twisted" in found.attrs["filter"]
    assert abs(found.loglik - truth.loglik) < 4 * found.se + 0.02  # The quadrature's own error.
    assert (abs(found.terms - truth.terms) <= 7 * found.terms_se + 0.02).all()


@both
@pytest.mark.parametrize("kind", ["smoothed", "filtered"])
def test_states(case, kind, request):
    x = pystanpf.states(*request.getfixturevalue(case), kind=kind, draws=4000, seed=1).x.values
    mean, sd = getattr(exact, case)().moments(kind)
    assert x.dtype == (np.int64 if case == "counts" else float)
    ess = np.array([arviz_compat.ess(x[..., t].astype(float), "mean") for t in range(len(mean))])
    assert (np.abs(x.mean(axis=(0, 1)) - mean) < 4.5 * sd / np.sqrt(ess) + 0.03 * sd).all()
    assert (np.abs(x.std(axis=(0, 1)) / sd - 1) < 4.5 / np.sqrt(ess)).all()


def test_forecast_quantiles_on_the_nile(nile):
    y, levels = pystanpf.forecast(*nile, 10, draws=4000, seed=1).y.values, np.r_[1:20] / 20
    for ahead in 1, 10:
        found = exact.nile_cdf(np.quantile(y[..., ahead - 1], levels), 100, ahead)
        assert (np.abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) / 3000)).all()


def test_forecast_distribution_of_counts(counts):
    y = pystanpf.forecast(*counts, 5, draws=4000, seed=1).y.values
    assert y.dtype == np.int64
    for ahead in 1, 5:
        found = (y[..., ahead - 1, None] <= np.arange(40)).mean(axis=(0, 1))
        assert np.abs(found - exact.counts_cdf(ahead)).max() < stats.kstwo.ppf(1 - 1e-4, 3000)


@both
def test_log_scores_use_the_past_alone(case, request):
    found = pystanpf.evaluate(*request.getfixturevalue(case), start=11, seed=1)
    grid, seen = getattr(exact, case)(), found.y.notnull().values
    errors, se = (found.log_score - grid.log_scores()[10:])[seen], found.log_score_se[seen]
    assert np.array_equal(seen, found.log_score.notnull())
    assert (abs(errors) < 4.5 * se + 0.005).all()
    # With the whole series' posterior, the sum would be this much too high.
    flattered = np.log(grid.weights() @ np.exp(grid.of("terms")))[10:] - grid.log_scores()[10:]
    assert abs(errors.sum()) < 4 * np.sqrt((se**2).sum()) + 0.1 < flattered.sum()


def test_the_scores_from_the_first_step_sum_to_the_evidence(nile):
    found = pystanpf.evaluate(*nile, start=1, seed=1)
    error = np.hypot(np.sqrt((found.log_score_se**2).sum()), nile[1].attrs["log_evidence_se"])
    assert abs(found.log_score.sum() - nile[1].attrs["log_evidence"]) < 4 * error


def test_the_pit_is_the_predictive_distribution_function(nile):
    found = pystanpf.evaluate(*nile, start=11, seed=1)
    truth = np.array([exact.nile_cdf([exact.NILE[t]], t, 1)[0] for t in range(10, 100)])
    # At least 300 effective points each make four draws, which are not quite independent.
    assert np.nanmax(np.abs(found.pit - truth)) < 4.5 * 0.5 / np.sqrt(600)
    assert np.nanmax(np.abs(found.residual - stats.norm.ppf(truth))) < 0.5


def test_the_pit_of_counts_is_uniform_unless_they_are_overdispersed(counts):
    model, y = counts[0], reference.simulate_counts(300, 0.5, 0.6, seed=1)  # Many are ties at 0.
    wide = np.random.default_rng(1).negative_binomial(1.5, 0.25, 300)
    fits = (pystanpf.sample(model, {"T": 300, "y": series}, seed=1) for series in (y, wide))
    right, wrong = (pystanpf.evaluate(model, fit, seed=1).pit.values for fit in fits)
    assert stats.kstest(right, "uniform").pvalue > 1e-3
    # A U shape shows in the tails, where that test has little power.
    chances = [stats.chi2.sf(np.sum(stats.norm.ppf(pit) ** 2), len(pit)) for pit in (right, wrong)]
    assert 1 - 1e-3 > chances[0] > 1e-3 > 1e-6 > chances[1]


@both
def test_the_maximum_and_the_profile(case):
    name, data, at, _ = CASES[case]
    if case == "counts":  # It takes more of them to bound the survival on both sides.
        data = {"T": 200, "y": reference.simulate_counts(200, 0.85, 0.75, seed=1)}

    def loglik(*x):
        return getattr(reference, case)(data["y"], *x).loglik

    top, height = exact.maximum(loglik, list(at.values()))
    found = pystanpf.maximize(build(name), data, seed=1)
    point, errors = (np.array([found[k + end] for k in at]) for end in ("", "_se"))
    assert loglik(*point) > height - 0.02
    assert abs(found.loglik - loglik(*point)) < 4 * found.se
    assert errors == pytest.approx(reference.curvature_sds(loglik, *top), rel=0.2)

    bounds = {"nile": ((3, 150), (50, 200)), "counts": ((0.2, 0.99), (0.02, 8))}[case]
    truth = exact.interval(loglik, top, height, *bounds)
    profile = pystanpf.profile(build(name), data, next(iter(at)), seed=1)
    # A tenth of a nat in the curve moves an end by a twentieth of a standard error.
    assert profile.interval.values == pytest.approx(truth, abs=0.04 * np.ptp(truth))
    assert (profile.loglik <= height + 4 * profile.se).all()
