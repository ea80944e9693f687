"""`simulate`: states and observations from any model, at a point, from a fit or from the prior.

The program's density runs once for each draw, with each call of `particle_loglik` simulating a
series in place of filtering one. So the model's functions get exactly the arguments that they get
in a fit, except that an argument which is `y` again follows the simulated series.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf import arviz_compat
from pystanpf.answers.axes import Axes, stacked, widths_of
from pystanpf.answers.call import Call
from pystanpf.answers.fits import Draws, Fit, is_fit
from pystanpf.answers.kinds import Kinds, kinds_of
from pystanpf.answers.prior_draws import prior_draws
from pystanpf.answers.runs import simulated
from pystanpf.density.feedback import find_feedback
from pystanpf.density.placeholders import refusal, with_placeholders
from pystanpf.density.probe import Probe, declared, problem_for, unconstrain
from pystanpf.density.problem import Array, Problem
from pystanpf.density.questions import Series, Task, describe, question, table_of
from pystanpf.program.arguments import whole
from pystanpf.program.built import Built
from pystanpf.program.data import prepare_data
from pystanpf.program.names import variables
from pystanpf.program.settings import Settings

# Stand in turn for the observations that are not yet simulated, which no model should read.
_BLANKS = (3, 0)


@dataclass(frozen=True)
class Simulation:
    """What `simulate` drew.

    Attributes:
        y: The observations. Time is the first axis, and a scalar has no other. With a fit or
            ``draws``, the axes chain and draw come before it. If the program calls
            `particle_loglik` several times, this is a list of such arrays, in the calls' order.
        states: The states, likewise.
        parameters: With a fit or ``draws``, each parameter's values by chain and draw.
    """

    y: NDArray[Any] | list[NDArray[Any]]
    states: NDArray[Any] | list[NDArray[Any]]
    parameters: dict[str, NDArray[Any]] = field(default_factory=dict)
    _groups: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def to_arviz(self) -> Any:
        """Return ArviZ's container, with the fit's labels, ready for ``arviz.plot_ppc``.

        The series are in ``posterior_predictive``, or ``prior_predictive`` if the parameters came
        from the prior. Any observations that were given are in ``observed_data``. Where one is
        missing, it is NaN in both groups, so that the two compare.

        Raises:
            ValueError: This is a single draw.
        """
        if not self._groups:
            raise ValueError("to_arviz needs several draws: pass simulate a fit, or draws=.")
        return arviz_compat.container(self._groups, {})


def simulate(
    model: Built,
    data: Any = None,
    at: Any = None,
    *,
    fit: Any = None,
    draws: int | None = None,
    seed: int | None = None,
    observed: str = "y",
    executor: Executor | None = None,
    max_seconds: float | None = None,
    show_progress: bool = True,
) -> Simulation:
    """Draw states and observations from a model that defines ``observation_rng(x, t, ...)``.

    ``simulate(model, data, at)`` draws one series at a point. ``simulate(model, fit)`` draws one
    for each draw of a fit, and ``simulate(model, data, draws=500)`` for each of 500 from the prior.
    Every series starts afresh from ``initial_rng``.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data. It needs neither ``pf`` nor the observations. With a fit of
            `sample`, only the variables to change.
        at: A value for every parameter.
        fit: A result of `sample` or of the model's own ``sample``. It may also stand in the place
            of ``data`` or of ``at``.
        draws: The number of series. For a fit, the default is all its draws.
        seed: Fixes the result, on any executor.
        observed: The data variable that holds the observations, if ``data`` leaves it out.
        executor: Runs the simulations. By default, this machine's cores do.
        max_seconds: Stop after this long, and return the draws so far.
        show_progress: Whether to report the time left on stderr.

    Returns:
        The series, as arrays. Its ``to_arviz`` labels them.

    Raises:
        ValueError: ``at`` or the fit does not suit the program, the prior is improper, the program
            needs the observations, or it reads them in a way that a simulation cannot supply.
        RuntimeError: Stan refuses the data, or the simulation fails. The message is Stan's.
    """
    call = Call.begin(seed, executor, max_seconds, show_progress)
    if fit is None and is_fit(data):
        fit, data = data, None
    elif fit is None and is_fit(at):
        fit, at = at, None
    if (fit is not None and at is not None) or (fit is None and at is None and draws is None):
        raise ValueError("Give either at, or a fit, or draws= alone to simulate from the prior.")
    stan_seed, noise_seed = map(int, np.random.SeedSequence(call.seed).generate_state(2))
    fitted = None if fit is None else Fit(model, fit)
    given = fitted.merged(data) if fitted else prepare_data(data)
    if fitted and fitted.data and observed not in prepare_data(data):
        given = _without_stale(fitted, given, observed)
    problems = [fitted.problem(given) if fitted else problem_for(model, given, stan_seed)]
    absent = observed not in given and observed in declared(model)["inputs"]
    if absent:
        problems = with_placeholders(problems[0], observed)
    problem, kinds = problems[0], kinds_of(model)
    kinds.require_observations("simulate")
    if not fitted and draws is None:
        return _single(_checked(problems, at, observed, noise_seed)[0], kinds)

    with call.evaluating(problem) as evaluator:
        if fitted:
            chosen = fitted.draws(problem, draws)
        else:
            count = whole("draws", draws, 1)
            if at is None:
                points = prior_draws(evaluator, count, call.rng)
            else:
                points = np.tile(unconstrain(problem, at), (count, 1))
            chosen = Draws(points[None], {"chain": np.arange(1), "draw": np.arange(count)})
        calls = describe(problem, chosen.flat[0])
        numbers = sum(series.steps * series.state_size + series.y.size for series in calls)
        chosen.check_size(numbers)
        central = np.abs(chosen.flat - np.median(chosen.flat, axis=0)).sum(axis=1).argmin()
        at = problem.as_variables(chosen.flat[central]) if at is None else at
        feedback = _checked(problems, at, observed, noise_seed)[1]
        rows = [question(Task.SIMULATE, last=s.steps, draws=1, size=s.state_size) for s in calls]
        unused = np.zeros((len(calls), max(series.state_size for series in calls)))
        tables = [table_of(rows, call.rng, unused) for _ in chosen.flat]
        x, y = simulated(evaluator, chosen, tables, feedback)
    axes = Axes(calls, kinds, fitted.groups if fitted else {})
    group = "posterior" if fitted or not np.ptp(chosen.flat, axis=0).any() else "prior"
    return _several(problem, chosen, calls, axes, x, y, group, absent)


def _without_stale(fitted: Fit, data: dict[str, Any], observed: str) -> dict[str, Any]:
    """Drop the fit's observations if the new data give the series another length."""
    said = refusal(fitted.problem(data))
    return {k: v for k, v in data.items() if k != observed or f"name={observed};" not in said}


def _checked(
    problems: list[Problem], at: Mapping[str, Any], observed: str, seed: int
) -> tuple[list[dict[str, Any]], list[tuple[int, int]]]:
    """Simulate once, and make sure that nothing unknown is read. Also return the feedback."""
    feedback = find_feedback(problems[-1], at, observed)

    def run(problem: Problem, blank: float) -> list[dict[str, Any]]:
        point = unconstrain(problem, at)
        return Probe(problem, Settings()).simulate(point, seed, feedback, blank)

    def differs(problem: Problem, blank: float) -> bool:
        return json.dumps(run(problem, blank)) != json.dumps(calls)  # As text, since NaN != NaN.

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
    return calls, feedback


def _typed(values: Any, shape: tuple[int, ...], *, whole: bool) -> NDArray[Any]:
    array = np.reshape(np.asarray(values, float), shape)
    return array.astype(np.int64) if whole and np.isfinite(array).all() else array


def _state_shape(steps: int, size: int, kinds: Kinds) -> tuple[int, ...]:
    return (steps,) if size == 1 and kinds.scalar_state else (steps, size)


def _single(calls: list[dict[str, Any]], kinds: Kinds) -> Simulation:
    y = [_typed(call["y"], call["y_shape"], whole=kinds.whole_y) for call in calls]
    shapes = [_state_shape(call["y_shape"][0], call["state_size"], kinds) for call in calls]
    states = [
        _typed(call["states"], shape, whole=kinds.whole_state)
        for call, shape in zip(calls, shapes, strict=True)
    ]
    return Simulation(y[0], states[0]) if len(calls) == 1 else Simulation(y, states)


def _several(
    problem: Problem,
    chosen: Draws,
    calls: list[Series],
    axes: Axes,
    x: list[list[Array]],
    y: list[list[Array]],
    group: str,
    absent: bool,
) -> Simulation:
    import xarray

    kinds, steps = kinds_of(problem.model), len(axes.time.labels)
    sizes, widths = [series.state_size for series in calls], widths_of(calls)
    paths, drawn = (chosen.by_chain(stacked(*each, steps)) for each in ((x, sizes), (y, widths)))
    leading = paths.shape[:2]
    states, series = [], []
    for k, call in enumerate(calls):
        shape = _state_shape(call.steps, sizes[k], kinds)
        own = paths[:, :, k, : call.steps, : sizes[k]], drawn[:, :, k, : call.steps, : widths[k]]
        states.append(_typed(own[0], (*leading, *shape), whole=kinds.whole_state))
        series.append(_typed(own[1], (*leading, *call.y.shape), whole=kinds.whole_y))
    values = np.array(
        [[problem.constrain(p) for p in row] for row in chosen.points[:, : leading[1]]]
    )
    parameters = variables(problem.names(), values)

    groups = {}
    if not absent:
        data = stacked([[call.y.ravel() for call in calls]], widths, steps)[0]
        missing = np.isnan(data) | (kinds.whole_y & (data < 0) & ~(drawn < 0).any(axis=(0, 1)))
        drawn, data = np.where(missing, np.nan, drawn), np.where(missing, np.nan, data)
        groups["observed_data"] = {axes.observed: axes.observations(data, axes.time, {})}
    labels = chosen.labels(leading[1])
    groups[f"{group}_predictive"] = {axes.observed: axes.observations(drawn, axes.time, labels)}
    datasets = {name: xarray.Dataset(arrays) for name, arrays in groups.items()}
    datasets[group] = xarray.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{k}" for k in range(array.ndim - 2))), array)
            for name, array in parameters.items()
        },
        labels,
    )
    if len(calls) == 1:
        return Simulation(series[0], states[0], parameters, datasets)
    return Simulation(series, states, parameters, datasets)
