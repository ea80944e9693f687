"""Checks of a population that look where its weights cannot. One that yields NaN has failed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pystanpf import arviz_compat
from pystanpf.density.problem import Array
from pystanpf.filters import measure
from pystanpf.filters.estimator import Density, estimates
from pystanpf.filters.screen import COLLAPSED_SD, HARMFUL_SD
from pystanpf.population.members import Population
from pystanpf.sources.mixture import Mixture

ESS_A_CHAIN, R_HAT = 100, 1.02  # After Vehtari et al. (2021).
EXTREME, TAIL_POINTS, TAIL_SHARE = 2.0, 24, 0.02  # The first is a log weight.
FALSE_ALARMS = 0.002  # The chance that a sweep of sound members seems to shift them.
RUNS_OF_KIN = 128  # The members are cut into so many runs, which count as independent.


@dataclass(frozen=True)
class Tail:
    """The part of the posterior where the filter is too noisy to weigh draws.

    Where a filter collapses, its weights are nearly always too low, and k̂ can look well.
    """

    sd: float = 0.0  # The filter's, at the draws with extreme weights that are not negligible.
    share: float = 0.0  # Of the posterior, as a filter with many more particles sees it.

    def lacks_particles(self, *, even: bool) -> bool:
        return not (self.share <= TAIL_SHARE and (even or self.sd <= HARMFUL_SD))


def examine_tail(raw: Population, density: Density, rng: np.random.Generator) -> Tail:
    log_weights = raw.log_weights
    log_mean = special.logsumexp(log_weights) - math.log(log_weights.size)
    extreme = np.argwhere(np.abs(log_weights - log_mean) > EXTREME)
    chosen = raw[tuple(rng.permutation(extreme)[:TAIL_POINTS].T)]
    if not len(extreme):
        return Tail()
    with density.stage("Checking the tails", "correction", 4 * len(chosen.points)):
        table = estimates(density, np.tile(chosen.points, (3, 1)), rng).reshape(3, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            noisy = ~(table.std(axis=0, ddof=1) < COLLAPSED_SD)
        values = table.max(axis=0)
        values[noisy] = estimates(density.larger(8), chosen.points[noisy], rng)
    gains = (values - chosen.proposed - log_mean).clip(max=20)
    mass = np.exp(gains[noisy]).sum() / len(gains) * len(extreme) / log_weights.size
    counts = gains > -2 * EXTREME
    return Tail(measure.noise(table[:, counts]) if counts.any() else 0.0, float(mass / (1 + mass)))


def shifted(members: Population, after: Population, mixture: Mixture, stride: int = 1) -> bool:
    """Tell whether a sweep of every `stride`-th member shows that they miss some mass.

    It looks at each coordinate, at the density, and at the density over the mixture's, which is
    high wherever the source has been too seldom. Their location and spread must stay as they were,
    and few moves may end beyond all the members.
    """

    def statistics(members: Population) -> Array:
        points, values = members.flat_points, members.values.ravel()
        return np.column_stack([points, values, values - mixture.log_density(points)])

    before, whole, moved = members[:, ::stride], statistics(members), statistics(after)
    moves = np.sum(after.seeds != before.seeds)
    beyond = max((moved > whole.max(axis=0)).sum(0).max(), (moved < whole.min(axis=0)).sum(0).max())
    # That count is geometric. Relatives and repeats leave about a third of the members to count.
    if (
        moves / (moves + len(np.unique(members.seeds)) / 3)
    ) ** beyond < FALSE_ALARMS / 2 / whole.shape[1]:
        return True

    both = np.vstack([statistics(before), moved])
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in both.T])
    scores = special.ndtri((ranks + 0.5) / len(both))
    old, new = np.split(np.hstack([scores, scores**2]), 2)
    changes = np.array([run.sum(axis=0) for run in np.array_split(new - old, RUNS_OF_KIN)])
    limit = -special.ndtri(FALSE_ALARMS / 2 / changes.shape[1])
    return not np.all(np.abs(changes.sum(axis=0)) <= limit * np.linalg.norm(changes, axis=0))


@dataclass(frozen=True)
class Mixing:
    """The worst figures among the coordinates, or NaN if any has none, and whose they are."""

    chains: int
    r_hat: float
    r_hat_of: int
    ess: float  # The lower of bulk and tail.
    ess_of: int

    @classmethod
    def of(cls, points: Array) -> Mixing:
        """The points are indexed by chain and draw."""
        columns = np.moveaxis(points, -1, 0)
        r_hat = np.array([arviz_compat.rhat(column) for column in columns])
        ess = np.min([[arviz_compat.ess(c, kind) for c in columns] for kind in ("bulk", "tail")], 0)
        return cls(len(points), r_hat.max(), int(r_hat.argmax()), ess.min(), int(ess.argmin()))

    @property
    def enough(self) -> float:
        return ESS_A_CHAIN * min(self.chains, 4)
