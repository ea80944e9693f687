"""A panel as a noisy log density of its shared parameters, which remembers the tries it kept."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.panels import sites
from pystanpf.panels.tries import Estimate, Tries
from pystanpf.program.settings import MOST_PARTICLES, Settings
from pystanpf.running.evaluator import Evaluator, Seeds

SETTINGS = Settings.exact(64)  # The orders replace its particles and its proposal.
LESSONS = 96  # The most points that one fit of the sites uses.
DEAD = 30.0  # Nats below the least likely unit, at which a search scores one with no try alive.
MOST_SEARCHING = 2048  # Particles.


@dataclass
class Units:
    """While its tries are `learning`, each batch improves the next, and a dead unit only costs."""

    evaluator: Evaluator
    tries: Tries
    kept: dict[int, Estimate] = field(default_factory=dict)  # By seed.

    def estimates(self, points: Array, seeds: Seeds, *, partial: bool = False) -> list[Estimate]:
        results = self.evaluator.map(self.tries, SETTINGS, points, seeds, partial=partial)
        return [Estimate(*result) for result in results]

    def values(self, points: Array, seeds: Seeds, *, partial: bool = False) -> Array:
        """If the tries are halved, it is the logarithm that is unbiased."""
        found = self.estimates(points, seeds, partial=partial)
        if not found:
            return np.empty(0)
        values = np.array([estimate.values + estimate.variances / 2 for estimate in found])
        if self.tries.learning:
            self._learn(points[-LESSONS:], found[-LESSONS:])
            lowest = np.where(np.isfinite(values), values, 0).min(axis=1, keepdims=True)
            values = np.maximum(values, lowest - DEAD)
        else:
            self.kept |= zip(seeds.tolist(), found, strict=False)
        return np.array([estimate.rest for estimate in found]) + values.sum(axis=1)

    def _learn(self, points: Array, found: list[Estimate]) -> None:
        tries, effort = self.tries, self.tries.effort
        dying = np.mean([np.isinf(estimate.values) for estimate in found], axis=0) > 0.25
        more = dying[tries.structure.unit_of] & (effort.particles < MOST_SEARCHING)
        effort = replace(effort, particles=effort.particles * (1 + more))
        self.tries = replace(tries, sites=sites.refitted(tries.sites, points, found), effort=effort)

    def larger(self, factor: int) -> Units:
        effort, more = self.tries.effort, 2 if self.tries.structure.own.size else 1
        particles = np.minimum(effort.particles * (factor // more), MOST_PARTICLES)
        effort = replace(effort, tries=more * effort.tries, particles=particles)
        return replace(self, tries=replace(self.tries, effort=effort))

    def stage(self, name: str, account: str, runs: float) -> contextlib.AbstractContextManager[Any]:
        return self.evaluator.progress.stage(name, account, runs, self.label)

    @property
    def label(self) -> str:
        effort = self.tries.effort
        tries, particles = (int(np.median(v)) for v in (effort.tries, effort.particles))
        return f"{len(effort.tries)} units, typically {tries} × {particles} particles"
