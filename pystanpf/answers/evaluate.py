"""`evaluate`: each observation against its prediction from the earlier ones alone."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from pystanpf.answers.axes import Axes, stacked, widths_of
from pystanpf.answers.call import Call
from pystanpf.answers.fits import Fit
from pystanpf.answers.history import History, Step
from pystanpf.answers.kinds import kinds_of
from pystanpf.answers.prior_draws import require_proper
from pystanpf.density.problem import Array
from pystanpf.density.total import Total
from pystanpf.program.arguments import check_size, whole
from pystanpf.program.built import Built
from pystanpf.program.data import Data, digest
from pystanpf.running.budget import if_time_allows
from pystanpf.running.monitor import Stopped

if TYPE_CHECKING:
    import xarray

LEARNING = 5  # By default, one step in so many comes before the first that is scored.
REPLICATES, MANY_NUMBERS = 4, 2000  # Of each observation in a run, unless the data have more.
FIT_DRAWS, USUAL_POOL = 2000, 2000


def evaluate(
    model: Built,
    fit: Any,
    *,
    start: int | None = None,
    data: Data = None,
    seed: int | None = None,
    executor: Executor | None = None,
    max_seconds: float | None = None,
    show_progress: bool = True,
) -> xarray.Dataset:
    """Predict each observation from the earlier ones, with the parameters learnt from those alone.

    In a panel, each series' step t is predicted from all the series' earlier steps. `compare` ranks
    the results of several models, and `plot_residuals` shows the checks.

    Args:
        model: The model that made the fit. It needs no generated quantities.
        fit: A result of `sample`, as it is or reloaded, or of the model's own ``sample``.
        start: The first step to predict, counted from 1. By default the first fifth of the steps
            only teach. Step 1 is predicted from the prior, which must then be proper.
        data: Variables that replace the fit's own. A fit of cmdstanpy's needs all the data.
        seed: Fixes the result, on any executor.
        executor: Runs the filters. By default, this machine's cores do.
        max_seconds: Stop after this long. The work goes back from the last step, so the earliest
            are then left out.
        show_progress: Whether to report the stage and the time left on stderr.

    Returns:
        A Dataset by ``time``, and by ``series`` if there are several, with the fit's labels. A
        missing observation gives NaN. ``log_score`` is the log of the predictive density at the
        observation, and ``log_score_se`` is its Monte Carlo error. ``pit`` is the predictive
        chance of a smaller value, with ties broken at random, and is uniform if the model is
        right. ``mean`` and ``sd`` are the prediction's, and ``residual`` is the observation less
        the mean, in sds. A vector observation has those four by ``component``. They need
        ``observation_rng``; without it a warning shows the function to add. ``y`` holds the
        observations.

    Raises:
        ValueError: The fit is from another program, ``start`` is outside the series, or the
            program does not simply add its calls of the filter to the target.
        TimeoutError: ``max_seconds`` passed before any step was scored.
    """
    import xarray

    call = Call.begin(seed, executor, max_seconds, show_progress)
    fitted, kinds = Fit(model, fit), kinds_of(model)
    problem, draws, calls = fitted.with_data(data, FIT_DRAWS)
    last, widths = max(series.steps for series in calls), widths_of(calls)
    first = last // LEARNING + 1 if start is None else whole("start", start, 1)
    if first > last:
        raise ValueError(f"start is {first}, but the data have {last} steps.")
    slopes = Total(problem, draws.flat[0], len(calls)).slopes(draws.flat[0], -np.ones(len(calls)))
    if not np.allclose(slopes, 1, atol=1e-4):
        raise ValueError(
            "The program mixes or weighs its calls of particle_loglik, so their terms are not its "
            "predictions. evaluate needs each call added to the target as it is."
        )
    y = stacked([[series.y.ravel() for series in calls]], widths, last)[0]
    replicates = 0 if kinds.lacking else REPLICATES if y.size < MANY_NUMBERS else 1
    check_size(1, USUAL_POOL, y.size * (2 + replicates))

    rows = []
    with call.evaluating(problem) as evaluator:
        if kinds.lacking:
            evaluator.progress.warn([f"For the PIT and the residuals, {kinds.lacking}"])
        if first == 1:
            require_proper(evaluator, draws.typical, "Or use a later start=.", call.rng)
        history, doubtful = History(evaluator, calls, draws, replicates, call.rng), []
        with if_time_allows():
            for step in history.steps(first):
                rows.append(_scored(step, y[:, step.number - 1], kinds.whole_y, call.rng))
                doubtful += [] if step.reliable else [step.number]
        if not rows:
            raise Stopped
        if doubtful:
            evaluator.progress.warn(
                [
                    f"The parameters' posterior before step {doubtful[0]} was too hard to follow, "
                    f"so {len(doubtful)} scores may be off. Use start={doubtful[0] + 1}."
                ]
            )

    axes = Axes(calls, kinds, fitted.groups)
    time = axes.time.part(last - len(rows), last)
    columns = {name: np.stack([row[name] for row in rows[::-1]], axis=1) for name in rows[0]}
    arrays = {
        name: axes.by_step(values, time)
        if values.ndim == 2
        else axes.observations(values, time, {}, as_drawn=False)
        for name, values in columns.items()
    }
    attrs = {"start": last - len(rows) + 1, "time": time.name, "data": digest(y.tolist())}
    return xarray.Dataset(arrays, attrs={**attrs, "seed": call.seed})


def _scored(step: Step, y: Array, counts: bool, rng: np.random.Generator) -> dict[str, Array]:
    """`y` is by series and component, and so are the results, or else by series alone."""
    weights = step.weights / step.weights.sum(axis=(0, 1))
    with np.errstate(all="ignore"):
        score = logsumexp(np.log(weights) + step.terms, axis=(0, 1))
        changes = np.where(weights > 0, weights * np.expm1(step.terms - score), 0)
        error = np.sqrt((changes.sum(axis=1) ** 2).sum(axis=0))
    # A model marks a missing count by a negative one, and gives it a density of 1.
    marked = counts & (y < 0) & ~(step.drawn < 0).any(axis=(0, 1, 3))
    marked &= step.drawn.shape[3] > 0 or (np.abs(score) < 0.1 + 4 * error)[:, None]
    y = np.where(marked, math.nan, y)
    missing = np.isnan(y).all(axis=1)
    found = {"log_score": score, "log_score_se": error}
    found = {name: np.where(missing, math.nan, values) for name, values in found.items()}
    if not step.drawn.shape[3]:
        return {**found, "y": y}

    valid = np.isfinite(step.drawn) & (weights > 0)[..., None, None]
    drawn, shares = np.where(valid, step.drawn, 0), weights[..., None, None] * valid

    def average(values: Any) -> Array:
        return np.asarray((shares * values).sum(axis=(0, 1, 3)) / shares.sum(axis=(0, 1, 3)))

    with np.errstate(all="ignore"):
        mean = average(drawn)
        sd = np.sqrt(average((drawn - mean[:, None]) ** 2))
        # The observation takes a random place among the draws that equal it, and itself.
        own, u = average(shares) / shares.sum(axis=(0, 1, 3)), rng.random(y.shape)
        below, equal = average(drawn < y[:, None]), average(drawn == y[:, None])
        pit = (below + u * (equal + own)) / (1 + own)
        residual = np.where(y == mean, 0, (y - mean) / sd)
    checks = {"pit": pit, "residual": residual, "mean": mean, "sd": sd}
    return {**found, **{k: np.where(np.isnan(y), math.nan, v) for k, v in checks.items()}, "y": y}
