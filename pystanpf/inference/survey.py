"""The first look at a program: where it can be evaluated, and what its filters can do."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pystanpf.inference.region import CLIMBS
from pystanpf.inference.target import Array, Problem
from pystanpf.settings import Settings

Init = Mapping[str, Any] | float | str | os.PathLike[str]


@dataclass(frozen=True)
class Survey:
    starts: list[Array]  # To climb from.
    scout: Settings  # A filter to climb with.
    discrete: bool
    proposals: tuple[str, ...]  # Those that every call of the filter qualifies for.


def initial_values(problem: Problem, init: Init, rng: np.random.Generator) -> Array:
    """Read one chain's `inits` as cmdstanpy does: values, a JSON file of them, or a radius."""
    if isinstance(init, Real):
        if not float(init) >= 0:
            raise ValueError(f"inits must not be negative, as it is a radius; got {init}")
        return rng.uniform(-float(init), float(init), problem.size)
    if isinstance(init, str | os.PathLike):
        init = json.loads(Path(init).read_text(encoding="utf-8"))
    if not isinstance(init, Mapping):
        raise TypeError(f"expected a mapping from parameters to values; got {init!r}")
    if not set(init) & set(problem.parameters):
        raise ValueError(f"{sorted(init)} names none of the parameters {problem.parameters}")
    try:
        if set(problem.parameters) <= set(init):
            return np.asarray(problem.stan.param_unconstrain_json(init))
        stan_rng = problem.stan.new_rng(int(rng.integers(2**31)))
        return np.asarray(problem.stan.param_initialize(stan_rng, init))
    except RuntimeError as error:
        raise ValueError(f"Stan cannot use the parameter values {dict(init)}: {error}") from None


def survey(problem: Problem, given: Sequence[Array], rng: np.random.Generator) -> Survey:
    if problem.size == 0:
        raise ValueError("the program has no parameters; use model.sample(fixed_param=True)")
    scout, starts = _finite_starts(problem, given, rng)

    calls = problem.watchable(scout).watch(starts[0])
    if not calls:
        raise ValueError(
            "the program's density never calls particle_loglik; use model.sample for plain Stan"
        )
    other = Settings.exact(scout.particles + 8, scout.seed + 1)
    for before, after in zip(calls, problem.watchable(other).watch(starts[0]), strict=False):
        if before.settings.seed == after.settings.seed or after.settings.resampling != "ordered":
            raise ValueError(
                "a call of particle_loglik does not take its settings from the data. "
                "Declare `vector[16] pf;` in the data block, and pass that to every call."
            )

    discrete = any(call.discrete for call in calls)
    proposals = tuple(p for p in calls[0].proposals if all(p in call.proposals for call in calls))
    if discrete:
        scout = Settings.exact(max(scout.particles, 256), scout.seed)
    if "optimal" in proposals:
        scout = replace(scout, proposal="optimal")
    return Survey(starts, scout, discrete, proposals)


def _finite_starts(
    problem: Problem, given: Sequence[Array], rng: np.random.Generator
) -> tuple[Settings, list[Array]]:
    """Return the given points, or else the best few of Stan's usual ones and a few others."""
    for scout in Settings(particles=128), Settings.exact(256, 1), Settings.exact(4096, 1):
        target = problem.target(scout)
        points = list(given) or [np.zeros(problem.size), *rng.uniform(-2, 2, (39, problem.size))]
        scored = [(value, x) for x in points if (value := target.value(x)) > -math.inf]
        if scored:
            best = sorted(scored, key=lambda entry: -entry[0])
            half = CLIMBS // 2
            others = best[half :: max((len(best) - half) // half, 1)][-half:]
            return scout, [x for _, x in best[:half] + others]
    where = "the given parameter values" if given else "every starting point tried"
    raise RuntimeError(
        f"Stan rejects {where}: {target.error or 'the log density is not finite'}\n"
        "If neither the data nor the model is at fault, give other parameter values: inits= for "
        "sample, or at= for diagnose."
    )
