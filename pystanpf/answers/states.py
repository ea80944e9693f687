"""`states`: draws of the hidden state, one for each draw of the parameters.

Each comes from a run of its own. A draw from one run is biased by about the variance that the
nearby steps add to the log-likelihood, so the filter is chosen to make that small.
"""

from __future__ import annotations

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from pystanpf.answers.axes import Axes, stacked
from pystanpf.answers.call import Call
from pystanpf.answers.fits import Draws, Fit
from pystanpf.answers.kinds import kinds_of
from pystanpf.answers.runs import Chooser, final_noise, label, local_noise, run, too_noisy
from pystanpf.density.problem import Array
from pystanpf.density.questions import Series, Task, table_of
from pystanpf.filters import cost
from pystanpf.program.built import Built
from pystanpf.program.data import Data
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.monitor import Stopped

if TYPE_CHECKING:
    import xarray

DRAWS = 1000
NOISE, LEAST_NOISE = 0.08, 0.01  # The second is for a series on which it costs little.
LITTLE = 3  # Times the cost of the cheapest run.
RETRIES, MORE_PARTICLES = 3, 4  # For a draw at which every particle died.
_TASKS = {"smoothed": Task.SMOOTHED, "filtered": Task.FILTERED}


def states(
    model: Built,
    fit: Any,
    *,
    data: Data = None,
    kind: str = "smoothed",
    draws: int = DRAWS,
    seed: int | None = None,
    executor: Executor | None = None,
    max_seconds: float | None = None,
    show_progress: bool = True,
) -> xarray.Dataset:
    """Draw the hidden state at every step, with the uncertainty of the parameters.

    Args:
        model: The model that made the fit. It needs no generated quantities.
        fit: A result of `sample`, as it is or reloaded, or of the model's own ``sample``.
        data: Variables that replace the fit's own. A fit of cmdstanpy's needs all the data.
        kind: ``"smoothed"`` draws whole paths, given all the observations. ``"filtered"`` draws
            each step apart, given the observations up to it. The parameters are the fit's either
            way.
        draws: How many of the fit's draws to use, over all chains. They are evenly spaced, and
            keep their labels, so the result lines up with the posterior in xarray.
        seed: Fixes the result, on any executor.
        executor: Runs the filters. By default, this machine's cores do.
        max_seconds: Stop after this long, and return the draws so far.
        show_progress: Whether to report the stage and the time left on stderr.

    Returns:
        A Dataset with ``x`` by ``chain``, ``draw`` and ``time``. Several series add the axis
        ``series`` before time, and short ones end in NaN. A vector state adds ``state`` after it.
        An axis that the fit has labelled keeps its name and its labels.

    Raises:
        ValueError: The fit is from another program, or does not suit the data.
        RuntimeError: At some draw, no filter can explain the data.
        TimeoutError: ``max_seconds`` passed before there was a draw.
    """
    import xarray

    call = Call.begin(seed, executor, max_seconds, show_progress)
    if kind not in _TASKS:
        raise ValueError(f"kind is {kind!r}, but must be 'smoothed' or 'filtered'.")
    fitted = Fit(model, fit)
    problem, chosen, calls = fitted.with_data(data, draws)
    axes = Axes(calls, kinds_of(model), fitted.groups)
    sizes, steps = [series.state_size for series in calls], len(axes.time.labels)
    chosen.check_size(len(calls) * steps * max(sizes))
    with call.evaluating(problem) as evaluator:
        paths = draw_states(evaluator, calls, chosen, _TASKS[kind], call.rng)
    x = chosen.by_chain(stacked(paths, sizes, steps))
    return xarray.Dataset(
        {"x": axes.states(x, axes.time, chosen.labels(x.shape[1]))},
        attrs={"kind": kind, "seed": call.seed},
    )


def draw_states(
    evaluator: Evaluator, calls: list[Series], draws: Draws, task: Task, rng: np.random.Generator
) -> list[list[Array]]:
    """Return flat states by draw and series, for the first draws if the time runs out."""
    chooser, points = Chooser(evaluator, calls, draws.typical, rng), draws.flat
    noise = final_noise if task == Task.LAST else local_noise
    how: dict[str, Any] = {"noise": noise, "filtering": task == Task.FILTERED}
    filters = chooser.choose(draws.typical, NOISE, **how)
    overhead = cost.CALL / max(sum(series.steps for series in calls), 1)
    most = [LITTLE * (chooser.cheapest(s)[0].price(s) + overhead) for s in calls]
    filters = chooser.choose(draws.typical, LEAST_NOISE, most=most, after=filters, **how)
    evaluator.progress.warn(too_noisy(filters, NOISE, "the states"))
    filters = chooser.meeting_rare_events(filters, draws.typical)

    found: dict[tuple[int, int], Array] = {}
    left = list(range(len(points)))
    for _ in range(1 + RETRIES):
        rows = chooser.rows(filters, task)
        with evaluator.progress.stage("Drawing states", "sampling", len(left), label(filters)):
            tables = [table_of(rows, rng) for _ in left]
            replies = run(evaluator, points[left], tables, partial=True)
        for i, reply in zip(left, replies, strict=False):
            alive = ((k, a) for k, a in enumerate(reply.answers) if a.loglik > -np.inf)
            for k, answer in alive:
                found.setdefault((i, k), answer.x)
        left = [i for i in left if any((i, k) not in found for k in range(len(calls)))]
        if not left or evaluator.workers.budget.cut:
            break
        filters = [each.times(MORE_PARTICLES) for each in filters]
    else:
        failure = max((reply.failure for reply in replies), key=bool)
        raise RuntimeError(f"No filter can explain the data at {len(left)} of the draws. {failure}")
    count = min(left, default=len(points))
    if count < len(draws.points):
        raise Stopped
    return [[found[i, k] for k in range(len(calls))] for i in range(count)]
