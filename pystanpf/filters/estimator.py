"""A program under one filter, as the noisy log density that the search and the population need."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.filters.choice import label
from pystanpf.program.settings import MOST_PARTICLES, Settings
from pystanpf.running.evaluator import Evaluator, Seeds, fresh_seeds


class Density(Protocol):
    """A log density, known through estimates whose exponentials are unbiased."""

    def values(self, points: Array, seeds: Seeds, *, partial: bool = False) -> Array:
        """Return an estimate at each point, or with `partial` the first few if time runs out."""

    def larger(self, factor: int) -> Density:
        """Return the same density with so many times the particles."""

    def stage(self, name: str, account: str, runs: float) -> contextlib.AbstractContextManager[Any]:
        """Show what the coming estimates are for."""


def estimates(density: Density, points: Array, rng: np.random.Generator) -> Array:
    """Return an estimate at each point, each under a seed of its own."""
    return density.values(points, fresh_seeds(rng, len(points)))


@dataclass(frozen=True)
class Estimator:
    evaluator: Evaluator
    settings: Settings

    def values(self, points: Array, seeds: Seeds, *, partial: bool = False) -> Array:
        estimate = self.evaluator.estimate
        results = self.evaluator.map(estimate, self.settings, points, seeds, partial=partial)
        return np.array([value for value, _ in results], float)

    def slopes(self, points: Array, seeds: Seeds) -> tuple[Array, Array]:
        """Return the values and their gradients."""
        results = self.evaluator.map(Target.value_and_gradient, self.settings, points, seeds)
        values, gradients = zip(*results, strict=True)
        return np.array(values), np.array(gradients)

    def larger(self, factor: int) -> Estimator:
        count = min(factor * self.settings.particles, MOST_PARTICLES)
        return replace(self, settings=replace(self.settings, particles=count))

    def stage(self, name: str, account: str, runs: float) -> contextlib.AbstractContextManager[Any]:
        return self.evaluator.progress.stage(name, account, runs, label(self.settings))

    def seconds(self, x: Array) -> float:
        """Return how long one estimate takes."""
        return self.evaluator.seconds(self.evaluator.estimate, self.settings, x)
