"""A program's log-likelihood, from those of its calls of the filter."""

from __future__ import annotations

import math

import numpy as np

from pystanpf.density.prior import Prior
from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import Target
from pystanpf.program.settings import Settings

_STEP = 1e-3  # Nats.


class Total:
    """The density less its prior: as a rule the sum of the calls, which makes it `plain`.

    A program may also mix its calls, weigh them, or score other data beside them.
    """

    def __init__(self, problem: Problem, x: Array, calls: int) -> None:
        self._target = Target(problem, Settings(), one_thread=True)
        self._prior = Prior(problem) if problem.size else None
        self.plain, values = False, -1 - np.cos(np.arange(calls)) ** 2
        found = self(x, values)
        self.plain = not math.isfinite(found) or math.isclose(found, values.sum(), rel_tol=1e-7)

    def __call__(self, x: Array, values: Array) -> float:
        if self.plain:
            return float(values.sum())
        whole = self._target.under(x, np.column_stack([values, np.zeros((len(values), 3))]))[0]
        prior = self._prior.value(x) if self._prior else 0.0
        return whole - prior if prior > -math.inf else -math.inf

    def slopes(self, x: Array, values: Array) -> Array:
        """Return how far it moves with each call's value."""
        if self.plain:
            return np.ones(len(values))
        steps = _STEP * np.eye(len(values))
        return np.array([self(x, values + s) - self(x, values - s) for s in steps]) / (2 * _STEP)
