"""The first look at a program: where it can be evaluated, and what its filters can do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density.blind_spots import blind_spots
from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import FilterCall, Target
from pystanpf.running.evaluator import Evaluator
from pystanpf.samplers.mixture import Mixture
from pystanpf.settings import Settings
from pystanpf.tuning.climb import ascend, width

CANDIDATES = 40  # Starting points that are tried.
STAN_SD = 1.2  # Of Stan's own initial values, which are uniform from -2 to 2.
PRIOR_SHARE = 0.7  # Of the first draws. The rest are like Stan's, and near the user's.
WIDEST_PRIOR = 2.0  # In an unconstrained sd. Beyond, a prior says little of where to look.
FLAT = 30.0  # The sd of a normal that gives an improper prior a mode.
NEAR_INITS = 0.2
LARGEST_TWISTED_STATE = 256  # As in stan/twist/twist.hpp.
# Tried in turn, until one gives a density somewhere.
FILTERS = (Settings.exact(64), Settings.exact(256, proposal="twisted"), Settings.exact(4096))


@dataclass(frozen=True)
class Survey:
    dispersed: Mixture  # Covers the prior, Stan's initial values and the user's.
    starts: list[Array]  # Points of some density: the user's, and then the others from the best.
    filter: Settings  # The one that found them.
    steps: int  # In all the calls of the filter together.
    state_size: int  # The largest.
    discrete: bool
    proposals: tuple[str, ...]  # Those that every call qualifies for.
    blind: tuple[str, ...]  # The parameters in which every gradient misses a path.
    blind_if_smooth: tuple[str, ...]  # Those in which a smooth filter's does.

    def blind_under(self, settings: Settings) -> tuple[str, ...]:
        return self.blind if settings.gradient == "score" else self.blind_if_smooth


def survey(
    evaluator: Evaluator, given: Sequence[Array], rng: np.random.Generator, *, search: bool = True
) -> Survey:
    """Without `search`, only the given points are tried."""
    problem = evaluator.problem
    if problem.size == 0:
        raise ValueError("the program has no parameters; use model.sample(fixed_param=True)")
    given = list({x.tobytes(): x for x in given}.values())
    with evaluator.progress.stage("Finding a start", "tuning", CANDIDATES):
        dispersed = _dispersed(problem, given, search)
        others = dispersed.draw(CANDIDATES - 2, rng)
        tried = [*dispersed.means[:2], *others] if search else []
        settings, starts = _finite_starts(evaluator, given, tried)
        calls = _calls(evaluator, settings, starts[0])

    state_size = max(call.state_size for call in calls)
    proposals = [p for p in calls[0].proposals if all(p in call.proposals for call in calls)]
    if state_size > LARGEST_TWISTED_STATE:
        proposals.remove("twisted")
    return Survey(
        dispersed=dispersed,
        starts=starts,
        filter=settings,
        steps=max(sum(len(call.ess) for call in calls), 1),
        state_size=state_size,
        discrete=any(call.discrete for call in calls),
        proposals=tuple(proposals),
        blind=tuple(blind_spots(problem.model)),
        blind_if_smooth=tuple(blind_spots(problem.model, "pathwise")),
    )


def _dispersed(problem: Problem, given: Sequence[Array], search: bool) -> Mixture:
    size = problem.size
    mode, sds = _prior(problem) if search else (np.zeros(size), np.full(size, STAN_SD))
    sds = np.array([sds, np.full(size, STAN_SD), *[np.full(size, NEAR_INITS)] * len(given)])
    shares = np.array([PRIOR_SHARE, *[(1 - PRIOR_SHARE) / (1 + len(given))] * (1 + len(given))])
    means = np.array([mode, np.zeros(size), *given])
    return Mixture(shares, means, sds[:, None] ** 2 * np.eye(size))


def _prior(problem: Problem) -> tuple[Array, Array]:
    """Return the mode and sds of the density without its filters, or Stan's where it has none."""
    target = Target(problem, Settings(), one_thread=True)

    def proper(x: Array) -> tuple[float, Array]:
        value, gradient = target.value_and_gradient(x)
        return value - float(x @ x) / (2 * FLAT**2), gradient - x / FLAT**2

    with target.without_filters():
        mode = ascend(proper, np.zeros(problem.size))[-1]
        sds = np.array([width(target, (mode, i)) for i in range(problem.size)])
    # A mode this far out is that of `proper` alone, or the neck of a hierarchical prior.
    lost = (np.abs(mode) > FLAT / 2) & (sds > WIDEST_PRIOR) | (sds < 1e-8)
    return np.where(lost, 0, mode), np.where(lost, STAN_SD, np.minimum(sds, WIDEST_PRIOR))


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
    where = "every starting point tried" if others else "the given parameter values"
    raise RuntimeError(
        f"Stan rejects {where}: {reason}\n"
        "If neither the data nor the model is at fault, give other parameter values: inits= for "
        "sample, or at= for diagnose."
    )


def _calls(evaluator: Evaluator, settings: Settings, x: Array) -> list[FilterCall]:
    """Return the program's calls of the filter, which must take their settings from the data."""
    [calls] = evaluator.map(Target.watch, settings, [x])
    if not calls:
        raise ValueError(
            "the program's density never calls particle_loglik; use model.sample for plain Stan"
        )
    [others] = evaluator.map(Target.watch, replace(settings, seed=settings.seed + 1), [x])
    for before, after in zip(calls, others, strict=False):
        if before.settings.seed == after.settings.seed or after.settings.resampling != "ordered":
            raise ValueError(
                "a call of particle_loglik does not take its settings from the data. "
                "Declare `vector[16] pf;` in the data block, and pass that to every call."
            )
    return calls
