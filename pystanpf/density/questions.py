"""Questions to each call of `particle_loglik`, which need no Stan code beyond the model's own.

The program's density runs once. Each call reads its own row of a table, and answers that in place
of its usual work. So the model's functions get exactly the arguments that they get in a fit.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import NO_FILTER, NotOurs, Target
from pystanpf.program.settings import CHOICES, Settings


class Task(enum.IntEnum):
    """The codes are those of stan/filter/questions.hpp."""

    SKIP = 0
    DESCRIBE = 1  # See `Series`.
    LIKELIHOOD = 2  # One run of a filter, for its terms. Each task up to LAST gives those too.
    PREDICT = 3  # y: `draws` of each observation from step `first` on, given those before it.
    FILTERED = 4  # x: a draw of each state, given the observations up to it.
    SMOOTHED = 5  # x: a draw of the path.
    LAST = 6  # x: a draw of the last state.
    SIMULATE = 7  # x, and y if `draws` is 1: the steps from `first` to `last`, after `state`.


def question(
    task: Task,
    settings: Settings | None = None,
    *,
    lagged: int = 0,
    first: int = 1,
    last: float = np.inf,
    draws: int = 0,
    size: int = 0,
) -> Array:
    """Return a row of the table, less its seed. A filter sees the observations up to `last`."""
    settings = settings or Settings()
    filter_ = settings.particles, 0, settings.vector[2], settings.tries or 1, lagged
    return np.array([task, *filter_, first, last, draws, size], float)


def table_of(rows: ArrayLike, rng: np.random.Generator, states: Array | None = None) -> Array:
    """Give each call's question a seed of its own, and the state that a simulation starts from."""
    table = np.array(rows, float)
    table[:, 2] = rng.integers(2**53, size=len(table))
    return table if states is None else np.hstack([table, states])


def size_of(table: Array) -> tuple[int, float]:
    """Return the most particles that a table asks for, and its particles times steps in all."""
    running = table[table[:, 0] != Task.SKIP]
    return int(table[:, 1].max()), float(running[:, 1] @ running[:, 7])


class Answer(NamedTuple):
    """The arrays are flat. After a failure `loglik` is -inf, and they hold the steps before it."""

    loglik: float
    terms: Array
    ess: Array
    x: Array
    y: Array


class Reply(NamedTuple):
    answers: list[Answer]  # By call. Some are missing if the program rejects the point.
    failure: str


def ask(target: Target, x: Array, table: Array, feedback: Iterable[tuple[int, int]] = ()) -> Reply:
    """`feedback` numbers the calls and arguments that follow the simulated observations."""
    numbers, failure = target.ask(x, table, feedback)
    answers, at = [], 0
    while at < len(numbers):
        loglik, *lengths = numbers[at : at + 5].tolist()
        ends = list(itertools.accumulate(map(int, lengths), initial=at + 5))
        answers.append(Answer(loglik, *(numbers[a:b] for a, b in itertools.pairwise(ends))))
        at = ends[-1]
    return Reply(answers, failure)


@dataclass(frozen=True)
class Series:
    """One call of the filter."""

    y: Array
    state_size: int
    discrete: bool
    proposals: tuple[str, ...]  # Those that it qualifies for.
    key: float  # Changes with any of its arguments.

    @property
    def steps(self) -> int:
        return len(self.y)


def describe(problem: Problem, x: Array) -> list[Series]:
    """Return the calls that the density makes at a point. No filter runs.

    Raises:
        RuntimeError: Stan rejects the point before any call, or `initial_rng` does.
    """
    target = Target(problem, Settings(), one_thread=True)
    answers, failure = ask(target, x, question(Task.DESCRIBE)[None])
    if failure and (not answers or any(answer.loglik for answer in answers)):
        raise RuntimeError(f"Stan rejects these parameter values: {failure}")
    if not answers:
        raise NotOurs(NO_FILTER)
    return [
        Series(
            y=answer.y.reshape(answer.terms.astype(int)),
            state_size=int(answer.x[0]),
            discrete=bool(answer.x[1]),
            proposals=tuple(CHOICES["proposal"][int(code) - 1] for code in answer.ess),
            key=answer.x[2],
        )
        for answer in answers
    ]
