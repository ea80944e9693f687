"""Evaluations of the log density at many points, spread over the workers."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import FilterCall, Target, calls_in
from pystanpf.program.settings import Settings
from pystanpf.running.checkpoint import key_of
from pystanpf.running.monitor import Monitor, Stopped
from pystanpf.running.progress import Progress
from pystanpf.running.workers import Workers

Result = TypeVar("Result")
Seeds = NDArray[np.int64]
Estimate = Callable[[Target, Array], tuple[float, str]]
_BLIND = Target.value, Target.value_and_error, Target.value_and_gradient  # To what is inside.


def fresh_seeds(rng: np.random.Generator, count: int | tuple[int, ...]) -> Seeds:
    return rng.integers(2**53, size=count)


def _apply(
    problem: Problem,
    settings: Settings,
    function: Callable[[Target, Any], Result],
    item: tuple[int, Any],
    monitor: Monitor,
) -> Result:
    seed, argument = item
    target = Target(problem, settings, monitor, seed=seed, one_thread=function not in _BLIND)
    return function(target, argument)


@dataclass(frozen=True)
class Evaluator:
    problem: Problem
    workers: Workers
    estimate: Estimate = Target.value_and_error  # What is unbiased, under an unbiased filter.

    @property
    def progress(self) -> Progress:
        return self.workers.progress

    def map(
        self,
        function: Callable[[Target, Any], Result],
        settings: Settings,
        arguments: Sequence[Any] | Array,
        seeds: Seeds | None = None,
        *,
        partial: bool = False,
    ) -> list[Result]:
        """Return `function(target, argument)` for each, under its seed or that of `settings`.

        A result is numbers, strings and arrays, so that a checkpoint can hold it. If the time runs
        out, this raises `Stopped`, or with `partial` returns those up to the first that is missing.
        """
        each = [settings.seed] * len(arguments) if seeds is None else seeds.tolist()
        found = self.workers.map(
            _apply,
            (self.problem, settings, function),
            list(zip(each, arguments, strict=True)),
            key=key_of(function, settings, arguments, seeds) if self.workers.checkpoint else "",
            kind=(function, replace(settings, seed=0)),
        )
        if len(found) < len(arguments) and not partial:
            raise Stopped
        return [found[i] for i in itertools.takewhile(found.__contains__, itertools.count())]

    def values(self, settings: Settings, points: Array, rng: np.random.Generator) -> Array:
        """Return the log density at each point, each under a filter seed of its own."""
        results = self.map(self.estimate, settings, points, fresh_seeds(rng, len(points)))
        return np.array([value for value, _ in results])

    def table(
        self, settings: Settings, points: Array, repeats: int, rng: np.random.Generator
    ) -> Array:
        """Return `values` by repeat and point."""
        tiled = np.tile(points, (repeats, 1))
        return self.values(settings, tiled, rng).reshape(repeats, len(points))

    def watch(
        self, settings: Settings, points: Sequence[Array] | Array, seeds: Seeds | None = None
    ) -> list[list[FilterCall]]:
        """Return the calls of the filter that completed, by point."""
        return [calls_in(report) for report in self.map(Target.report, settings, points, seeds)]

    def seconds(
        self, function: Callable[[Target, Any], Any], settings: Settings, argument: Any
    ) -> float:
        """Return how long one call takes. It serves forecasts and deadlines, and never a choice."""
        kind = function, replace(settings, seed=0)
        if kind not in self.workers.seconds:
            items = [(settings.seed, argument)] * 2
            self.workers.map(_apply, (self.problem, settings, function), items, kind=kind)
        if kind not in self.workers.seconds:
            raise Stopped
        return self.workers.seconds[kind]
