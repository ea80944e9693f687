"""From a population to the draws that the user gets: every variable, and the statistics."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.population.members import Population
from pystanpf.population.outcome import Outcome
from pystanpf.program.settings import Settings
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.monitor import Stopped
from pystanpf.sources.chain import Draws
from pystanpf.sources.chains import FEWEST_KEPT

_EVENTS = ("diverging", "reached_max_treedepth")


@dataclass(frozen=True)
class Result:
    kept: Draws
    raw: Draws | None  # The source's, with their log weights, if they were weighed.
    warnings: list[str]


def generate(target: Target, draw: tuple[Array, int, bool]) -> tuple[Array, str]:
    """Return every variable of a draw, and why any is missing."""
    position, seed, weighed = draw
    return target.constrain(
        position, target.problem.stan.new_rng(seed), weighed=weighed
    ), target.error


def _has_derived(evaluator: Evaluator) -> bool:
    """Tell whether the program has transformed parameters or generated quantities."""
    return len(evaluator.problem.names(derived=True)) > len(evaluator.problem.names())


def seconds_to_generate(evaluator: Evaluator, exact: Settings, x: Array, *, weighed: bool) -> float:
    """Return the time that one draw's derived quantities take."""
    return evaluator.seconds(generate, exact, (x, 1, weighed)) if _has_derived(evaluator) else 0.0


def result_of(outcome: Outcome, rng: np.random.Generator, *, derived_late: bool) -> Result:
    """If `derived_late`, only the source's draws that were kept get derived quantities."""
    evaluator, run, bridged = outcome.evaluator, outcome.run, outcome.bridged
    if bridged is None:
        assert run is not None
        return Result(run.draws, None, _failures(outcome, run.draws.values, "", rng))
    members, raw, message = bridged.members, bridged.raw, ""
    if _has_derived(evaluator):
        members, values, message = _with_derived(outcome, members, rng)
    else:
        values = evaluator.problem.rows(members.points)

    length = raw.values.shape[1]
    stats = run.draws[:, :length].stats if run else {"lp": raw.values}
    shown = evaluator.problem.rows(raw.points) if derived_late or not run else run.draws.values
    if derived_late:
        chains, places = np.nonzero(
            members.seeds == np.take_along_axis(raw.seeds, members.ancestors, 1)
        )
        shown[chains, members.ancestors[chains, places]] = values[chains, places]
    log_weights = raw.log_weights - special.logsumexp(raw.log_weights) + math.log(raw.values.size)
    weighted = Draws(shown[:, :length], {**stats, "log_weight": log_weights})

    kept = {key: _resampled_stat(key, column, members.ancestors) for key, column in stats.items()}
    kept |= {"lp": members.values} if bridged.sweeps else {}
    result = Draws(values, {**kept, "raw_draw": members.ancestors})
    return Result(result, weighted, _failures(outcome, values, message, rng))


def _resampled_stat(key: str, raw: NDArray[Any], source: NDArray[np.intp]) -> NDArray[Any]:
    """Diagnostics of the transitions must read as they do on the chains themselves."""
    count = source.shape[1]
    if key == "energy":  # BFMI compares neighbours, and repeats would lower it.
        return raw[:, :count]
    if key not in _EVENTS:
        return np.take_along_axis(raw, source, axis=1)
    marked = np.zeros(source.shape, bool)
    for chain, rows in enumerate(source):  # Each event marks one draw, its own or the nearest free.
        events = np.searchsorted(rows, np.flatnonzero(raw[chain]))[:count]
        order = np.arange(len(events))
        spaced = np.maximum.accumulate(events - order).clip(max=count - len(events)) + order
        marked[chain, spaced] = True
    return marked


def _with_derived(
    outcome: Outcome, members: Population, rng: np.random.Generator
) -> tuple[Population, Array, str]:
    """Return the members that there was time for, their variables, and any complaint.

    Each runs under the seed of its own estimate, so the states are as exact as the parameters. In a
    panel each call had a filter of its own, and the states measure theirs.
    """
    evaluator = outcome.evaluator
    fresh = np.diff(members.seeds, prepend=-1) != 0
    places, chains = np.nonzero(fresh.T)  # By place, so that a lack of time cuts all chains alike.
    distinct = members[chains, places]
    stan_seeds = rng.integers(2**31, size=len(places)).tolist()
    draws = [
        (x, seed, not outcome.panel) for x, seed in zip(distinct.points, stan_seeds, strict=True)
    ]
    with evaluator.progress.stage("Generating quantities", "correction", len(draws)):
        results = evaluator.map(generate, outcome.exact, draws, distinct.seeds, partial=True)
    length = places[len(results)] if len(results) < len(places) else fresh.shape[1]
    if length < min(FEWEST_KEPT, fresh.shape[1]):
        raise Stopped
    numbers = np.zeros(fresh.shape, int)
    numbers[chains, places] = np.arange(len(places))
    rows, errors = zip(*results, strict=True)
    values = np.array(rows)[np.maximum.accumulate(numbers, axis=1)[:, :length]]
    return members[:, :length], values, max(errors, key=bool)


def _failures(outcome: Outcome, values: Array, message: str, rng: np.random.Generator) -> list[str]:
    """Report the draws whose generated quantities Stan rejected. It leaves the last one NaN."""
    problem = outcome.evaluator.problem
    if not _has_derived(outcome.evaluator) or not (failed := np.isnan(values[..., -1])).any():
        return []
    if outcome.bridged is None:  # The chains kept no message, so provoke one.
        target = Target(problem, outcome.exact)
        for x in np.resize(outcome.points[failed], (10, problem.size)):
            message = message or generate(target, (x, int(rng.integers(2**31)), False))[1]
    if not message:  # The program itself chose NaN.
        return []
    return [
        f"Stan rejected the generated quantities of {math.ceil(100 * failed.mean())}% of the "
        f"draws. Those are NaN, and the rest are no fair sample. {' '.join(message.split())}"
    ]
