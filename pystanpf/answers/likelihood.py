"""`loglik`: the log-likelihood at a point, to a stated precision.

A filter's estimate of the likelihood is unbiased, so runs are averaged on that scale. The spread of
a few runs shows the error only if their logarithms' sd is about 1 or less. So the particles rise
until it is, and the runs make up the rest.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from pystanpf.answers.axes import padded
from pystanpf.answers.call import Call
from pystanpf.answers.runs import Chooser, Filter, label, local_noise, run, too_noisy
from pystanpf.density.probe import problem_for, unconstrain
from pystanpf.density.problem import Array
from pystanpf.density.questions import Task, describe, question, table_of
from pystanpf.density.total import Total
from pystanpf.program.arguments import between
from pystanpf.program.built import Built
from pystanpf.program.data import Data, prepare_data
from pystanpf.running.budget import if_time_allows
from pystanpf.running.monitor import Stopped

if TYPE_CHECKING:
    import xarray

FEWEST_RUNS, USUAL_RUNS, MOST_RUNS = 12, 24, 20_000
NOISIEST = 0.8  # The variance of one run's logarithm, at which averaging is still sound.
LEAST_SE = 1e-3
# What a filter for the terms alone aims at, and may always cost.
TERMS_NOISE, TERMS_WORK = 0.2, 2e6


@dataclass(frozen=True)
class Estimate:
    value: float
    se: float
    filters: list[Filter]
    terms: list[Array]  # Of each series, by run and step.
    failure: str = ""


def loglik(
    model: Built,
    data: Data,
    at: Mapping[str, Any],
    *,
    se: float = 0.1,
    seed: int | None = None,
    executor: Executor | None = None,
    max_seconds: float | None = None,
    show_progress: bool = True,
) -> xarray.Dataset:
    """Estimate the log-likelihood at given parameter values, with all its constants.

    It chooses each series' filter, particles and number of runs by measurement. The prior is left
    out. Any data that the program scores outside the filter are counted.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data. It needs no ``pf``.
        at: A value for every parameter. The result of `maximize` will do.
        se: The standard error to reach, in nats. Half of it costs four times as much.
        seed: Fixes the result, on any executor.
        executor: Runs the filters. By default, this machine's cores do.
        max_seconds: Stop after this long, and return the estimate so far with its own error.
        show_progress: Whether to report the stage and the time left on stderr.

    Returns:
        A Dataset with ``loglik``, its Monte Carlo error ``se``, and ``terms`` and ``terms_se`` by
        ``series`` and ``step``. A term is the log density of an observation given the earlier
        ones. It is 0 for a missing one, and NaN past the end of a short series. If no particle
        can explain some observation, ``loglik`` is minus infinity, and a warning names the step.

    Raises:
        ValueError: ``at`` does not suit the program.
        RuntimeError: Stan refuses the data, or rejects the point before any filter runs.
        TimeoutError: ``max_seconds`` passed before there was an estimate.
    """
    import xarray

    call = Call.begin(seed, executor, max_seconds, show_progress)
    if between("se", se, math.inf) < LEAST_SE:
        raise ValueError(f"se is {se:g}, but the least is {LEAST_SE:g}.")
    problem = problem_for(model, prepare_data(data))
    x = unconstrain(problem, at)
    calls = describe(problem, x)
    with call.evaluating(problem) as evaluator:
        chooser = Chooser(evaluator, calls, x[None], call.rng)
        found = estimate(chooser, Total(problem, x, len(calls)), x, se, call.rng)
        if found.value == -math.inf:
            evaluator.progress.warn([f"The likelihood's estimate is zero. {found.failure}"])
        else:
            evaluator.progress.warn(too_noisy(found.filters, NOISIEST, "loglik and its se"))
        terms, errors = _terms(chooser, found, x, call.rng)
    dims = "series", "step"
    return xarray.Dataset(
        {"loglik": found.value, "se": found.se, "terms": (dims, terms), "terms_se": (dims, errors)},
        {dim: np.arange(1, size + 1) for dim, size in zip(dims, terms.shape, strict=True)},
        {"seed": call.seed, "filter": label(found.filters), "runs": max(map(len, found.terms))},
    )


def estimate(
    chooser: Chooser,
    total: Total,
    x: Array,
    se: float,
    rng: np.random.Generator,
    after: list[Filter] | None = None,
) -> Estimate:
    """The runs that choose the filters are set aside, since a calm few would flatter theirs."""
    calls, progress = chooser.calls, chooser.evaluator.progress
    wanted = min(USUAL_RUNS * se**2 / len(calls), NOISIEST)
    filters = chooser.choose(x[None], wanted, after=after)
    if after is None:
        filters = chooser.meeting_rare_events(filters, x[None])
    terms = [np.empty((0, series.steps)) for series in calls]
    more, found, grown = np.full(len(calls), FEWEST_RUNS), None, 0
    while more.any():
        with progress.stage("Estimating", "sampling", more.max(), label(filters)):
            fresh, failure = _runs(chooser, filters, x, more, rng)
        terms = [np.vstack(pair) for pair in zip(terms, fresh, strict=True)]
        counts = np.array(list(map(len, terms)))
        if counts.min() < 3:
            break
        values, variances = np.transpose([_average(each.sum(axis=1)) for each in terms])
        value = total(x, values)
        if value == -math.inf:
            return Estimate(value, math.nan, filters, terms, failure)
        variances = variances * total.slopes(x, values) ** 2
        found = Estimate(value, math.sqrt((variances / counts).sum()), filters, terms)
        if chooser.evaluator.workers.budget.cut:
            break
        loud = [
            v > 3 * NOISIEST >= 4 * f.variance / 3 for v, f in zip(variances, filters, strict=True)
        ]
        if any(loud) and (grown := grown + 1) <= 2:  # The pilot runs were calm by chance.
            filters = [
                f.times(3) if is_loud else f for f, is_loud in zip(filters, loud, strict=True)
            ]
            filters = [Filter(f.settings, f.lagged, min(f.variance, wanted)) for f in filters]
            terms = [
                each[:0] if is_loud else each for each, is_loud in zip(terms, loud, strict=True)
            ]
            more = FEWEST_RUNS * np.array(loud)
            continue
        if found.se <= se:
            break
        prices = np.array([1 + f.price(s) * s.steps for f, s in zip(filters, calls, strict=True)])
        needed = 1.1 * np.sqrt(variances / prices) * np.sqrt(variances * prices).sum() / se**2
        hopeless = [4 * NOISIEST < f.variance < math.inf for f in filters]
        limit = np.where(hopeless, FEWEST_RUNS, np.minimum(4 * counts, MOST_RUNS))
        more = (np.minimum(np.ceil(needed), limit) - counts).clip(min=0).astype(int)
    if found is None:
        raise Stopped
    return found


def _runs(
    chooser: Chooser, filters: list[Filter], x: Array, counts: Any, rng: np.random.Generator
) -> tuple[list[Array], str]:
    """Return each series' terms in so many runs, or as many as there was time for."""
    rows, skip = chooser.rows(filters, Task.LIKELIHOOD), question(Task.SKIP)
    tables = [
        table_of(np.where((k < counts)[:, None], rows, skip), rng) for k in range(max(counts))
    ]
    replies = run(chooser.evaluator, [x] * len(tables), tables, partial=True)
    terms = [
        padded([reply.answers[k].terms for reply in replies[:count]], series.steps, -np.inf)
        for k, (series, count) in enumerate(zip(chooser.calls, counts, strict=True))
    ]
    return terms, max((reply.failure for reply in replies), key=bool, default="")


def _average(logliks: Array) -> tuple[float, float]:
    """Return the log of the mean likelihood, and the relative variance of one run.

    A sample that lacks its rare large values understates that. Its logarithms still show it.
    """
    alive = logliks[np.isfinite(logliks)]
    if not len(alive):
        return -math.inf, 0.0
    mean = float(logsumexp(alive)) - math.log(len(logliks))
    spread = min(float(alive.var(ddof=1)), 25.0) if len(alive) > 1 else 0.0
    lognormal = math.expm1(spread) if spread < 1 else math.e * spread - 1
    return mean, max(float(np.exp(logliks - mean).var(ddof=1)), lognormal)


def _terms(
    chooser: Chooser, found: Estimate, x: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the terms and their errors. Those of a twisted filter have no meaning apart.

    So another filter gives them, and they share its error in the sum by their variances.
    """
    calls, runs = chooser.calls, list(found.terms)
    twisted = np.array([f.settings.proposal == "twisted" for f in found.filters])
    runs = [table[:0] if steered else table for table, steered in zip(runs, twisted, strict=True)]
    if twisted.any():
        with if_time_allows():
            most = [
                max(f.price(s) * len(terms) / FEWEST_RUNS / 2, TERMS_WORK / max(s.steps, 1))
                for f, s, terms in zip(found.filters, calls, found.terms, strict=True)
            ]
            filters = chooser.choose(
                x[None], TERMS_NOISE, noise=local_noise, filtering=True, most=most
            )
            with chooser.evaluator.progress.stage("Finding the terms", "sampling", FEWEST_RUNS):
                fresh = _runs(chooser, filters, x, FEWEST_RUNS * twisted, rng)[0]
            runs = [new if t else old for new, old, t in zip(fresh, runs, twisted, strict=True)]

    terms, errors = np.full((2, len(calls), max(series.steps for series in calls)), np.nan)
    for k, table in enumerate(runs):
        if len(table) < 2 or not table.size:
            continue
        with np.errstate(invalid="ignore"):
            sums = np.c_[np.zeros(len(table)), table.cumsum(axis=1)]
            levels = logsumexp(sums, axis=0) - math.log(len(table))
            own, shares = np.diff(levels), np.exp(sums - levels)
            variances = np.diff(shares).var(axis=0, ddof=1) / len(table)
            alive = np.where(np.isfinite(table), table, own)
            gap = _average(found.terms[k].sum(axis=1))[0] - levels[-1]
            spread = alive.var(axis=0) + 1e-300
        if twisted[k] and math.isfinite(gap):
            own = own + gap * spread / spread.sum()
        terms[k, : len(own)], errors[k, : len(own)] = own, np.sqrt(variances)
    return terms, errors
