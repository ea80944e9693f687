"""Stand-ins for the observations, which show what a program does with their values."""

import itertools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.probe import Probe, problem_for
from pystanpf.density.problem import Problem
from pystanpf.program.settings import Settings

_VALUES = (1, 0, 2, 0.5, 0.25, -1, -2)  # The usual bounds admit at least two.


def filled(problem: Problem, name: str, values: Any) -> Problem:
    """Return the problem with other values of the data variable ``name``."""
    return problem_for(problem.model, {**problem.data, name: values}, problem.stan_seed)


def refusal(problem: Problem) -> str:
    """Return why Stan refuses the data, or nothing if it accepts them."""
    try:
        Probe(problem, Settings())
    except RuntimeError as error:
        return str(error)
    return ""


def _accepted(problem: Problem, name: str, shape: tuple[int, ...]) -> list[float]:
    """Return up to two values that Stan accepts for every element."""
    values = (v for v in _VALUES if not refusal(filled(problem, name, np.full(shape, v))))
    return list(itertools.islice(values, 2))


def with_placeholders(problem: Problem, name: str) -> list[Problem]:
    """Return the problem several times, with different values of the absent variable ``name``."""
    if not refusal(problem):  # Stan does not ask for an empty array.
        return [problem]
    # Only Stan can evaluate the declared sizes, and it states them when it refuses a scalar.
    said = refusal(filled(problem, name, 0))
    found = re.search(rf"name={re.escape(name)};.*dims declared=\(([\d,]+)\)", said)
    if not found:
        raise RuntimeError(said or f"{name!r} is a scalar, not a series. Put it in data.")
    shape = tuple(int(size) for size in found[1].split(","))

    pair = _accepted(problem, name, shape)
    if len(pair) < 2:
        ones, zeros = (filled(problem, name, np.full(shape, value)) for value in (1, 0))
        raise RuntimeError(
            f"{refusal(ones) or refusal(zeros)}\nIf the fault is in the placeholder for {name!r}, "
            f"put any valid {name!r} in data."
        )
    # All constants agree on a difference or an sd, so a third placeholder alternates.
    alternating = filled(problem, name, np.where(np.indices(shape).sum(axis=0) % 2, *pair))
    constants = [filled(problem, name, np.full(shape, value)) for value in pair]
    return constants if refusal(alternating) else [*constants, alternating]


def reordered(problem: Problem, name: str) -> list[Problem]:
    """Return the problem with the same values of ``name`` in two orders.

    Where its constraints allow, a third differs from the first in every element.
    """
    given: NDArray[Any] = np.array(problem.data[name])
    pair = _accepted(problem, name, given.shape)
    if len(pair) == 2:
        pattern = np.random.default_rng(0).permutation(given.size).reshape(given.shape) % 2
        patterns = pattern, np.roll(pattern, 1), 1 - pattern
        problems = [filled(problem, name, np.where(p, *pair)) for p in patterns]
        if not any(map(refusal, problems)):
            return problems
    rolled = (filled(problem, name, np.roll(given, 1, axis)) for axis in range(given.ndim))
    return [problem, *itertools.islice((p for p in rolled if not refusal(p)), 1)]
