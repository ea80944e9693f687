"""The first look at a program: where it can be evaluated, and what its filters can do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density import powers
from pystanpf.density.blind_spots import blind_spots
from pystanpf.density.problem import Array
from pystanpf.density.target import NO_FILTER, FilterCall, NotOurs, Target
from pystanpf.program.settings import Settings
from pystanpf.running.evaluator import Evaluator

LARGEST_TWISTED_STATE = 256  # As in stan/twist/twist.hpp.
# Tried in turn, until one gives a density somewhere.
FILTERS = (Settings.exact(64), Settings.exact(256, proposal="twisted"), Settings.exact(4096))


@dataclass(frozen=True)
class Survey:
    starts: list[Array]  # Points of some density: the user's, and then the others from the best.
    filter: Settings  # The one that found them.
    steps: int  # In all the calls of the filter together.
    state_size: int  # The largest.
    discrete: bool
    powered: bool  # Whether a call is raised to a power.
    proposals: tuple[str, ...]  # Those that every call qualifies for.
    blind: tuple[str, ...]  # The parameters in which every gradient misses a path.
    blind_if_smooth: tuple[str, ...]  # Those in which a smooth filter's does.
    floor: Settings | None = None  # The least filter that meets the model's rare events.

    def blind_under(self, settings: Settings) -> tuple[str, ...]:
        return self.blind if settings.gradient == "score" else self.blind_if_smooth


def survey(evaluator: Evaluator, given: Sequence[Array], others: Sequence[Array]) -> Survey:
    problem = evaluator.problem
    with evaluator.progress.stage("Finding a start", "tuning", len(given) + len(others)):
        settings, starts = _finite_starts(evaluator, given, others)
        calls = _calls(evaluator, settings, starts[0])

    state_size = max(call.state_size for call in calls)
    proposals = [p for p in calls[0].proposals if all(p in call.proposals for call in calls)]
    if state_size > LARGEST_TWISTED_STATE:
        proposals.remove("twisted")
    values = np.array([call.loglik for call in calls])
    return Survey(
        starts=starts,
        filter=settings,
        steps=max(sum(len(call.ess) for call in calls), 1),
        state_size=state_size,
        discrete=any(call.discrete for call in calls),
        powered=powers.has_powers(Target(problem, settings, one_thread=True), starts[0], values),
        proposals=tuple(proposals),
        blind=tuple(blind_spots(problem.model)),
        blind_if_smooth=tuple(blind_spots(problem.model, "pathwise")),
    )


def _finite_starts(
    evaluator: Evaluator, given: Sequence[Array], others: Sequence[Array]
) -> tuple[Settings, list[Array]]:
    points, reason = [*given, *others], ""
    for settings in FILTERS:
        values, reasons = zip(*evaluator.map(Target.value_and_error, settings, points), strict=True)
        order = sorted(range(len(points)), key=lambda i: (i >= len(given), -values[i]))
        if starts := [points[i] for i in order if values[i] > -math.inf]:
            return settings, starts
        reason = next(filter(None, reasons), "the log density is not finite")
    where = "every starting point tried" if len(others) else "the given parameter values"
    raise RuntimeError(
        f"Stan rejects {where}: {reason}\n"
        "If neither the data nor the model is at fault, give other parameter values: inits= for "
        "sample, or at= for diagnose."
    )


def _calls(evaluator: Evaluator, settings: Settings, x: Array) -> list[FilterCall]:
    """Return the program's calls of the filter, which must take their settings from the data."""
    [calls] = evaluator.watch(settings, [x])
    if not calls:
        raise NotOurs(NO_FILTER)
    [others] = evaluator.watch(replace(settings, seed=settings.seed + 1), [x])
    for before, after in zip(calls, others, strict=False):
        if before.settings.seed == after.settings.seed or after.settings.resampling != "ordered":
            raise NotOurs(
                "a call of particle_loglik does not take its settings from the data. "
                "Declare `vector[16] pf;` in the data block, and pass that to every call."
            )
    return calls
