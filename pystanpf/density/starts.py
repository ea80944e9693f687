"""Where the user asks to start: `inits` and `start_from`, as unconstrained points."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pystanpf.density.problem import Array, Problem
from pystanpf.program.data import prepare_data
from pystanpf.program.names import draws_of

Init = Mapping[str, Any] | float | str | os.PathLike[str]

MOST_EARLIER = 4000  # Draws of an earlier fit. More would not improve a mixture.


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
    given = prepare_data({name: init[name] for name in problem.parameters if name in init})
    try:
        stan_rng = problem.stan.new_rng(int(rng.integers(2**31)))
        if len(given) == len(problem.parameters):
            return np.asarray(problem.stan.param_unconstrain_json(json.dumps(given)))
        return np.asarray(problem.stan.param_initialize(stan_rng, json.dumps(given)))
    except RuntimeError as error:
        raise ValueError(f"Stan cannot use the parameter values {given}: {error}") from None


def chain_starts(
    problem: Problem, inits: Init | Sequence[Init] | None, chains: int, rng: np.random.Generator
) -> list[Array]:
    if inits is None:
        return []
    each: list[Any] = list(inits) if isinstance(inits, list | tuple) else [inits] * chains
    if len(each) != chains:
        raise ValueError(f"inits has {len(each)} entries, for {chains} chains")
    return [initial_values(problem, init, rng) for init in each]


def earlier_draws(problem: Problem, fit: Any) -> Array:
    """Return evenly spaced draws of an earlier fit, less any that are now out of bounds."""
    values = np.concatenate(draws_of(fit, problem.names(), "start_from"))
    points, refusal = [], "it has none"
    for row in values[:: max(len(values) // MOST_EARLIER, 1)]:
        try:
            points.append(problem.unconstrain(row))
        except RuntimeError as error:
            refusal = str(error)
    draws = np.reshape(points, (len(points), problem.size))
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(np.unique(draws, axis=0)) < 2:
        raise ValueError(f"start_from has too few draws that the program accepts: {refusal}")
    return draws
