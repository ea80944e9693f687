"""`simulate`: states and observations from any model, at given parameters.

The program's density runs once, with each call of `particle_loglik` simulating a series in place
of filtering one. So the model's functions get exactly the arguments that they get in a fit.
"""

import functools
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.compiler import mir
from pystanpf.compiler.interface import Interface, find_interfaces
from pystanpf.data import Data, prepare_data
from pystanpf.inference.sampling import resolve_seed
from pystanpf.inference.target import Problem
from pystanpf.model import Model
from pystanpf.probe import Probe, declared, problem_for, unconstrain
from pystanpf.settings import Settings
from pystanpf.toolchain.program import run_stanc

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
        # Two runs agree only if the placeholders' values are of no account.
        calls, again = map(run, _with_placeholders(problem, observed))
        if repr(calls) != repr(again):  # By their text, since NaN is unequal to itself.
            raise ValueError(
                f"The program uses the values of {observed!r} outside the filter, so the "
                f"simulation depends on them. Put {observed!r} in data."
            )

    interfaces = _interfaces(model)
    y = [_observations(call, interfaces) for call in calls]
    states = [_states(call, interfaces) for call in calls]
    return Simulation(y[0], states[0]) if len(calls) == 1 else Simulation(y, states)


def _with_placeholders(problem: Problem, name: str) -> list[Problem]:
    """Return the problem twice, with different constants for the data variable ``name``."""
    errors = []

    def accepted(values: Any) -> Problem | None:
        candidate = problem_for(problem.model, {**problem.data, name: values}, problem.stan_seed)
        try:
            Probe(candidate, Settings())
        except RuntimeError as error:
            errors.append(str(error))
            return None
        return candidate

    # Only Stan can evaluate the declared sizes, and it states them when it refuses a scalar.
    shape = []
    if not accepted(0):
        found = re.search(rf"name={re.escape(name)};.*dims declared=\(([\d,]*)\)", errors[-1])
        if not found:
            raise RuntimeError(errors[-1])
        shape = [int(size) for size in re.findall(r"\d+", found[1])]

    errors.clear()
    tried: Iterator[Problem | None] = (accepted(np.full(shape, value)) for value in _PLACEHOLDERS)
    problems = list(itertools.islice(filter(None, tried), 2))
    if len(problems) < 2:
        raise RuntimeError(
            f"{errors[0]}\nIf the fault is in the placeholder for {name!r}, put any valid "
            f"{name!r} in data."
        )
    return problems


@functools.lru_cache(maxsize=16)
def _interfaces(model: Model) -> list[Interface]:
    """Return the types of the program's state-space models. Usually it has one."""
    output = run_stanc(model._stanc, model._program, allow_undefined=True)
    return find_interfaces(mir.parse(output.mir))


def _observations(call: Mapping[str, Any], interfaces: list[Interface]) -> NDArray[Any]:
    whole = all(interface.arguments[0].type.kind == "int" for interface in interfaces)
    return np.array(call["y"], np.int64 if whole else float).reshape(call["y_shape"])


def _states(call: Mapping[str, Any], interfaces: list[Interface]) -> NDArray[Any]:
    whole = all(interface.state.kind == "int" for interface in interfaces)
    scalar = call["state_size"] == 1 and any(not interface.state.rank for interface in interfaces)
    states = np.array(call["states"], np.int64 if whole else float)
    return states if scalar else states.reshape(-1, call["state_size"])
