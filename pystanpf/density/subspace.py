"""The points at which some scalars of the parameters have given values."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, optimize

from pystanpf.density.problem import Array, Problem
from pystanpf.program.data import prepare_data
from pystanpf.program.names import as_flat, as_in_stan, variables

_STEP = 1e-5


def position_of(problem: Problem, name: str, argument: str = "parameter") -> int:
    """Return the position among the constrained values of ``"phi"``, say, or ``"A[1, 2]"``."""
    flat = as_flat(name) if isinstance(name, str) else name
    if flat not in problem.names():
        raise ValueError(
            f"{argument} is {name!r}, but must be a scalar among {problem.parameters}, or an "
            "element of one, counted from 1 as in 'b[1]'."
        )
    return problem.names().index(flat)


def positions_of(problem: Problem, fixed: Mapping[str, Any] | None) -> dict[int, float]:
    """Read values of whole parameters, or of their elements."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must map parameters to values, as in {{'phi': 0.9}}; got {fixed!r}")
    places = variables(problem.names(), np.arange(len(problem.names())))
    held: dict[int, float] = {}
    for name, given in prepare_data(fixed).items():
        where = places[name] if name in places else position_of(problem, name, "A key of fixed")
        values = np.asarray(given, float)
        if values.shape not in ((), np.shape(where)) or not np.isfinite(values).all():
            raise ValueError(
                f"fixed[{name!r}] must be finite, with the shape {np.shape(where)}; got {given}"
            )
        pairs = np.broadcast(where, values)
        held |= {int(position): float(value) for position, value in pairs}  # type: ignore[arg-type]
    return held


def jacobian(problem: Problem, x: Array) -> Array:
    """Return the slopes of the constrained values, by value and unconstrained coordinate."""
    steps = _STEP * np.eye(len(x))
    changes = [problem.constrain(x + step) - problem.constrain(x - step) for step in steps]
    return np.reshape(changes, (len(x), len(problem.names()))).T / (2 * _STEP)


class Subspace:
    """The `free` coordinates vary, and the `tied` ones follow, so that the held values stay.

    A bound that is a constant leaves a tied coordinate still. A simplex, say, does not.
    """

    def __init__(self, problem: Problem, held: Mapping[int, float], near: Array) -> None:
        self.problem, self.held = problem, dict(held)
        self._places, self._values = list(held), np.array(list(held.values()))
        self.tied = np.empty(0, int)
        if held:
            slopes = jacobian(problem, np.cos(np.arange(problem.size)) / 3)[self._places]
            slopes /= np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
            pivots = linalg.qr(slopes, mode="r", pivoting=True)[1]
            self.tied = np.sort(pivots[: np.linalg.matrix_rank(slopes, 1e-7)])
        self.free = np.setdiff1d(np.arange(problem.size), self.tied)
        self._base = near.copy()
        if held:
            values = problem.constrain(near)
            values[self._places] = self._values
            with contextlib.suppress(RuntimeError):  # The other values must give way first.
                self._base[self.tied] = problem.unconstrain(values)[self.tied]
        self._base = self.point(near[self.free])
        if np.isnan(self._base).any():
            given = ", ".join(f"{as_in_stan(problem.names()[i])} = {v:g}" for i, v in held.items())
            raise ValueError(f"The program's constraints do not allow {given}.")

    def point(self, z: Array) -> Array:
        """Return the whole point, or NaN if these free coordinates allow none."""
        x = self._base.copy()
        x[self.free] = z

        def errors(tied: Array) -> Array:
            x[self.tied] = tied
            try:
                found = self.problem.constrain(x)[self._places]
            except RuntimeError:
                return np.full(len(self._places), 1e6)
            return np.asarray((found - self._values) / np.where(self._values, self._values, 1))

        if not self.held or np.abs(errors(x[self.tied])).max() < 1e-9:
            return x
        if len(self.tied):
            start = x[self.tied].clip(-30, 30)
            x[self.tied] = optimize.least_squares(errors, start, gtol=1e-14, xtol=1e-14).x
        return x if np.abs(errors(x[self.tied])).max() < 1e-6 else np.full(len(x), np.nan)
