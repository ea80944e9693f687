"""`simulate`: states and observations from any model, at given parameters.

The program's density runs once, with each call of `particle_loglik` simulating a series in place
of filtering one. So the model's functions get exactly the arguments that they get in a fit.
"""

import functools
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.compiler import mir
from pystanpf.compiler.interface import Interface, find_interfaces
from pystanpf.data import Data, prepare_data
from pystanpf.inference.sampling import resolve_seed
from pystanpf.inference.target import Problem
from pystanpf.model import Model, mir_of
from pystanpf.probe import Probe, declared, problem_for, unconstrain
from pystanpf.settings import Settings

_PLACEHOLDERS = (1, 0, 2, 0.5, 0.25, -1, -2)  # The usual bounds admit at least two.


@dataclass(frozen=True)
class Simulation:
    """What `simulate` drew. Time is an array's first axis, and a scalar has no other.

    If the program calls `particle_loglik` several times, each field is a list of such arrays, in
    the order of the calls.
    """

    y: NDArray[Any] | list[NDArray[Any]]
    states: NDArray[Any] | list[NDArray[Any]]


def simulate(
    model: Model,
    data: Data,
    at: Mapping[str, Any],
    *,
    seed: int | None = None,
    observed: str = "y",
) -> Simulation:
    """Draw states and observations from a model that defines ``observation_rng(x, t, ...)``.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data. It needs neither ``pf`` nor the observations.
        at: A value for every parameter.
        seed: Fixes the result.
        observed: The data variable that holds the observations, if ``data`` leaves it out.

    Raises:
        ValueError: ``at`` does not suit the program, or the program needs the observations.
        RuntimeError: Stan refuses the data, or the simulation fails. The message is Stan's.
    """
    stan_seed, noise_seed = map(int, np.random.SeedSequence(resolve_seed(seed)).generate_state(2))
    data = prepare_data(data)

    def run(problem: Problem) -> list[dict[str, Any]]:
        point = unconstrain(problem, at)
        return Probe(problem, Settings()).simulate(point, noise_seed)

    problem = problem_for(model, data, stan_seed)
    if observed in data or observed not in declared(model)["inputs"]:
        calls = run(problem)
    else:
        # The runs agree only if the placeholders' values are of no account.
        calls, *others = map(run, _with_placeholders(problem, observed))
        if any(repr(other) != repr(calls) for other in others):  # As text, since NaN != NaN.
            raise ValueError(
                f"The program uses the values of {observed!r} outside the filter, so the "
                f"simulation depends on them. Put {observed!r} in data."
            )

    interfaces = _interfaces(model)
    y = [_observations(call, interfaces) for call in calls]
    states = [_states(call, interfaces) for call in calls]
    return Simulation(y[0], states[0]) if len(calls) == 1 else Simulation(y, states)


def _with_placeholders(problem: Problem, name: str) -> list[Problem]:
    """Return the problem several times, with different values of the data variable ``name``."""

    def filled(values: Any) -> Problem:
        return problem_for(problem.model, {**problem.data, name: values}, problem.stan_seed)

    if not _refusal(problem):  # Stan does not ask for an empty array.
        return [problem]
    # Only Stan can evaluate the declared sizes, and it states them when it refuses a scalar.
    refusal = _refusal(filled(0))
    found = re.search(rf"name={re.escape(name)};.*dims declared=\(([\d,]+)\)", refusal)
    if not found:
        raise RuntimeError(refusal or f"{name!r} is a scalar, not a series. Put it in data.")
    shape = [int(size) for size in found[1].split(",")]

    accepted = (value for value in _PLACEHOLDERS if not _refusal(filled(np.full(shape, value))))
    pair = list(itertools.islice(accepted, 2))
    if len(pair) < 2:
        refusal = _refusal(filled(np.ones(shape))) or _refusal(filled(np.zeros(shape)))
        raise RuntimeError(
            f"{refusal}\nIf the fault is in the placeholder for {name!r}, put any valid {name!r} "
            "in data."
        )
    # All constants agree on a difference or an sd, so a third placeholder alternates.
    alternating = filled(np.where(np.indices(shape).sum(axis=0) % 2, *pair))
    constants = [filled(np.full(shape, value)) for value in pair]
    return constants if _refusal(alternating) else [*constants, alternating]


def _refusal(problem: Problem) -> str:
    """Return why Stan refuses the data, or nothing if it accepts them."""
    try:
        Probe(problem, Settings())
    except RuntimeError as error:
        return str(error)
    return ""


@functools.lru_cache(maxsize=16)
def _interfaces(model: Model) -> list[Interface]:
    """Return the types of the program's state-space models. Usually it has one."""
    return find_interfaces(mir.parse(mir_of(model)))


def _observations(call: Mapping[str, Any], interfaces: list[Interface]) -> NDArray[Any]:
    whole = all(interface.arguments[0].type.kind == "int" for interface in interfaces)
    return np.array(call["y"], np.int64 if whole else float).reshape(call["y_shape"])


def _states(call: Mapping[str, Any], interfaces: list[Interface]) -> NDArray[Any]:
    whole = all(interface.state.kind == "int" for interface in interfaces)
    scalar = call["state_size"] == 1 and any(not interface.state.rank for interface in interfaces)
    states = np.array(call["states"], np.int64 if whole else float)
    return states if scalar else states.reshape(-1, call["state_size"])
