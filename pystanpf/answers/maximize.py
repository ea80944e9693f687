"""`maximize`: the maximum of the likelihood, with standard errors from its curvature."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from pystanpf.answers.ascent import Summit
from pystanpf.answers.call import Call
from pystanpf.answers.likelihood import Estimate, estimate
from pystanpf.answers.runs import Chooser, label
from pystanpf.answers.surface import Climber, Surface
from pystanpf.density.prior import Prior
from pystanpf.density.probe import problem_for
from pystanpf.density.problem import Array, Problem
from pystanpf.density.questions import describe
from pystanpf.density.starts import Init, initial_values
from pystanpf.density.subspace import Subspace, positions_of
from pystanpf.density.total import Total
from pystanpf.program.arguments import between
from pystanpf.program.built import Built
from pystanpf.program.data import Data, prepare_data
from pystanpf.program.names import variables
from pystanpf.running.budget import if_time_allows
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.monitor import Stopped

if TYPE_CHECKING:
    import xarray

FLAT = 0.02  # A curvature, in the cloud's own units, that cannot be told from none.
_STEP = 1e-4


def maximize(
    model: Built,
    data: Data,
    *,
    fixed: Mapping[str, Any] | None = None,
    inits: Init | Sequence[Init] | None = None,
    se: float = 0.1,
    seed: int | None = None,
    executor: Executor | None = None,
    max_seconds: float | None = None,
    show_progress: bool = True,
) -> xarray.Dataset:
    """Find the maximum likelihood estimate. It needs no gradient, so counts serve as well as reals.

    The prior only says where to start. That holds for a hierarchical prior too: each unit's
    parameters are then estimated freely, and those that appear in the prior alone are NaN.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data. It needs no ``pf``.
        fixed: Values to hold, by parameter or by element, as in ``{"phi": 0.9, "b[1]": 0}``.
            Elements count from 1, as in Stan.
        inits: Values of some or all parameters, or a list of such. They add to the search's starts.
        se: The Monte Carlo error to reach in ``loglik``.
        seed: Fixes the result, on any executor.
        executor: Runs the filters. By default, this machine's cores do.
        max_seconds: Stop after this long, and return the best point so far.
        show_progress: Whether to report the stage and the time left on stderr.

    Returns:
        A Dataset with each parameter under its own name, and its standard error as ``phi_se``, say.
        ``loglik`` is a fresh estimate at that point, and ``se`` is its Monte Carlo error. The
        Dataset serves as ``at`` or ``inits``. A standard error is 0 for a fixed parameter. It is
        infinite where the likelihood is flat, as on a ridge or at a bound; `profile` then gives an
        interval. ``attrs["converged"]`` is 1 if the climb came to rest.

    Raises:
        ValueError: ``fixed`` or ``inits`` does not suit the program, or over 60 parameters act on
            one series.
        RuntimeError: Stan refuses the data, or rejects every start.
        TimeoutError: ``max_seconds`` passed before there was a point.
    """
    import xarray

    call = Call.begin(seed, executor, max_seconds, show_progress)
    between("se", se, math.inf)
    problem = problem_for(model, prepare_data(data))
    held, starts = positions_of(problem, fixed), starts_of(problem, inits, call.rng)
    with call.evaluating(problem) as evaluator:
        call.budget.allot(1, 0.1)
        surface, summit = find_top(evaluator, held, starts, call.rng)
        call.budget.allot()
        found = Estimate(math.nan, math.nan, surface.filters, [])
        with if_time_allows():
            found = value_at(surface, summit, se, call.rng)

    values, errors = problem.constrain(surface.point(summit.mean)), standard_errors(surface, summit)
    values[np.isnan(errors)] = math.nan
    if summit.curvature is None:
        errors[errors != 0] = math.nan
    arrays: dict[str, Any] = {"loglik": found.value, "se": found.se}
    own = labelled(problem, values, {})
    arrays = {name + "_" * (name in own): value for name, value in arrays.items()}
    for name, (dims, error) in labelled(problem, errors, {}).items():
        arrays[f"{name}_se" + "_" * (f"{name}_se" in own)] = dims, error
    attrs = {"converged": int(summit.arrived), "filter": label(surface.filters), "seed": call.seed}
    result = xarray.Dataset({**own, **arrays}, attrs=attrs)
    return result.assign_coords({dim: np.arange(1, n + 1) for dim, n in result.sizes.items()})


def labelled(
    problem: Problem, values: Array, leading: Mapping[str, Any]
) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Split the last axis of `values` into the parameters, as xarray takes them."""
    return {
        name: ((*leading, *(f"{name}_dim_{k}" for k in range(array.ndim - len(leading)))), array)
        for name, array in variables(problem.names(), values).items()
    }


def starts_of(problem: Problem, inits: Any, rng: np.random.Generator) -> list[Array]:
    each = [] if inits is None else list(inits) if isinstance(inits, list | tuple) else [inits]
    for k, init in enumerate(each):
        if hasattr(init, "data_vars"):
            known = (name for name in problem.parameters if name in init)
            each[k] = {name: init[name].values for name in known if init[name].notnull().all()}
    return [initial_values(problem, init, rng) for init in each]


def find_top(
    evaluator: Evaluator, held: Mapping[int, float], starts: list[Array], rng: np.random.Generator
) -> tuple[Surface, Summit]:
    problem = evaluator.problem
    prior = Prior(problem)
    centre, sds = prior.mode_and_sds
    space = Subspace(problem, held, starts[0] if starts else centre)
    x = space.point((starts[0] if starts else centre)[space.free])
    calls = describe(problem, x)
    chooser = Chooser(evaluator, calls, x[None], rng)
    surface = Surface.of(chooser, Total(problem, x, len(calls)), space, x, sds)
    if not len(surface.moving):
        return surface, Summit(
            np.empty(0), np.empty((0, 0)), np.empty(0), np.empty((0, 0)), 0, True
        )
    climber = Climber(surface, rng)
    with if_time_allows():
        climber.from_prior(prior, starts)
        assert climber.summit is not None
        if not climber.summit.arrived:
            evaluator.progress.warn(
                [
                    "The climb did not come to rest, so the point may be short of the maximum. "
                    "The likelihood may have a long ridge, or no top. Pass the result as inits=."
                ]
            )
    if climber.summit is None:
        raise Stopped
    return surface, climber.summit


def value_at(surface: Surface, summit: Summit, se: float, rng: np.random.Generator) -> Estimate:
    x = surface.point(summit.mean)
    return estimate(surface.chooser, surface.total, x, se, rng, after=surface.filters)


def standard_errors(surface: Surface, summit: Summit) -> Array:
    """Return those of the constrained values, by the delta method. NaN marks one with no effect."""
    problem, size = surface.space.problem, len(summit.mean)
    centre = problem.constrain(surface.point(summit.mean))

    def slopes_along(ways: Array) -> Array:
        ends = [[surface.point(summit.mean + k * _STEP * way) for k in (1, -1)] for way in ways]
        changes = [problem.constrain(up) - problem.constrain(down) for up, down in ends]
        return np.reshape(changes, (len(ways), len(centre))) / (2 * _STEP)

    curvature = np.zeros((size, size)) if summit.curvature is None else summit.curvature
    found, axes = np.linalg.eigh(summit.root.T @ curvature @ summit.root)
    slopes, flat = slopes_along((summit.root @ axes).T), found < FLAT * found.max(initial=0)
    flat |= found <= 0
    variances = (slopes[~flat] ** 2 / found[~flat, None]).sum(axis=0)
    # A flat direction is only roughly known, so it must move a value by much to count.
    loose = (slopes[flat] ** 2).sum(axis=0) > 0.25 * variances + 1e-300
    errors = np.where(loose, np.inf, np.sqrt(variances))
    errors[(slopes == 0).all(axis=0) & _varies(problem, surface, summit)] = math.nan
    errors[list(surface.space.held)] = 0
    return errors


def _varies(problem: Problem, surface: Surface, summit: Summit) -> Any:
    """Mark the values that any free coordinate moves. A correlation's diagonal is no such value."""
    free = surface.point(summit.mean)[surface.space.free]
    moved = surface.space.point(free + 0.01 * np.cos(np.arange(len(free))))
    if np.isnan(moved).any():
        return False
    return problem.constrain(moved) != problem.constrain(surface.space.point(free))
