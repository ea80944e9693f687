"""Adaptive importance sampling, one round at a time.

A round draws from the mixture q, and weighs each point by one run of an unbiased filter, p̂ / q
(Tran, Scharth, Pitt and Kohn's IS²). The mixture is then fitted again to the recent rounds. While
few of those points carry the weight, it is fitted to q^(1 - β) p^β instead, for the largest β that
leaves enough. So the same step searches from far away, with no gradient, and then refines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.samplers.mixture import Mixture, effective_size, log_sum_exp

RECENT = 4  # Rounds that are kept while searching. Older ones would hold the mixture back.
FLATTENING = 1.0  # Over the number of parameters: how far below 1 the density's power then is.


def round_size(size: int) -> int:
    """Return the draws in a round, for so many parameters."""
    return 100 + 30 * size


def least_ess(size: int) -> int:
    """Return the effective draws that one fit of the mixture needs."""
    return 20 + 12 * size


@dataclass(frozen=True)
class Round:
    proposal: Mixture
    points: Array
    values: Array  # Of the log density.


@dataclass(frozen=True)
class Adaptation:
    mixture: Mixture
    rounds: tuple[Round, ...] = ()


@dataclass(frozen=True)
class Cloud:
    """The points that the mixture was fitted to."""

    points: Array
    log_weights: Array  # Tempered.
    power: float  # β

    @property
    def ess(self) -> float:
        return effective_size(self.log_weights)

    def pick(self, count: int, rng: np.random.Generator) -> Array:
        weights = np.exp(self.log_weights - self.log_weights.max())
        return rng.choice(self.points, count, p=weights / weights.sum())


def adapt(
    state: Adaptation, new: Round, rng: np.random.Generator, *, exploring: bool
) -> tuple[Adaptation, Cloud]:
    """Take in a round that was drawn from the state's mixture, and has a point of some density.

    While `exploring`, the fit is to a flatter density, and so keeps the far ends of a curved ridge.
    """
    rounds = (*state.rounds, new)
    points = np.concatenate([r.points for r in rounds])
    # Together, the rounds are one sample from the average of their proposals.
    each = [math.log(len(r.points)) + r.proposal.log_density(points) for r in rounds]
    proposed = log_sum_exp(np.array(each))
    values = np.concatenate([r.values for r in rounds])
    log_weights = values - proposed
    wanted = min(least_ess(points.shape[1]), np.isfinite(log_weights).sum() / 2)
    power = _largest_power(log_weights, wanted)
    cloud = Cloud(points, power * log_weights, power)
    flatter = (1 - exploring * FLATTENING / max(points.shape[1], 3)) * values - proposed
    mixture = state.mixture.refitted(points, _largest_power(flatter, wanted) * flatter, rng)
    return Adaptation(mixture, rounds if power == 1 else rounds[1 - RECENT :]), cloud


def _largest_power(log_weights: Array, ess: float) -> float:
    if effective_size(log_weights) >= ess:
        return 1.0
    low, high = -100.0, 0.0  # Of its logarithm.
    for _ in range(16):
        middle = (low + high) / 2
        enough = effective_size(math.exp(middle) * log_weights) >= ess
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)
