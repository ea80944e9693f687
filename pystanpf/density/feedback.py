"""Finds the arguments through which a model reads earlier observations.

A leverage or autoregressive model passes `y` to `particle_loglik` a second time. A simulation must
put its own draws there. Such an argument is found by experiment: it equals the call's observations,
whatever values those are given.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pystanpf.density.placeholders import reordered
from pystanpf.density.probe import Probe, unconstrain
from pystanpf.density.problem import Problem
from pystanpf.program.settings import Settings

Call = Mapping[str, Any]


def find_feedback(
    problem: Problem, at: Mapping[str, Any], observed: str, caller: str = "simulate"
) -> list[tuple[int, int]]:
    """Return the number of each call and of each of its own arguments that is its `y` again.

    Raises:
        ValueError: An argument is some other series that is made from the observations.
    """

    def calls_of(problem: Problem) -> list[Call]:
        return list(Probe(problem, Settings()).arguments(unconstrain(problem, at)))

    calls = calls_of(problem)
    series = [
        (c, k)
        for c, call in enumerate(calls)
        for k, values in enumerate(call["arguments"])
        if call["y"] and len(values) >= max(2, call["y_shape"][0] // 2)
    ]
    found = set()
    for name in _sources(problem, calls, observed) if series else ():
        try:
            runs = [calls_of(other) for other in reordered(problem, name)]
        except (RuntimeError, ValueError):  # The program needs something like the given values.
            runs = [calls]
        comparable = len(runs) > 1 and all(_sizes(run) == _sizes(calls) for run in runs)
        if comparable and all(
            _same(a["y"], b["y"]) for run in runs for a, b in zip(run, calls, strict=True)
        ):
            continue  # It only looks like the observations.
        for c, k in series:
            versions = [run[c] for run in runs] if comparable else []
            if all(_same(call["arguments"][k], call["y"]) for call in [calls[c], *versions]):
                found.add((c, k))
            elif versions and not _same(*(call["arguments"][k] for call in versions[:2])):
                raise ValueError(
                    f"Argument {k + 3} of particle_loglik is a series that is made from {name!r}, "
                    f"and {caller} cannot make it again from the simulated past. Pass the call's "
                    "observations themselves, and lag or transform them inside the model's "
                    "functions."
                )
    return sorted(found)


def _sources(problem: Problem, calls: list[Call], observed: str) -> Iterator[str]:
    """Yield the data variables that may hold the observations."""
    for name, value in problem.data.items():
        array = np.array(value)
        if array.ndim == 0 or array.size < 2 or array.dtype == object:
            continue
        holds = (
            np.isin(np.nan_to_num(c["y"]), np.nan_to_num(array)).all() for c in calls if c["y"]
        )
        if name == observed or any(holds):
            yield name


def _sizes(calls: list[Call]) -> list[list[int]]:
    return [[len(call["y"]), *map(len, call["arguments"])] for call in calls]


def _same(a: list[float], b: list[float]) -> bool:
    """Equal to rounding, since a sum depends on the order of its terms."""
    return len(a) == len(b) and bool(np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True))
