"""Importance weights towards the exact posterior, and resampling by them.

A draw θ from a density q has the weight p̂(θ) / q(θ), where p̂ comes from an unbiased filter with a
seed of its own. The weighted draws are then consistent for the exact posterior, whether q is a
fitted mixture or a chain's fixed-seed target (Vihola, Helske and Franks, 2020).

Resampling is systematic within each chain, and keeps the order, so R-hat and ESS keep their
meaning: a repeated draw counts as autocorrelation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.fit import arviz_compat
from pystanpf.running.evaluator import Evaluator, Seeds, fresh_seeds
from pystanpf.running.monitor import Stopped
from pystanpf.settings import Settings

FEWEST_FOR_PARETO = 30  # With fewer draws, the tail that is fitted has under six.
NO_TAIL = 0.01  # Nats between the largest weight and the least of the tail.
FEWEST_KEPT = 4  # Draws a chain. ArviZ computes nothing from fewer.


@dataclass(frozen=True)
class Scores:
    """The exact filter's runs, by chain and draw."""

    settings: Settings
    seeds: Seeds
    values: Array
    error: str  # Stan's reason for a zero density, if it gave one.

    def joined(self, more: Scores) -> Scores:
        seeds, values = np.hstack([self.seeds, more.seeds]), np.hstack([self.values, more.values])
        return Scores(self.settings, seeds, values, self.error or more.error)


@dataclass(frozen=True)
class Weights:
    """The arrays are indexed by chain and raw draw."""

    scores: Scores
    log_weights: Array  # Before smoothing. The weights' mean is 1,
    log_mean: float  # and was exp(this).
    baseline: Array  # The exact log density that would give a draw the weight 1.
    source: NDArray[np.int64]  # The raw draw that each resampled draw repeats.
    pareto_k: float  # NaN where there are too few draws to tell.
    ess_kept: float  # Kish's effective sample size of the weights, as a share of the draws.

    @property
    def safe_k(self) -> float:
        """The largest k̂ at which this many draws suffice (Vehtari et al., 2024)."""
        return min(1 - 1 / math.log10(max(self.log_weights.size, FEWEST_FOR_PARETO)), 0.7)

    def resampled(self, raw: Array) -> Array:
        return raw[np.arange(len(self.source))[:, None], self.source]


def score(
    evaluator: Evaluator, exact: Settings, positions: Array, rng: np.random.Generator
) -> Scores:
    """Run the filter at each draw, by chain and draw. A lack of time cuts all chains alike."""
    chains, draws, size = positions.shape
    seeds = fresh_seeds(rng, chains * draws)
    by_draw = positions.swapaxes(0, 1).reshape(-1, size)
    results = evaluator.map(Target.value_and_error, exact, by_draw, seeds, partial=True)
    if (done := len(results) // chains) < min(FEWEST_KEPT, draws):
        raise Stopped
    values, errors = zip(*results[: done * chains], strict=True)
    seeds = seeds[: done * chains].reshape(done, chains).T
    return Scores(exact, seeds, np.reshape(values, (done, chains)).T, max(errors, key=bool))


def weigh(
    scores: Scores, proposed: Array, draws: int, rng: np.random.Generator, *, independent: bool
) -> Weights:
    """`proposed` is log q. Each chain is resampled to `draws`, or to its length if that is less."""
    proposed = proposed[:, : scores.values.shape[1]]
    with np.errstate(invalid="ignore"):
        log_weights = np.where(proposed > -np.inf, scores.values - proposed, -np.inf)
    if not np.isfinite(log_weights).any(axis=1).all():
        raise RuntimeError(f"the exact filter rejects every draw of a chain: {scores.error}")
    weights = np.exp(log_weights - log_weights.max())
    efficiency = 1.0 if independent else arviz_compat.ess(weights, "mean") / weights.size
    smoothed, pareto_k = smooth(log_weights, min(efficiency, 1.0) if efficiency > 0 else 1.0)
    log_mean = float(log_weights.max() + np.log(weights.mean()))
    count = min(draws, log_weights.shape[1])
    return Weights(
        scores=scores,
        log_weights=log_weights - log_mean,
        log_mean=log_mean,
        baseline=proposed + log_mean,
        source=np.array([systematic(row, rng.random(), count) for row in smoothed]),
        pareto_k=pareto_k,
        ess_kept=float(weights.mean() ** 2 / np.mean(weights**2)),
    )


def smooth(log_weights: Array, efficiency: float = 1.0) -> tuple[Array, float]:
    """Return Pareto-smoothed log weights, and k̂. Zero weights stay zero.

    `efficiency` is the draws' effective share. The lower it is, the longer the tail that is fitted.
    """
    alive = np.isfinite(log_weights)
    finite = log_weights[alive] - log_weights.max()
    if len(finite) < FEWEST_FOR_PARETO:
        return log_weights, math.nan
    tail = int(min(len(finite) / 5, 3 * math.sqrt(len(finite) / efficiency)))
    if np.sort(finite)[-tail] > -NO_TAIL:
        return log_weights, 0.0
    distinct, places = np.unique(finite, return_inverse=True)  # The fit cannot take ties.
    if len(distinct) < FEWEST_FOR_PARETO:
        return log_weights, math.nan
    with np.errstate(all="ignore"):
        fitted, k = arviz_compat.pareto_smooth(distinct, efficiency)
    smoothed = np.full_like(log_weights, -np.inf)
    smoothed[alive] = fitted[places]
    if not (math.isfinite(k) and np.isfinite(smoothed[alive]).all()):
        return log_weights, math.inf
    return smoothed, k


def systematic(log_weights: Array, u: float, count: int) -> NDArray[np.int64]:
    """Resample by the points (u + i) / count, for u in [0, 1). The indices do not decrease."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (u + np.arange(count)) / count * cumulative[-1]
    return np.searchsorted(cumulative, np.minimum(points, np.nextafter(cumulative[-1], 0)), "right")
