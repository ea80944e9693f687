"""Pareto smoothing of importance weights, and how far it trusts them (Vehtari et al., 2024)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pystanpf import arviz_compat
from pystanpf.density.problem import Array
from pystanpf.sources.mixture import effective_size

FEWEST_FOR_PARETO = 30  # With fewer draws, the tail that is fitted has under six.
NO_TAIL = 0.01  # Nats between the largest weight and the least of the tail.


@dataclass(frozen=True)
class Weights:
    smoothed: Array  # Logarithms, up to a constant.
    pareto_k: float  # NaN where there are too few draws to tell.
    ess: float  # Kish's.

    @classmethod
    def of(cls, log_weights: Array) -> Weights:
        """They are indexed by chain and draw, and may be autocorrelated."""
        if not np.isfinite(log_weights).any():
            return cls(log_weights, math.nan, 0.0)
        efficiency = arviz_compat.ess(np.exp(log_weights - log_weights.max()), "mean")
        efficiency = min(efficiency / log_weights.size, 1.0) if efficiency > 0 else 1.0
        return cls(*smooth(log_weights, efficiency), effective_size(log_weights))

    @property
    def safe_k(self) -> float:
        """The largest k̂ at which this many draws suffice."""
        return min(1 - 1 / math.log10(max(self.smoothed.size, FEWEST_FOR_PARETO)), 0.7)

    @property
    def heavy_tailed(self) -> bool:
        return not self.pareto_k <= self.safe_k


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
