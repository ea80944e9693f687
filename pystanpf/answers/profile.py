"""`profile`: the likelihood along one parameter, maximised over the others."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pystanpf.answers import ascent, smoothing
from pystanpf.answers.ascent import Summit
from pystanpf.answers.call import Call
from pystanpf.answers.maximize import find_top, labelled, starts_of, value_at
from pystanpf.answers.surface import Surface
from pystanpf.density.probe import problem_for
from pystanpf.density.problem import Array
from pystanpf.density.starts import Init
from pystanpf.density.subspace import Subspace, position_of, positions_of
from pystanpf.program.arguments import between
from pystanpf.program.built import Built
from pystanpf.program.data import Data, prepare_data
from pystanpf.program.names import as_in_stan
from pystanpf.running.budget import if_time_allows
from pystanpf.running.monitor import Stopped

if TYPE_CHECKING:
    import xarray

MOST_VALUES, MOST_A_SIDE = 200, 14
STRIDE = 0.5  # Between the default values, in the root of twice the fall: a standard error.
BEYOND = 1.0  # Nats past the interval's end, at which they stop.
FARTHEST = 12.0  # From the top, on the unconstrained scale of a bounded parameter.


@dataclass(frozen=True)
class _Point:
    value: float
    loglik: float
    se: float
    x: Array


def profile(
    model: Built,
    data: Data,
    parameter: str,
    values: ArrayLike | None = None,
    *,
    level: float = 0.95,
    fixed: Mapping[str, Any] | None = None,
    inits: Init | Sequence[Init] | None = None,
    se: float = 0.1,
    seed: int | None = None,
    executor: Executor | None = None,
    max_seconds: float | None = None,
    show_progress: bool = True,
) -> xarray.Dataset:
    """Find the profile likelihood of one scalar, and its confidence interval.

    The interval is read from a smooth curve through the points. It is widened for their Monte Carlo
    error, as in Ionides, Bretó, Park, Smith and King (2017). `plot_profile` draws the result.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data. It needs no ``pf``.
        parameter: A scalar such as ``"phi"``, or an element such as ``"b[1]"``, counted from 1.
        values: From 5 to 200 of its values. By default they go out from the maximum on each side,
            until they pass the end of the interval.
        level: The interval's confidence.
        fixed: Other values to hold, as for `maximize`.
        inits: As for `maximize`.
        se: The Monte Carlo error to reach at each value.
        seed: Fixes the result, on any executor.
        executor: Runs the filters. By default, this machine's cores do.
        max_seconds: Stop after this long, and use the values so far.
        show_progress: Whether to report the stage and the time left on stderr.

    Returns:
        A Dataset with ``loglik``, its ``se``, its ``smooth`` and the best value of each parameter,
        all by ``value``. ``interval`` holds the lower and the upper end, and ``estimate`` is the
        top of the curve. ``curve`` is the smooth on a fine ``grid``, and ``cutoff`` is its height
        at the ends. If the curve does not fall that far on one side, a warning says so. That end
        is then the parameter's bound, or NaN if it lies beyond the ``values`` that you gave.

    Raises:
        ValueError: An argument does not suit the program, or the parameter has no effect.
        RuntimeError: Stan refuses the data, or rejects nearly every value.
        TimeoutError: ``max_seconds`` passed before there were five points.
    """
    import xarray

    call = Call.begin(seed, executor, max_seconds, show_progress)
    level, se = between("level", level, 1), between("se", se, math.inf)
    problem = problem_for(model, prepare_data(data))
    position, held = position_of(problem, parameter), positions_of(problem, fixed)
    name, starts = as_in_stan(problem.names()[position]), starts_of(problem, inits, call.rng)
    if position in held:
        raise ValueError(f"{name} is in fixed, so it has no profile.")
    grid = None if values is None else _checked(values)
    for value in () if grid is None else grid:  # Refuse a value out of bounds at once.
        Subspace(problem, {**held, position: value}, np.zeros(problem.size))

    with call.evaluating(problem) as evaluator:
        walk = _Walk(*find_top(evaluator, held, starts, call.rng), position, se, call.rng)
        with if_time_allows():
            if grid is None:
                walk.outwards(scipy.stats.chi2.ppf(level, 1) / 2 + BEYOND)
            else:
                walk.over(grid)
        points = sorted(walk.points, key=lambda point: point.value)
        alive = [point for point in points if point.loglik > -math.inf]
        if len(alive) < smoothing.FEWEST:
            if call.budget.cut:
                raise Stopped
            raise RuntimeError(f"The likelihood is zero at all but {len(alive)} values of {name}.")
        scale = walk.scale([point.value for point in alive])
        logliks, errors = np.array([(point.loglik, point.se) for point in alive]).T
        smooth = smoothing.smoothed(scale.inward, logliks, errors, level)
        interval = scale.outward(np.where(np.isinf(smooth.ends), np.nan, smooth.ends))
        for side in np.flatnonzero(np.isnan(interval)).tolist():
            reached, word = alive[-side].value, ("lower", "upper")[side]
            if points[-side] is not alive[-side]:  # The next value is impossible.
                interval[side] = reached
                continue
            if grid is None and not call.budget.cut:
                interval[side] = walk.bound(2 * side - 1)
            evaluator.progress.warn(
                [
                    f"The profile of {name} does not fall far enough by {reached:.4g}, so the "
                    f"interval's {word} end is {interval[side]:g}."
                    + " Give values that go further."
                    * (grid is not None)
                ]
            )

    fitted = dict(zip((point.value for point in alive), smooth.at_points, strict=True))
    arrays: dict[str, Any] = {
        "loglik": ("value", [point.loglik for point in points]),
        "se": ("value", [point.se for point in points]),
        "smooth": ("value", [fitted.get(point.value, math.nan) for point in points]),
        "interval": ("end", interval),
        "estimate": float(scale.outward(np.array([smooth.top]))[0]),
        "curve": ("grid", smooth.curve),
        "cutoff": smooth.curve.max() - smooth.drop,
    }
    coords = {"value": [point.value for point in points], "end": ["lower", "upper"]}
    coords["grid"] = scale.outward(smooth.grid).tolist()
    best = labelled(problem, np.array([problem.constrain(p.x) for p in points]), {"value": None})
    arrays |= {key + "_" * (key in arrays or key in coords): v for key, v in best.items()}
    return xarray.Dataset(arrays, coords, {"parameter": name, "level": level, "seed": call.seed})


def _checked(values: ArrayLike) -> Array:
    grid = np.asarray(values, float)
    distinct = np.unique(grid)
    if grid.ndim != 1 or not np.isfinite(grid).all() or len(distinct) < smoothing.FEWEST:
        raise ValueError(
            f"values must be {smoothing.FEWEST} or more distinct finite numbers; got {values!r}"
        )
    if len(distinct) > MOST_VALUES:
        raise ValueError(f"values has {len(distinct)} entries, but the limit is {MOST_VALUES}.")
    return distinct


@dataclass(frozen=True)
class _Scale:
    """Where the profile is nearer a parabola: the parameter's unconstrained scale, as a rule."""

    inward: Array
    table: tuple[Array, Array]

    def outward(self, u: Array) -> Array:
        return np.asarray(np.interp(u, *self.table))


class _Walk:
    """Goes out from the top on each side, and starts each climb where the last ones point."""

    def __init__(
        self, surface: Surface, top: Summit, position: int, se: float, rng: np.random.Generator
    ) -> None:
        self._surface, self._top, self._position = surface, top, position
        self._se, self._rng, self.points = se, rng, list[_Point]()
        self._problem, self._x = surface.space.problem, surface.point(top.mean)
        self._centre = self._problem.constrain(self._x)[position]
        inner = Subspace(self._problem, {**surface.space.held, position: self._centre}, self._x)
        tied = np.setdiff1d(inner.tied, surface.space.tied)
        if len(tied) != 1 or tied[0] not in surface.coordinates:
            name = as_in_stan(self._problem.names()[position])
            raise ValueError(f"The likelihood does not vary with {name}, so it has no profile.")
        self._axis = int(tied[0])
        self._sign = 1 if self._along(0.01) > self._centre else -1

    def _along(self, shift: float) -> float:
        """Return the parameter's value when its own coordinate moves from the top."""
        x = self._x + shift * (np.arange(len(self._x)) == self._axis)
        return float(self._problem.constrain(x)[self._position])

    def bound(self, way: int) -> float:
        value = self._along(way * self._sign * 1e300)
        return value if abs(value) < 1e200 else way * math.inf

    def scale(self, values: list[float]) -> _Scale:
        shifts = np.sinh(np.linspace(-8, 8, 8001)) / 40
        table = np.array([self._along(self._sign * shift) for shift in shifts])
        linear = np.isinf([self.bound(-1), self.bound(1)]).all()
        rising = np.r_[True, np.diff(table) > 0]
        # Values that the user spaced evenly, or that reach a bound, keep their own scale.
        even = np.ptp(np.diff(values)) < 1e-6 * np.ptp(values)
        if linear or even or not table[0] < values[0] < values[-1] < table[-1]:
            return _Scale(np.array(values), (np.array(values), np.array(values)))
        known = shifts[rising], table[rising]
        return _Scale(np.interp(values, known[1], known[0]), known)

    def over(self, grid: Array) -> None:
        for side in grid[grid >= self._centre], grid[grid < self._centre][::-1]:
            self._begin()
            for value in side:
                self._visit(value)

    def outwards(self, fall: float) -> None:
        self._begin()
        highest = self._visit(self._centre).loglik
        k = list(self._surface.coordinates).index(self._axis)
        first = STRIDE * math.sqrt(self._top.covariance[k, k]) / ascent.WIDEST
        if self._top.curvature is not None:
            inverse = np.linalg.inv(self._top.curvature + np.diag(self._top.limits**-2.0))
            first = STRIDE * math.sqrt(inverse[k, k]) if inverse[k, k] > 0 else first
        for way in -1, 1:
            self._begin()
            shift, stride, depth = 0.0, first, 0.0
            farthest = (
                FARTHEST
                if math.isfinite(self.bound(way)) or math.isfinite(self.bound(-way))
                else math.inf
            )
            for number in range(MOST_A_SIDE):
                value = self._along(way * self._sign * (shift + stride))
                if value == self.bound(way) or any(value == p.value for p in self.points):
                    break
                found = self._visit(value).loglik
                highest = max(highest, found)
                deeper = math.sqrt(2 * (highest - found))
                if deeper - depth > 3 * STRIDE and number < MOST_A_SIDE - 2:
                    self._trail.pop()  # It went over a cliff, which needs points above it.
                    stride /= 3
                    continue
                shift += stride
                if (highest - found > fall and number > 1) or shift > farthest:
                    break
                stride *= min(max(STRIDE / max(deeper - depth, 1e-9), 0.6), 1.6)
                depth = deeper

    def _begin(self) -> None:
        size, where = len(self._x), self._surface.coordinates
        covariance = np.zeros((size, size))
        covariance[np.ix_(where, where)] = self._top.covariance
        self._way = covariance[self._axis] / covariance[self._axis, self._axis]
        covariance -= np.outer(self._way, covariance[self._axis])
        self._trail = [(self._x, covariance)]
        self._filters = self._surface.filters

    def _visit(self, value: float) -> _Point:
        top, rng = self._surface, self._rng
        x, covariance = self._trail[-1]
        space = Subspace(self._problem, {**top.space.held, self._position: value}, x)
        way = self._way
        if len(self._trail) > 1 and (gap := x[self._axis] - self._trail[-2][0][self._axis]):
            way = (x - self._trail[-2][0]) / gap if math.isfinite(gap) else 0 * way
        shift = space.point(x[space.free])[self._axis] - x[self._axis]
        guess = x + way * shift if math.isfinite(shift) else x
        guess = guess if not np.isnan(space.point(guess[space.free])).any() else x

        surface = top.within(space, guess, self._filters)
        where = surface.coordinates
        limits = self._top.limits[np.isin(top.coordinates, where)]
        block = np.ix_(where, where)
        summit = Summit(guess[where], np.linalg.cholesky(covariance[block]), limits)
        if len(where):
            surface.tune(summit.mean, summit.root, surface.fine, rng, 2)
            fewest = max(60, 3 * ascent.coefficients(surface.supports))
            summit = surface.climb(summit, rng, tolerance=0.02, fewest=fewest, rounds=20)
        found = value_at(surface, summit, self._se, rng)
        if surface.chooser.evaluator.workers.budget.cut:
            raise Stopped
        covariance = covariance.copy()
        covariance[block] = summit.covariance
        self.points.append(_Point(value, found.value, found.se, surface.point(summit.mean)))
        self._trail.append(
            (self.points[-1].x, covariance) if found.value > -math.inf else self._trail[-1]
        )
        return self.points[-1]
