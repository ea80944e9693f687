"""`simulate`: states and observations from any model, at given parameters.

The program's density runs once, with each call of `particle_loglik` simulating a series in place
of filtering one. So the model's functions get exactly the arguments that they get in a fit, except
that an argument which is `y` again follows the simulated series.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.compiler import mir
from pystanpf.compiler.interface import Interface, find_interfaces
from pystanpf.density.feedback import find_feedback
from pystanpf.density.placeholders import with_placeholders
from pystanpf.density.probe import Probe, declared, problem_for, unconstrain
from pystanpf.density.problem import Problem
from pystanpf.program.arguments import resolve_seed
from pystanpf.program.built import Built, translation_of
from pystanpf.program.data import Data, prepare_data
from pystanpf.program.settings import Settings

# Stand in turn for the observations that are not yet simulated, which no model should read.
_BLANKS = (3, 0)


@dataclass(frozen=True)
class Simulation:
    """What `simulate` drew. Time is an array's first axis, and a scalar has no other.

    If the program calls `particle_loglik` several times, each field is a list of such arrays, in
    the order of the calls.
    """

    y: NDArray[Any] | list[NDArray[Any]]
    states: NDArray[Any] | list[NDArray[Any]]


def simulate(
    model: Built,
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
        ValueError: ``at`` does not suit the program, the program needs the observations, or
            it reads them in a way that a simulation cannot supply.
        RuntimeError: Stan refuses the data, or the simulation fails. The message is Stan's.
    """
    stan_seed, noise_seed = map(int, np.random.SeedSequence(resolve_seed(seed)).generate_state(2))
    data = prepare_data(data)

    problems = [problem_for(model, data, stan_seed)]
    if observed not in data and observed in declared(model)["inputs"]:
        problems = with_placeholders(problems[0], observed)
    feedback = find_feedback(problems[-1], at, observed)

    def run(problem: Problem, blank: float) -> list[dict[str, Any]]:
        point = unconstrain(problem, at)
        return Probe(problem, Settings()).simulate(point, noise_seed, feedback, blank)

    def differs(problem: Problem, blank: float) -> bool:
        return repr(run(problem, blank)) != repr(calls)  # As text, since NaN != NaN.

    calls = run(problems[0], _BLANKS[0])
    if feedback and differs(problems[0], _BLANKS[1]):
        raise ValueError(
            "At some step t the model's functions read the observation of that step or of a later "
            "one, which is not yet simulated. They may read only earlier ones, and the first."
        )
    if any(differs(other, _BLANKS[0]) for other in problems[1:]):
        raise ValueError(
            f"The program uses the values of {observed!r} outside the filter, or the first of them "
            f"before it is drawn, so the simulation depends on them. Put {observed!r} in data."
        )

    interfaces = _interfaces(model)
    y = [_observations(call, interfaces) for call in calls]
    states = [_states(call, interfaces) for call in calls]
    return Simulation(y[0], states[0]) if len(calls) == 1 else Simulation(y, states)


@functools.lru_cache(maxsize=16)
def _interfaces(model: Built) -> list[Interface]:
    """Return the types of the program's state-space models. Usually it has one."""
    return find_interfaces(mir.parse(translation_of(model).mir))


def _observations(call: Mapping[str, Any], interfaces: list[Interface]) -> NDArray[Any]:
    whole = all(interface.arguments[0].type.kind == "int" for interface in interfaces)
    return np.array(call["y"], np.int64 if whole else float).reshape(call["y_shape"])


def _states(call: Mapping[str, Any], interfaces: list[Interface]) -> NDArray[Any]:
    whole = all(interface.state.kind == "int" for interface in interfaces)
    scalar = call["state_size"] == 1 and any(not interface.state.rank for interface in interfaces)
    states = np.array(call["states"], np.int64 if whole else float)
    return states if scalar else states.reshape(-1, call["state_size"])
