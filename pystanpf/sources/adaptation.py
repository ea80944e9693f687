"""Adaptive importance sampling, one round at a time.

A round draws from the mixture q, and weighs each point by one run of an unbiased filter, p̂ / q
(Tran, Scharth, Pitt and Kohn's IS²). The mixture is then fitted again to the recent rounds. While
few of those points carry the weight, it is fitted to q^(1 - β) p^β instead, for the largest β that
leaves enough. Where runs are dear, a surrogate takes the place of the weights in that fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, special

from pystanpf.density.problem import Array
from pystanpf.filters.estimator import Density, estimates
from pystanpf.sources.mixture import Mixture, effective_size
from pystanpf.sources.surrogate import Screened, Surrogate

RECENT = 4  # Rounds that are kept while β < 1. Older ones would hold the mixture back.
REMEMBERED = 8  # And after that.
ENOUGH_POWER = 0.8
LEARNT = 4  # Times the least effective size, past which a surrogate is not fitted again.


def round_size(size: int) -> int:
    """Return the draws in a round, for so many parameters."""
    return 100 + 30 * size


def least_ess(size: int) -> int:
    """Return the effective draws that one fit of the mixture needs."""
    return 20 + 12 * size


def most_rounds(size: int) -> int:
    return 30 + 4 * size


def largest_power(log_weights: Array, ess: float) -> float:
    """Return the largest power of the weights, up to 1, that leaves this effective size."""

    def spare(log_power: float) -> float:
        return effective_size(math.exp(log_power) * log_weights) - ess

    if spare(0) >= 0 or spare(-100) <= 0:
        return 1.0 if spare(0) >= 0 else math.exp(-100)
    return math.exp(optimize.brentq(spare, -100, 0, xtol=0.01))


@dataclass(frozen=True)
class Round:
    proposal: Mixture | Screened
    points: Array
    values: Array  # Of the log density.

    @property
    def efficiency(self) -> float:
        """The effective size of one draw."""
        log_weights = self.values - self.proposal.log_density(self.points)
        return max(effective_size(log_weights), 1) / len(self.points)


@dataclass(frozen=True)
class Adaptation:
    """A proposal, and the weighted points that it was last fitted to."""

    proposal: Mixture | Screened
    rounds: tuple[Round, ...] = ()
    points: Array = field(default_factory=lambda: np.empty(0))
    log_weights: Array = field(default_factory=lambda: np.empty(0))  # Tempered.
    power: float = 0.0  # β
    noise: float | None = None  # The sd of the values, if a surrogate is to help.

    @property
    def mixture(self) -> Mixture:
        return self.proposal if isinstance(self.proposal, Mixture) else self.proposal.mixture

    @property
    def size(self) -> int:
        return int(self.mixture.means.shape[1])

    def pick(self, count: int, rng: np.random.Generator) -> Array:
        """Return points like the posterior's."""
        if not len(self.points):
            return self.mixture.draw(count, rng)
        return rng.choice(self.points, count, p=special.softmax(self.log_weights))

    def after(self, new: Round, rng: np.random.Generator, *, exploring: bool = False) -> Adaptation:
        """Take in a round.

        While `exploring`, the fit is to a flatter density, which keeps the far ends of a ridge.
        """
        learnt = effective_size(self.log_weights) > LEARNT * least_ess(self.size)
        if learnt and isinstance(self.proposal, Screened):
            return self
        rounds = (*self.rounds, new)
        points = np.concatenate([r.points for r in rounds])
        values = np.concatenate([r.values for r in rounds])
        if not np.isfinite(values).any():
            raise RuntimeError(
                f"Stan rejects all of {len(points)} points near the best so far. Declare each "
                "parameter's bounds, or give inits= where the model can be evaluated."
            )
        # Together, the rounds are one sample from the average of their proposals.
        each = [math.log(len(r.points)) + r.proposal.log_density(points) for r in rounds]
        proposed = special.logsumexp(each, axis=0)
        wanted = min(least_ess(self.size), np.isfinite(values).sum() / 2)
        power = largest_power(values - proposed, wanted)
        weighted = points, power * (values - proposed), power
        if self.noise is not None and np.isfinite(values).mean() > 0.5:
            guess = Surrogate.fit(points, values, self.noise, self.mixture)
            screened = Screened.of(self.mixture, guess, rng)
            return Adaptation(screened, rounds[1 - REMEMBERED :], *weighted, self.noise)
        flatter = (1 - exploring / max(self.size, 3)) * values - proposed
        mixture = self.mixture.refitted(points, largest_power(flatter, wanted) * flatter, rng)
        return Adaptation(mixture, rounds[1 - (REMEMBERED if power == 1 else RECENT) :], *weighted)

    def next(
        self, density: Density, rng: np.random.Generator, *, exploring: bool = False
    ) -> Adaptation:
        """Draw a round, and take it in."""
        points = self.proposal.draw(round_size(self.size), rng)
        new = Round(self.proposal, points, estimates(density, points, rng))
        return self.after(new, rng, exploring=exploring)

    def settled(self, density: Density, rng: np.random.Generator) -> Adaptation:
        """Go on until the weights need no tempering, or little if a surrogate leads the fit."""
        state, count = self, round_size(self.size)
        with density.stage("Fitting the mixture", "tuning", 3 * count) as stage:
            for _ in range(most_rounds(self.size)):
                if state.power >= (1 if isinstance(state.proposal, Mixture) else ENOUGH_POWER):
                    break
                state = state.next(density, rng, exploring=True)
                # The power tends to double in each round or two.
                stage.expected = stage.done + count * (1 + 1.5 * math.log2(1 / state.power))
        return state
