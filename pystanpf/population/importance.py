"""A population from the mixture, which goes on adapting between batches of draws.

Each member is weighed by the proposal that it came from, so each batch is unbiased by itself. The
batches then count in proportion to their proposals' efficiencies, which the other batches measure.
So an early proposal with a hole in it adds what it can, and spoils nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pystanpf.density.problem import Array
from pystanpf.filters.estimator import Density
from pystanpf.population.checks import Mixing
from pystanpf.population.members import Population
from pystanpf.population.weights import Weights
from pystanpf.running.budget import if_time_allows
from pystanpf.sources.adaptation import Adaptation, Round, most_rounds, round_size
from pystanpf.sources.mixture import Mixture, effective_size
from pystanpf.sources.surrogate import Screened

# Effective draws to aim for, as a share of those that the user asked for. In a funnel the question
# is how small a scale can be, and a tail takes more draws than a mean.
EFFECTIVE_SHARE, FUNNEL_SHARE = 0.3, 1.0
MOST_PROPOSED = 4  # Times the number asked for.
BATCHES = 4  # At the least, in the number asked for.
LARGEST_BATCH = 5000  # So that a deadline finds some finished.
DATED = 0.4  # The efficiency below which an earlier fit's mixture adapts.
WORTHLESS = 0.2  # Of the best efficiency. A proposal with less loses its draws.
JUDGES = 400  # The most members of a batch that measure the others.


@dataclass(frozen=True)
class Batches:
    """The source. A member's origin numbers its proposal, whose share scales its weight."""

    proposals: list[Mixture | Screened]
    log_shares: Array
    mixture: Mixture  # The latest.

    def log_density(self, points: Array, origins: NDArray[Any]) -> Array:
        values = -self.log_shares[origins]
        for origin in np.unique(origins):
            own = origins == origin
            values[own] += self.proposals[origin].log_density(points[own])
        return np.asarray(values)

    @property
    def error(self) -> float:
        """The relative error of the proposals' integrals."""
        return max(proposal.error for proposal in self.proposals)


def _judges(part: Population) -> Population:
    return part[:, : max(JUDGES // len(part.points), 1)]


class _Pool:
    """The draws so far, by proposal."""

    def __init__(self) -> None:
        self._proposals: list[Mixture | Screened] = []
        self._parts: list[Population] = []
        self._moments: dict[tuple[int, int], float] = {}

    def add(
        self,
        density: Density,
        proposal: Mixture | Screened,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> Round:
        origin = next(i for i, p in enumerate([*self._proposals, proposal]) if p is proposal)
        points = proposal.draw(math.prod(shape), rng)
        proposed = proposal.log_density(points)
        part = Population.scored(
            density, points.reshape(*shape, -1), proposed.reshape(shape), rng, origin
        )
        if origin < len(self._parts):
            self._parts[origin] = Population.joined([self._parts[origin], part])
        else:
            self._proposals.append(proposal)
            self._parts.append(part)
        return Round(proposal, part.flat_points, part.values.ravel())

    def _moment(self, origin: int, judge: int) -> float:
        """Return the log posterior mean of a proposal's weight, by another's draws."""
        if (origin, judge) not in self._moments:
            part = _judges(self._parts[judge])
            ratios = part.values.ravel() - self._proposals[origin].log_density(part.flat_points)
            shares = special.softmax(part.log_weights.ravel())
            self._moments[origin, judge] = special.logsumexp(ratios, b=shares)
        return self._moments[origin, judge]

    def _log_efficiencies(self) -> Array:
        """A batch has no say in its own, or those that met a rare large weight would count less."""
        trust = np.array([effective_size(_judges(part).log_weights) for part in self._parts])
        judges = np.flatnonzero(trust)
        if len(judges) < 2:
            return np.zeros(len(trust))
        found = np.empty(len(trust))
        for origin in range(len(trust)):
            others = judges[judges != origin]
            moments = [self._moment(origin, judge) for judge in others]
            found[origin] = -special.logsumexp(moments, b=trust[others] / trust[others].sum())
        return np.asarray(found - found.max())

    def joined(self, mixture: Mixture) -> tuple[Population, Batches]:
        shares = self._log_efficiencies()
        kept = [p for p, s in zip(self._parts, shares, strict=True) if s >= math.log(WORTHLESS)]
        raw = Population.joined(kept)
        shares -= math.log(np.exp(shares[raw.origins]).mean())
        raw = replace(raw, proposed=raw.proposed - shares[raw.origins])
        return raw, Batches(self._proposals.copy(), shares, mixture)


def wanted_ess(state: Adaptation, total: int) -> float:
    return total * (FUNNEL_SHARE if state.mixture.warp else EFFECTIVE_SHARE)


def _suffices(raw: Population, draws: int, rng: np.random.Generator) -> bool:
    """Tell whether the result would pass its check of ESS. More draws cost less than moves."""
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
) -> tuple[Population, Batches]:
    """Draw for a result of this shape, until the ESS is as `wanted` and there are `fewest` draws.

    A batch grows with the ESS so far, so the mixture adapts soon while it knows little.
    If the time runs out, return the draws so far.
    """
    chains, total = shape[0], math.prod(shape)
    most, least = MOST_PROPOSED * total, min(round_size(state.size), total, LARGEST_BATCH)
    pool, count, refits = _Pool(), least, most_rounds(state.size)

    def add_batch(proposal: Mixture | Screened) -> tuple[Round, Population, Batches]:
        new = pool.add(density, proposal, (chains, math.ceil(count / chains)), rng)
        return new, *pool.joined(state.mixture)

    with density.stage("Drawing", "sampling", total) as stage:
        last, raw, source = add_batch(state.proposal)
        with if_time_allows():
            while len(last.points) >= count:
                drawn, ess = raw.values.size, effective_size(raw.log_weights)
                needed = min(max(drawn * wanted / max(ess, 1), fewest), most)
                if drawn >= fewest and (ess >= wanted or drawn >= most):
                    if drawn >= most or ess > total / 3 or _suffices(raw, shape[1], rng):
                        break
                    wanted, needed = 1.1 * ess, min(1.1 * drawn, most)
                stage.expected = stage.done + needed - drawn
                if refits and (state.rounds or last.efficiency < DATED):
                    state, refits = state.after(last, rng), refits - 1
                    proposal = state.proposal
                else:  # The latest may be worthless, and then its draws would never add up.
                    proposal = source.proposals[int(source.log_shares.argmax())]
                count = max(least, min(int(2 * ess), total // BATCHES, LARGEST_BATCH))
                count = max(min(count, int(needed) - drawn), min(least, 25 * chains))
                last, raw, source = add_batch(proposal)
    return raw, source
