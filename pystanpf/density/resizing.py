"""Data whose arrays are cut or padded to the sizes that the program declares.

Only Stan can evaluate a declared size, and it states one when it refuses an array.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.placeholders import filled, refusal
from pystanpf.density.problem import Problem

Shape = tuple[int, ...]
_MISMATCH = re.compile(r"name=(\w+);.*dims declared=\(([\d,]+)\)")


@dataclass(frozen=True)
class Resized:
    problem: Problem
    given: dict[str, Shape]  # The shapes that the cut and the padded variables had.

    def shape(self, name: str) -> Shape:
        return np.shape(self.problem.data[name])

    @property
    def padded(self) -> list[str]:
        given = self.given.items()
        return [name for name, shape in given if np.greater(self.shape(name), shape).any()]

    def repadded(self, name: str) -> list[Problem]:
        """Return the problem with other values in that padding: up to two that Stan accepts."""
        array = np.array(self.problem.data[name], float)
        known = np.zeros(array.shape, bool)
        known[corner(self.given[name])] = True
        low, high = np.nanmin(array), np.nanmax(array)
        fills = np.nan, 2 * high - low + 1, 2 * low - high - 1, high, low
        others = (np.where(known, array, fill) for fill in fills)
        problems = (
            filled(self.problem, name, other)
            for other in others
            if not np.array_equal(other, array, equal_nan=True)
        )
        return [problem for problem in problems if not refusal(problem)][:2]


def corner(shape: Shape) -> tuple[slice, ...]:
    return tuple(map(slice, shape))


def resized(problem: Problem, earlier: Mapping[str, Any]) -> Resized:
    """A new value that has just what its `earlier` one lacks is appended to that.

    Raises:
        RuntimeError: Stan refuses the data for another reason.
    """
    given: dict[str, Shape] = {}
    seen = set()
    while said := refusal(problem):
        found = _MISMATCH.search(said)
        if not found or found[1] in seen or found[1] not in problem.data:
            raise RuntimeError(said)
        name, shape = found[1], tuple(map(int, found[2].split(",")))
        seen.add(name)
        array = np.array(problem.data[name])
        if array.ndim != len(shape) or array.dtype == object or not array.size:
            raise RuntimeError(said)
        joined = _appended(np.array(earlier.get(name, [])), array, shape)
        if joined is None:
            given[name] = array.shape
            lacking = [(0, max(a - b, 0)) for a, b in zip(shape, array.shape, strict=True)]
            joined = np.pad(array, lacking, "edge")[corner(shape)]
        problem = filled(problem, name, joined)
    return Resized(problem, given)


def _appended(old: NDArray[Any], new: NDArray[Any], shape: Shape) -> NDArray[Any] | None:
    if old.ndim != new.ndim or np.array_equal(old, new, equal_nan=True):
        return None
    axes = np.flatnonzero(np.not_equal(old.shape, shape))
    if len(axes) != 1 or new.shape != tuple(
        size - old.shape[k] * (k == axes[0]) for k, size in enumerate(shape)
    ):
        return None
    return np.concatenate([old, new], axes[0])
