"""The data before a forecast and during it.

The filter runs on the past, which is the fit's own unless newer observations are given. The
simulation runs on a second instance of the program, which has the user's changes. If the model
reads past the end of an array, that instance gets a longer series, by raising the integer that is
its length. Any array that this leaves short is padded, and is an error if the padding matters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pystanpf.answers.fits import Fit
from pystanpf.density.feedback import find_feedback
from pystanpf.density.placeholders import filled, refusal
from pystanpf.density.problem import Array, Problem
from pystanpf.density.questions import Reply, Series, Task, ask, describe, question, table_of
from pystanpf.density.resizing import Resized, corner, resized
from pystanpf.density.target import ProgramError, Target
from pystanpf.program.settings import Settings

TRIALS = 4  # Simulations from each typical draw, to see what the model reads.
_TRIAL = Settings.exact(256, proposal="bootstrap")


class NotExtended(ValueError):
    """The model reads data that end before the forecast does."""


@dataclass(frozen=True)
class Past:
    problem: Problem
    calls: list[Series]  # Less any placeholders at their ends.


@dataclass(frozen=True)
class Future:
    problem: Problem
    rows: Array  # Each call's question.
    feedback: list[tuple[int, int]]


def pasts(fit: Fit, merged: dict[str, Any], x: Array, steps: int) -> list[Past]:
    """Return what the data may mean as a past. A second serves if the first has no future."""
    own = fit.problem(fit.data) if fit.data else None
    if own:
        known = Past(own, describe(own, x))
        changed = [name for name in fit.data if not _same(fit.data[name], merged[name])]
        if not any(_holds_observations(own, name, x) for name in changed):
            return [known]
    newer = resized(fit.problem(merged), fit.data)
    calls = describe(newer.problem, x)
    for name, shape in newer.given.items():
        if name in newer.padded or _holds_observations(newer.problem, name, x, merged[name]):
            raise ValueError(
                f"{name} has the shape {shape}, but with these data the program declares "
                f"{newer.shape(name)}. Give the sizes that go with it too."
            )
    given = Past(newer.problem, calls)
    if not own:
        if all(series.steps > steps and _missing(series.y[-steps:]) for series in calls):
            return [given, Past(newer.problem, [replace(s, y=s.y[:-steps]) for s in calls])]
        return [given]
    pairs = list(zip(known.calls, calls, strict=False))
    if len(known.calls) != len(calls) or not all(_same(a.y, b.y[: a.steps]) for a, b in pairs):
        return [given]
    if all(_missing(b.y[a.steps :], a.y) for a, b in pairs):
        return [known]
    return [given, known] if all(b.steps >= a.steps + steps for a, b in pairs) else [given]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) or np.asarray(a).dtype == object:
        return repr(a) == repr(b)
    return np.array_equal(a, b, equal_nan=True)


def _missing(y: Array, earlier: Array | None = None) -> bool:
    """A count is marked by -1, unless that is a value that the series takes."""
    ordinary = earlier is not None and bool(np.any((earlier < -1) | (earlier % 1 > 0)))
    return bool(np.all(np.isnan(y) | ((y == -1) & (not ordinary))))


def _holds_observations(problem: Problem, name: str, x: Array, uncut: Any = None) -> bool:
    """Tell by experiment. If the variable was `uncut`, missing values at its end do not count."""
    if isinstance(problem.data[name], dict):
        return False
    array, before = np.array(problem.data[name]), describe(problem, x)
    if array.ndim == 0 or array.dtype == object:
        return False
    if uncut is not None:
        rest = np.array(uncut, float)
        rest[corner(array.shape)] = np.nan
        if _missing(rest):
            return False
    others = (filled(problem, name, np.roll(array, 1, axis)) for axis in range(array.ndim))
    return any(_same(array, series.y) for series in before) or any(
        not _same_series(before, other, x) for other in others if not refusal(other)
    )


def _same_series(calls: list[Series], problem: Problem, x: Array) -> bool:
    try:
        others = describe(problem, x)
    except RuntimeError:
        return False
    return len(calls) == len(others) and all(
        _same(a.y, b.y) for a, b in zip(calls, others, strict=True)
    )


def find_future(
    past: Past, merged: dict[str, Any], points: Array, steps: int, *, observed: bool
) -> Future:
    """`points` are a few draws.

    Raises:
        NotExtended: The message names the variables.
    """
    ends = np.array([series.steps for series in past.calls])
    rows = np.array(
        [
            question(
                Task.SIMULATE,
                first=series.steps + 1,
                last=series.steps + steps,
                draws=observed,
                size=series.state_size,
            )
            for series in past.calls
        ]
    )
    trial, complaint = _Trial(past, rows, points), ""
    for version in _versions(past, merged, ends, steps):
        problem = version.problem
        if problem.names() != past.problem.names():
            complaint = complaint or "A parameter's size changes with the length of the series."
            continue
        try:
            calls = describe(problem, points[0])
            if len(calls) != len(ends):
                continue
            reaches = all(s.steps >= end + steps for s, end in zip(calls, ends, strict=True))
            if version.given and not reaches:
                continue
            at = problem.as_variables(points[0])
            feedback = find_feedback(problem, at, "", "forecast") if reaches else []
            usual = trial.run(problem, feedback)
        except ProgramError as error:
            if "range" not in str(error):
                raise
            complaint = str(error)
            continue
        _check_padding(version, trial, feedback, usual, steps)
        _check_past(past, problem, points[0])
        return Future(problem, rows, feedback)
    raise NotExtended(
        f"The data do not reach {steps} steps past the end, and no single integer among them is "
        "the length of the series. Pass data= with the series and their covariates that much "
        f"longer, and the new observations marked as missing. {complaint}"
    )


def _versions(past: Past, merged: dict[str, Any], ends: Array, steps: int) -> Iterator[Resized]:
    """Yield the data as given, and then with some integers that may be lengths raised."""
    lengths = [
        name
        for name, value in past.problem.data.items()
        if value in (int(ends.max()), ends.tolist()) and merged[name] == value
    ]
    choices = dict.fromkeys([(), tuple(lengths), *((name,) for name in lengths)])
    errors = []
    for names in choices:
        data = merged | {name: np.add(merged[name], steps).tolist() for name in names}
        try:
            problem = Problem(past.problem.model, data, past.problem.stan_seed)
            yield resized(problem, past.problem.data)
        except RuntimeError as error:
            errors.append(error)
    if len(errors) == len(choices):
        raise errors[0]


class _Trial:
    """A few simulations from roughly right states, which are the same in every run."""

    def __init__(self, past: Past, rows: Array, points: Array) -> None:
        rng, target = np.random.default_rng(0), Target(past.problem, _TRIAL, one_thread=True)
        last = [question(Task.LAST, _TRIAL, last=series.steps) for series in past.calls]
        self._items = []
        for x in points:
            states = np.ones((len(rows), max(series.state_size for series in past.calls)))
            for state, answer in zip(states, ask(target, x, table_of(last, rng))[0], strict=False):
                state[: len(answer.x)] = answer.x
            self._items += [(x, table_of(rows, rng, states)) for _ in range(TRIALS)]

    def run(self, problem: Problem, feedback: list[tuple[int, int]]) -> list[Reply]:
        target = Target(problem, _TRIAL, one_thread=True)
        return [ask(target, x, table, feedback) for x, table in self._items]


def _drawn(replies: list[Reply]) -> Array:
    return np.hstack([np.r_[a.loglik, a.x, a.y] for reply in replies for a in reply.answers] or [0])


def _check_padding(
    version: Resized, trial: _Trial, feedback: list[tuple[int, int]], usual: list[Reply], steps: int
) -> None:
    def matters(other: Problem) -> bool:
        try:
            return not _same(_drawn(trial.run(other, feedback)), _drawn(usual))
        except ProgramError:
            return True

    if read := [name for name in version.padded if any(map(matters, version.repadded(name)))]:
        needs = "; ".join(
            f"{name} has the shape {version.given[name]}, and needs {version.shape(name)}"
            for name in read
        )
        raise NotExtended(
            f"The model reads {' and '.join(read)} during the forecast, so give the values for "
            f"those {steps} steps, as in data={{{read[0]!r}: ...}}: {needs}."
        )


def _check_past(past: Past, problem: Problem, x: Array) -> None:
    """Longer data must leave the past as it was, once any change of scenario is undone."""
    calls = describe(problem, x)
    for name, old in past.problem.data.items():
        new = problem.data[name]
        if not isinstance(old, dict) and np.shape(old) != np.shape(new):
            longer = np.array(new, float)
            if np.less(longer.shape, np.shape(old)).any():
                continue
            longer[corner(np.shape(old))] = old
            old = longer.tolist()
        if not _same(old, new):
            undone = filled(problem, name, old)
            problem = undone if not refusal(undone) and _same_series(calls, undone, x) else problem

    rows = [question(Task.LIKELIHOOD, _TRIAL, last=series.steps) for series in past.calls]
    table = table_of(rows, np.random.default_rng(0))
    before, after = (
        np.hstack([a.terms for a in ask(Target(p, _TRIAL, one_thread=True), x, table).answers])
        for p in (past.problem, problem)
    )
    if before.shape != after.shape or not np.allclose(before, after, rtol=1e-7, atol=1e-7):
        raise ValueError(
            "Longer data change the model of the past, so the fit's parameters would not mean the "
            "same. The program computes something from a whole series, such as its mean or its "
            "length. Compute that in Python, and pass it as data."
        )
