"""An exact test that ranks are uniform, and the simultaneous band that goes with it.

Take n ranks, uniform on 0..L. The number of them at or below k is Binomial(n, (k + 1) / (L + 1)).
The statistic γ is the smallest tail probability of those L counts, and the band holds every count
whose tail probability is above a threshold (Säilynoja, Bürkner and Vehtari, 2022).

The counts of the L + 1 ranks are independent Poisson variables, given that they sum to n. So the
chance of staying in a band takes one convolution a rank, and no simulation.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array

Counts = NDArray[np.int64]


def cumulative_counts(ranks: Counts, draws: int) -> Counts:
    """Return how many ranks are at most k, for k = 0..draws - 1."""
    return np.cumsum(np.bincount(ranks, minlength=draws + 1))[:-1]


def p_value(ranks: Counts, draws: int) -> float:
    """Return the chance that uniform ranks give a γ as small. Rounding limits it to about 1e-12."""
    tails = _tails(len(ranks), draws)
    gamma = tails[np.arange(draws), cumulative_counts(ranks, draws)].min()
    return max(1 - _chance_inside(tails, gamma), float(gamma))


def band(count: int, draws: int, level: float) -> tuple[Counts, Counts]:
    """Return the least and most `cumulative_counts` of ranks whose `p_value` is above `level`."""
    tails = _tails(count, draws)
    low, high = 0.0, level
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if 1 - _chance_inside(tails, middle) <= level else (low, middle)
    inside = _above(tails, low)
    return inside.argmax(axis=1), count - inside[:, ::-1].argmax(axis=1)


@functools.lru_cache(maxsize=2)
def _tails(count: int, draws: int) -> Array:
    """Return the smaller tail probability of each possible count (column) at each rank (row)."""
    from scipy.stats import binom  # Slow to import.

    share = np.arange(1, draws + 1)[:, None] / (draws + 1)
    seen = np.arange(count + 1)
    return np.asarray(np.minimum(binom.cdf(seen, count, share), binom.sf(seen - 1, count, share)))


def _above(tails: Array, gamma: float) -> NDArray[np.bool_]:
    return tails > gamma * (1 + 1e-9)  # Mirror-image tails are equal, but for rounding.


def _chance_inside(tails: Array, gamma: float) -> float:
    from scipy.stats import poisson

    count = tails.shape[1] - 1
    step = np.trim_zeros(poisson.pmf(np.arange(count + 1), count / (len(tails) + 1)), "b")
    mass = np.eye(1, count + 1)[0]
    for inside in _above(tails, gamma):
        mass = np.convolve(mass, step)[: count + 1] * inside
    return float(np.convolve(mass, step)[count] / poisson.pmf(count, count))
