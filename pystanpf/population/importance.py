"""A population from the mixture, which goes on adapting between batches of draws.

Each member is weighed by the mixture that it came from, so every weight is unbiased.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array
from pystanpf.filters.estimator import Density
from pystanpf.population.checks import Mixing
from pystanpf.population.members import Population
from pystanpf.population.weights import Weights
from pystanpf.running.budget import if_time_allows
from pystanpf.sources.adaptation import Adaptation, Round, least_ess, most_rounds, round_size
from pystanpf.sources.mixture import Mixture, effective_size
from pystanpf.sources.surrogate import Screened

# Effective draws to aim for, as a share of those that the user asked for. In a funnel the question
# is how small a scale can be, and a tail takes more draws than a mean.
EFFECTIVE_SHARE, FUNNEL_SHARE = 0.3, 1.0
MOST_PROPOSED = 4  # Times the number asked for.
BATCHES = 4  # In the number asked for,
LARGEST_BATCH = 5000  # but no larger than this, so that a deadline finds some finished.
# The efficiencies below which an earlier fit's mixture adapts before it serves, and while it does.
STALE, DATED = 0.1, 0.4


@dataclass(frozen=True)
class Batches:
    """The source: a member's origin is the number of its batch."""

    proposals: list[Mixture | Screened]

    @property
    def mixture(self) -> Mixture:
        """The last batch's."""
        last = self.proposals[-1]
        return last.mixture if isinstance(last, Screened) else last

    def log_density(self, points: Array, origins: NDArray[Any]) -> Array:
        values = np.empty(len(points))
        for origin in np.unique(origins):
            own = origins == origin
            values[own] = self.proposals[origin].log_density(points[own])
        return values


def wanted_ess(state: Adaptation, total: int) -> float:
    return total * (FUNNEL_SHARE if state.mixture.warp else EFFECTIVE_SHARE)


def refined(
    density: Density, state: Adaptation, total: int, rng: np.random.Generator
) -> Adaptation:
    """Adapt until the mixture rests on enough draws, given that `total` are to follow."""
    least = least_ess(state.size)
    goal = min(6 * least, max(total / 4, 1.5 * least))
    with density.stage("Refining the mixture", "tuning", 3 * goal):
        for _ in range(most_rounds(state.size) // 2):
            if effective_size(state.log_weights) >= goal and (state.power == 1 or not state.rounds):
                break
            state = state.next(density, rng)
    return state


def _suffices(parts: list[Population], draws: int, rng: np.random.Generator) -> bool:
    """Tell whether the result would pass its check of ESS. More draws cost less than moves."""
    raw = Population.joined(parts)
    mixing = Mixing.of(raw.resampled(Weights.of(raw.log_weights).smoothed, draws, rng).points)
    return mixing.ess >= min(1.08 * mixing.enough, len(raw.points) * draws / 4)


def draw(
    density: Density,
    state: Adaptation,
    shape: tuple[int, int],
    rng: np.random.Generator,
    *,
    wanted: float,
    fewest: int,
    thrifty: bool = False,
) -> tuple[Population, Batches]:
    """Draw for a result of this shape, until the ESS is as `wanted` and there are `fewest` draws.

    `thrifty` makes the batches small, so that the mixture adapts sooner, and watches the result's
    own ESS too. If the time runs out, return the draws so far.
    """
    chains, total = shape[0], math.prod(shape)
    parts: list[Population] = []
    source = Batches([])
    count = min(round_size(state.size), total)
    count = min(count if thrifty else max(count, total // BATCHES), LARGEST_BATCH)

    def add_batch() -> Round:
        points = state.proposal.draw(chains * math.ceil(count / chains), rng)
        proposed = state.proposal.log_density(points).reshape(chains, -1)
        part = Population.scored(
            density, points.reshape(chains, -1, state.size), proposed, rng, len(source.proposals)
        )
        parts.append(part)
        source.proposals.append(state.proposal)
        return Round(state.proposal, part.flat_points, part.values.ravel())

    with density.stage("Drawing", "sampling", total) as stage:
        last = add_batch()
        if not state.rounds and last.efficiency < STALE:
            state = refined(density, state.after(last, rng), total, rng)
            parts.clear()
            last = add_batch()
        with if_time_allows():
            while len(last.points) >= count:
                drawn = sum(part.values.size for part in parts)
                ess = effective_size(np.hstack([part.log_weights for part in parts]))
                needed = 1.05 * drawn * wanted / max(ess, 1)
                stage.expected = min(max(needed, fewest), MOST_PROPOSED * total)
                if thrifty and ess >= wanted and not _suffices(parts, shape[1], rng):
                    wanted, stage.expected = 1.1 * ess, min(1.1 * drawn, MOST_PROPOSED * total)
                if drawn >= fewest and (ess >= wanted or drawn >= stage.expected):
                    break
                adapting = state.rounds or last.efficiency < DATED
                if adapting and len(parts) <= BATCHES * MOST_PROPOSED:
                    state = state.after(last, rng)
                count = max(min(count, int(stage.expected) - drawn), min(count, 25 * chains))
                last = add_batch()
    return Population.joined(parts), source
