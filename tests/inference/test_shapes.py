"""Hard posteriors of real programs, against exact ones. CI runs one seed of each."""

import numpy as np
import pytest
from scipy import special, stats

from pystanpf import Settings
from tests.inference import cases
from tests.support import build

SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))]
LOG_S = np.linspace(-8, 2, 101)


def state_cov(steps, s, a=0.6):
    """That of the observations, given their mean."""
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    loads = np.tril(a ** np.abs(lags)) * np.r_[1, np.full(steps - 1, s)]
    return loads @ loads.T + 0.25 * np.eye(steps)


def regression(steps, b, **switches):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(steps, len(b)))
    y = rng.multivariate_normal(X @ b, state_cov(steps, 0.6), method="cholesky")
    data = {"T": steps, "K": len(b), "y": y, "X": X, "funnel": 0, "squared": 0, "jumps": 0}
    return data | switches


def log_mass(y, cov, log_s):
    return stats.multivariate_normal.logpdf(y, cov=cov) + stats.norm.logpdf(log_s, -1, 1.5)


def quiet_fit(data, seed):
    fit = cases.sample(build("regression"), data, seed=seed)
    assert fit.attrs["warnings"] == ""
    return fit


def assert_neck(draws, tau, mass):
    """`tau` holds the midpoints of even cells, so a cumulative mass belongs to a cell's top."""
    exact = np.interp(0.05, np.cumsum(mass), tau + (tau[1] - tau[0]) / 2)
    print(f"5% point: {np.quantile(draws, 0.05):.4f}, exact {exact:.4f}")
    assert np.quantile(draws, 0.05) == pytest.approx(exact, rel=0.25)
    assert cases.errors_off(1.0 * (draws < exact), 0.05) < 4


@pytest.mark.parametrize("seed", SEEDS)
def test_a_funnel_within_one_series(seed):
    data = regression(30, np.full(8, 0.08), funnel=1)
    tau, X = np.arange(0.0005, 1, 0.001), data["X"]
    mass = np.zeros((len(LOG_S), len(tau)))
    for row, log_s in zip(mass, LOG_S, strict=True):
        root = np.linalg.cholesky(cov := state_cov(30, np.exp(log_s)))
        axes, sizes, _ = np.linalg.svd(np.linalg.solve(root, X), full_matrices=False)
        along, gain = axes.T @ np.linalg.solve(root, data["y"]), (tau[:, None] * sizes) ** 2
        row += log_mass(data["y"], cov, log_s) - tau**2 / 2
        row += (along**2 * gain / (1 + gain) - np.log1p(gain)).sum(axis=1) / 2
    fit = quiet_fit(data, seed)
    assert_neck(fit.posterior["tau"].values[..., 0], tau, special.softmax(mass).sum(axis=0))
    evidence = special.logsumexp(mass) + np.log(0.1 * 0.001 * 2 * stats.norm.pdf(0))
    assert abs(fit.attrs["log_evidence"] - evidence) < 4 * fit.attrs["log_evidence_se"] < 0.2


@pytest.mark.parametrize("seed", SEEDS)
def test_two_unequal_modes_in_sixteen_parameters(seed):
    data = regression(60, np.r_[6, np.linspace(-1, 1, 14)], squared=1)
    first, rest = data["X"][:, 0], data["X"][:, 1:]
    a = np.linspace(-4, 4, 801)
    residuals = data["y"] - 0.2 * rest.sum(axis=1) - np.outer(a**2, first)
    mass = [log_mass(residuals, state_cov(60, np.exp(g)) + rest @ rest.T, g) for g in LOG_S]
    share = special.softmax(mass + stats.norm.logpdf(a, 0.2))[:, a < 0].sum()
    assert 0.2 < share < 0.35
    negative = 1.0 * (quiet_fit(data, seed).posterior["b"].values[..., 0] < 0)
    print(f"share: {negative.mean():.3f}, exact {share:.3f}")
    assert abs(negative.mean() - share) < 0.05


@pytest.mark.parametrize("seed", SEEDS)
def test_fifty_parameters(seed):
    data = regression(150, np.cos(np.arange(49)))
    X, y = data["X"], data["y"]
    covs = [state_cov(150, np.exp(g)) + X @ X.T for g in LOG_S]
    mass = special.softmax([log_mass(y, cov, g) for cov, g in zip(covs, LOG_S, strict=True)])
    exact = np.r_[mass @ LOG_S, mass @ [X.T @ np.linalg.solve(cov, y) for cov in covs]]
    fit = quiet_fit(data, seed)
    draws = np.dstack([fit.posterior["log_s"], fit.posterior["b"]]).reshape(-1, 50)
    errors = np.abs(draws.mean(axis=0) - exact) / draws.std(axis=0)
    print(f"{fit.attrs['sampler']}: worst mean off by {errors.max():.3f} sd")
    assert errors.max() < 0.15


def test_a_rare_jump():
    """A filter of the usual size is the control: none of its particles jumps."""
    steps, chance = 20, 1e-4
    t = np.arange(steps)
    y = 5 * (t >= 10) + 0.5 * np.random.default_rng(5).normal(size=steps)
    data = regression(steps, np.zeros(0), y=y, jumps=chance)

    def given(log_s):  # No jump, or one: two are 10,000 times rarer.
        cov = state_cov(steps, np.exp(log_s), a=1)
        once = [log_mass(y, cov + 25 * np.outer(t >= k, t >= k), log_s) for k in t[1:]]
        return special.logsumexp([log_mass(y, cov, log_s), *(once + np.log(chance))])

    exact = special.softmax(list(map(given, LOG_S))) @ LOG_S
    fit = cases.sample(build("regression"), data, draws=500)
    assert fit.attrs["warnings"] == ""
    assert cases.errors_off(fit.posterior["log_s"].values, exact) < 4
    usual = Settings.exact(64, proposal="twisted")
    control = cases.sample(build("regression"), data, draws=500, settings=usual, max_attempts=1)
    assert cases.errors_off(control.posterior["log_s"].values, exact) > 8
    assert "misses a rare event" in control.attrs["warnings"]


def test_an_outlier_that_no_filter_can_follow_is_named_at_once():
    data = regression(40, np.zeros(0), jumps=0.3)
    data["y"][20] = 500
    with pytest.raises(RuntimeError, match="observation at t = 21"):
        cases.sample(build("regression"), data)
