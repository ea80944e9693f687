"""Exact posteriors of two models on a grid of their parameters, and all that follows from them."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from tests import reference

NILE = reference.load("nile", "volume").astype(float)
NILE[[40, 41, 70]] = np.nan
NILE_DATA = {"T": 100, "y": NILE, "initial_mean": 1120, "initial_sd": 100, "prior_scale": 200}
COUNTS = reference.simulate_counts(60, seed=3)
COUNTS_DATA = {"T": 60, "y": COUNTS}


@dataclass(frozen=True)
class Grid:
    points: np.ndarray
    log_prior: np.ndarray
    runs: list

    def of(self, field):
        return np.array([getattr(run, field) for run in self.runs])

    def weights(self, steps=None):
        """The posterior given the first steps."""
        return special.softmax(self.log_prior + self.of("terms")[:, :steps].sum(axis=1))

    def moments(self, kind):
        means, variances = self.of(f"{kind}_mean"), self.of(f"{kind}_cov")
        mean = self.weights() @ means
        return mean, np.sqrt(self.weights() @ (variances + means**2) - mean**2)

    def log_scores(self):
        sums = np.c_[np.zeros(len(self.runs)), self.of("terms").cumsum(axis=1)]
        return np.diff(special.logsumexp(self.log_prior[:, None] + sums, axis=0))


@functools.cache
def nile():
    axes = np.geomspace(0.5, 400, 26), np.geomspace(25, 400, 30)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    log_prior = (np.log(points) - (points / 200) ** 2 / 2).sum(axis=1)
    return Grid(points, log_prior, [reference.nile(NILE, *point) for point in points])


def nile_cdf(values, seen, ahead):
    """The chance that the observation `ahead` steps after the first `seen` is below each value."""
    grid = nile()
    variances = grid.of("filtered_cov")[:, seen - 1] + grid.points**2 @ [ahead, 1]
    means = grid.of("filtered_mean")[:, seen - 1]
    return stats.norm.cdf(np.c_[values], means, np.sqrt(variances)) @ grid.weights(seen)


@functools.cache
def counts():
    """The second axis is the log of the long-run mean, which keeps the grid off the ridge."""
    survival, mean = (
        a.ravel() for a in np.meshgrid((np.arange(24) + 0.5) / 24, np.geomspace(3, 25, 24))
    )
    points = np.c_[survival, mean * (1 - survival)]
    log_prior = stats.beta(2, 2).logpdf(survival) + stats.gamma(2, scale=2).logpdf(points[:, 1])
    runs = [reference.counts(COUNTS, *point, smooth=True) for point in points]
    return Grid(points, log_prior + np.log(points[:, 1]), runs)


def counts_cdf(ahead):
    """The distribution function of the observation `ahead` steps after the last, from 0 to 39."""
    grid, k, total = counts(), np.arange(50), 0
    seen = stats.poisson.pmf(k[:, None], k + 0.1)
    for (survival, arrivals), weight in zip(grid.points, grid.weights(), strict=True):
        if weight > 1e-5:
            moves = stats.binom.pmf(k, k[:, None], survival) @ stats.poisson.pmf(
                k - k[:, None], arrivals
            )
            p = stats.poisson.pmf(k, 10) * seen[COUNTS[0]]
            for y in COUNTS[1:]:
                p = p / p.sum() @ moves * seen[y]
            total += weight * seen @ (p / p.sum() @ np.linalg.matrix_power(moves, ahead))
    return total.cumsum()[:40]


def maximum(loglik, start):
    found = optimize.minimize(lambda x: -loglik(*x), start, method="Nelder-Mead", tol=1e-3)
    return found.x, -found.fun


def interval(loglik, top, height, first, second):
    """The 95% profile interval of the first of two parameters, within these bounds on each."""

    def above(a):
        inner = optimize.minimize_scalar(
            lambda b: -loglik(a, b), bounds=second, options={"xatol": 0.01}
        )
        return -inner.fun - height + stats.chi2.ppf(0.95, 1) / 2

    return np.array([optimize.brentq(above, end, top[0], rtol=1e-3) for end in first])
