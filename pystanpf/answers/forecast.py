"""`forecast`: each draw's last state, carried on by the model's own simulator."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from pystanpf.answers.axes import Axes, Axis, padded, stacked, widths_of
from pystanpf.answers.call import Call
from pystanpf.answers.fits import Fit
from pystanpf.answers.future import NotExtended, find_future, pasts
from pystanpf.answers.kinds import kinds_of
from pystanpf.answers.runs import simulated
from pystanpf.answers.states import DRAWS, draw_states
from pystanpf.density.questions import Task, table_of
from pystanpf.density.resizing import resized
from pystanpf.program.arguments import whole
from pystanpf.program.built import Built
from pystanpf.program.data import Data
from pystanpf.running.evaluator import Evaluator

if TYPE_CHECKING:
    import xarray


def forecast(
    model: Built,
    fit: Any,
    steps: int,
    *,
    data: Data = None,
    observations: bool = True,
    draws: int = DRAWS,
    seed: int | None = None,
    executor: Executor | None = None,
    max_seconds: float | None = None,
    show_progress: bool = True,
) -> xarray.Dataset:
    """Draw the states and observations that follow the data.

    Args:
        model: The model that made the fit. It needs no generated quantities.
        fit: A result of `sample`, as it is or reloaded, or of the model's own ``sample``.
        steps: How far to go past the end of each series.
        data: Variables that replace the fit's own. Give a covariate either for the new steps
            alone, or for the old and the new. A changed value is a scenario, which starts after
            the last observation. Newer observations, with the sizes that go with them, move the
            start to their end. A fit of cmdstanpy's needs all the data.
        observations: Whether to draw the observations, which needs ``observation_rng``.
        draws: How many of the fit's draws to use, as for `states`.
        seed: Fixes the result, on any executor.
        executor: Runs the filters. By default, this machine's cores do.
        max_seconds: Stop after this long, and return the draws so far.
        show_progress: Whether to report the stage and the time left on stderr.

    Returns:
        A Dataset with ``x`` and ``y`` by ``chain``, ``draw`` and ``time``, and with the other axes
        of `states`. A vector observation adds ``component``. The fit's dates or numbers go on at
        their own frequency. If the series differ in length, the axis is ``ahead``, from 1, and
        ``time`` is a coordinate by series. ``observed`` has the data, by ``past``.

    Raises:
        ValueError: The model reads a covariate that ends too soon, which the message names; it
            lacks ``observation_rng``; or the fit is from another program.
        RuntimeError: Stan refuses the data, or a simulation fails.
        TimeoutError: ``max_seconds`` passed before there was a draw.
    """
    import xarray

    call = Call.begin(seed, executor, max_seconds, show_progress)
    steps, fitted, kinds = whole("steps", steps, 1), Fit(model, fit), kinds_of(model)
    if observations:
        kinds.require_observations("forecast", " For the states alone, pass observations=False.")
    merged = fitted.merged(data)
    first = resized(fitted.problem(fitted.data or merged), {}).problem
    chosen = fitted.draws(first, draws)
    options = pasts(fitted, merged, chosen.flat[0], steps)
    for past in options:
        sizes, widths = [series.state_size for series in past.calls], widths_of(past.calls)
        chosen.check_size(len(sizes) * steps * (max(sizes) + max(widths)))
        if past.problem.names() != first.names():
            raise ValueError("These data change the size of a parameter, so the fit cannot serve.")
        try:
            future = find_future(past, merged, chosen.typical, steps, observed=observations)
            break
        except NotExtended:
            if past is options[-1]:
                raise

    with call.evaluating(past.problem) as evaluator:
        call.budget.allot(1, 0.2)
        lasts = draw_states(evaluator, past.calls, chosen, Task.LAST, call.rng)
        call.budget.allot()
        tables = [table_of(future.rows, call.rng, padded(x, max(sizes), 0)) for x in lasts]
        ahead = Evaluator(future.problem, evaluator.workers)
        x, y = simulated(ahead, chosen, tables, future.feedback)

    axes = Axes(past.calls, kinds, fitted.groups)
    ends = [series.steps for series in past.calls]
    time = axes.time.part(ends[0], ends[0] + steps)
    coords = {}
    if len(set(ends)) > 1:
        times = np.array([axes.time.part(end, end + steps).labels for end in ends])
        coords[time.name] = (axes.series[0].name, "ahead"), times
        time = Axis.numbered("ahead", steps)
    paths = chosen.by_chain(stacked(x, sizes, steps))
    leading = chosen.labels(paths.shape[1])
    arrays = {"x": axes.states(paths, time, leading)}
    if observations:
        arrays["y"] = axes.observations(chosen.by_chain(stacked(y, widths, steps)), time, leading)
    seen = stacked([[series.y.ravel() for series in past.calls]], widths, max(ends))[0]
    seen[(seen == -1) & kinds.whole_y] = np.nan
    before = Axis("past", axes.time.labels, axes.time.attrs)
    arrays["observed"] = axes.observations(seen, before, {})
    return xarray.Dataset(arrays, coords, {"time": axes.time.name, "seed": call.seed})
