"""Draws from a program's prior, by the machinery that draws from a posterior."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystanpf.density.prior import Prior
from pystanpf.density.problem import Array
from pystanpf.population import importance
from pystanpf.population.bridge import bridge
from pystanpf.population.prior_mass import prior_mass
from pystanpf.running.evaluator import Evaluator, Seeds
from pystanpf.running.monitor import Stopped
from pystanpf.sources import search
from pystanpf.sources.adaptation import Adaptation
from pystanpf.sources.locate import MANY
from pystanpf.sources.warp import find_warp

FEWEST, SPARE = 4000, 4  # Draws to choose among, and for each that is wanted, so that few repeat.
SWEEPS = 16


@dataclass(frozen=True)
class _Density:
    evaluator: Evaluator
    prior: Prior

    def values(self, points: Array, seeds: Seeds, *, partial: bool = False) -> Array:
        if self.evaluator.workers.budget.spent:
            raise Stopped
        return self.prior.values(points)

    def slopes(self, points: Array, seeds: Seeds) -> tuple[Array, Array]:
        values, gradients = zip(*map(self.prior.value_and_gradient, points), strict=True)
        return np.array(values), np.array(gradients)

    def larger(self, factor: int) -> _Density:
        return self

    def stage(self, name: str, account: str, runs: float) -> contextlib.AbstractContextManager[Any]:
        return self.evaluator.progress.stage("Drawing from the prior", account, runs)


def require_proper(
    evaluator: Evaluator, points: Array, advice: str, rng: np.random.Generator
) -> None:
    """`points` are a few of the prior's support."""
    mass = prior_mass(evaluator, points[:3], rng)
    if not math.isfinite(mass.log_value):
        raise ValueError(
            f"{mass.note.replace(', so there is no marginal likelihood', '')} {advice}"
        )


def prior_draws(evaluator: Evaluator, count: int, rng: np.random.Generator) -> Array:
    """Return unconstrained points, in random order."""
    prior = Prior(evaluator.problem)
    centre, sds = prior.mode_and_sds
    near = centre + 0.3 * sds * rng.standard_normal((20, len(sds)))
    near = np.vstack([near[prior.values(near) > -math.inf], centre, centre, centre])
    require_proper(evaluator, near, "Or pass at=, or a fit.", rng)

    density, total = _Density(evaluator, prior), max(SPARE * count, FEWEST)
    start = search.Cloud(centre, np.diag(np.minimum(prior.widths(centre), 100 * sds)))
    modes = search.search(density, [start], rng, density.slopes if len(sds) > MANY else None)
    warp = find_warp(prior.value_and_gradient, modes[0].mean, modes[0].root @ modes[0].root.T)
    state = Adaptation(search.mixture_of(modes).under(warp, rng)).settled(density, rng)
    raw, source = importance.draw(density, state, (1, total), rng, wanted=total / 2, fewest=total)
    found = bridge(raw, source, density, source.mixture, total, rng, exchanges=0, sweeps=SWEEPS)
    points = found.members.flat_points  # Repeats are neighbours.
    return rng.permutation(points[np.arange(count) * len(points) // count])
