"""How noisy, rough and biased a filter is, over seeds and over points of the posterior.

Distances are in posterior standard deviations: `scale` is a square root of the posterior's
covariance on the unconstrained scale. Values are in nats.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pystanpf.inference.target import Array, Problem, Target, fresh_seed
from pystanpf.settings import Settings

COLLAPSED = 30.0  # What a measurement reads where the filter gives no value at all.
NUDGE = 0.05  # The distance over which roughness is measured.


@dataclass(frozen=True)
class Reference:
    """The exact log density at some points, as far as a good unbiased filter shows it."""

    points: Array
    values: Array
    error: float  # The standard error of each value.


@dataclass(frozen=True)
class Quality:
    value_sd: float  # Across seeds.
    drift: float  # Over one sd in every coordinate: the change that the gradient fails to predict.
    distortion: float  # The sd, across points, of one seed's error. A constant error is harmless.


def values(
    problem: Problem, settings: Settings, points: Array, seeds: int, rng: np.random.Generator
) -> Array:
    """Return the log density by seed and point."""
    targets = (problem.target(fresh_seed(settings, rng)) for _ in range(seeds))
    return np.array([[target.value(x) for x in points] for target in targets])


def independent_values(
    problem: Problem, settings: Settings, points: Array, seeds: int, rng: np.random.Generator
) -> Array:
    """As `values`, but no two points share a seed, so that a few lucky seeds cannot hide noise."""
    table = np.empty((seeds, len(points)))
    for k, point in enumerate(points):
        table[:, k] = values(problem, settings, point[None], seeds, rng)[:, 0]
    return table


def typical(errors: Array) -> float:
    """Return a root mean square in which the worst eighth counts as the next worst does."""
    size = np.sort(np.abs(np.nan_to_num(errors, nan=COLLAPSED).clip(-COLLAPSED, COLLAPSED)), None)
    return math.sqrt(np.mean(np.minimum(size, size[len(size) - 1 - len(size) // 8]) ** 2))


def noise(table: Array) -> float:
    """Return the sd across seeds of a table from `values`, pooled over its points."""
    with np.errstate(invalid="ignore"):
        return typical(table.std(axis=0, ddof=1))


def reference(points: Array, table: Array) -> Reference:
    """Average an unbiased filter's table on the likelihood's scale, where it is unbiased."""
    mean = np.logaddexp.reduce(table, axis=0) - math.log(len(table))
    return Reference(points, mean, noise(table) / math.sqrt(len(table)))


def distortion(table: Array, exact: Reference) -> float:
    known = np.isfinite(exact.values)
    if known.sum() < 2:
        return COLLAPSED
    errors = np.maximum(table[:, known] - exact.values[known], -1e6)
    errors = (errors - np.median(errors, axis=1, keepdims=True)).clip(-COLLAPSED, COLLAPSED)
    spread = np.sqrt(np.mean((errors - errors.mean(axis=1, keepdims=True)) ** 2, axis=0))
    return math.sqrt(max(typical(spread) ** 2 - exact.error**2, 0.0))


def shortfall(
    problem: Problem, settings: Settings, rival: Settings, points: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the median of `rival`'s value less `settings`', and its standard error.

    Both filters are unbiased. `settings` is averaged over seeds, which removes the shortfall that
    light-tailed noise causes.
    """
    ours = reference(points, independent_values(problem, settings, points, 8, rng)).values
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(independent_values(problem, rival, points, 1, rng) - ours)
    low, median, high = np.quantile(gaps.clip(-COLLAPSED, COLLAPSED), [0.25, 0.5, 0.75])
    # For normal gaps, the median's standard error is 0.93 interquartile ranges over root n.
    return float(median), float(0.93 * (high - low) / math.sqrt(len(points)))


def _unexplained(target: Target, start: Array, step: Array, weights: Array) -> float:
    """Return the value's change along `step`, less a quadrature of the gradient along it."""
    path = [target.value_and_gradient(start + s * step) for s in np.linspace(0, 1, len(weights))]
    if any(value == -math.inf for value, _ in path):
        return math.nan
    with np.errstate(over="ignore", invalid="ignore"):
        return float(path[-1][0] - path[0][0] - weights @ [g @ step for _, g in path])


def drift(problem: Problem, settings: Settings, points: Array, rng: np.random.Generator) -> float:
    """Measure the error in energy that the filter adds to a path, whatever the step size.

    It has three sources: jumps in the value, and noise and bias in the gradient.
    """
    simpson = np.array([1, 4, 2, 4, 1]) / 12
    errors = [
        _unexplained(problem.target(fresh_seed(settings, rng)), a, (b - a) / math.sqrt(2), simpson)
        for a, b in zip(points, np.roll(points, 1, axis=0), strict=True)
    ]
    return typical(np.array(errors))


def quality(
    problem: Problem, settings: Settings, exact: Reference, rng: np.random.Generator
) -> Quality:
    table = values(problem, settings, exact.points, 4, rng)
    error = drift(problem, settings, exact.points, rng)
    return Quality(noise(table), error, distortion(table, exact))


def roughness(
    problem: Problem,
    settings: Settings,
    point: Array,
    scale: Array,
    seeds: int,
    rng: np.random.Generator,
) -> float:
    """Return the root mean square of the unexplained change over `NUDGE`, in random directions."""
    errors = []
    for _ in range(seeds):
        z = rng.standard_normal(len(point))
        step = scale @ z * NUDGE / np.linalg.norm(z)
        target = problem.target(fresh_seed(settings, rng))
        errors.append(_unexplained(target, point, step, np.array([0.5, 0.5])))
    return _finite_or_inf(np.linalg.norm(errors) / math.sqrt(seeds))


def spread(
    problem: Problem,
    settings: Settings,
    point: Array,
    scale: Array,
    seeds: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the sd across seeds of the value, and of the gradient's typical coordinate."""
    targets = (problem.target(fresh_seed(settings, rng)) for _ in range(seeds))
    value, gradient = zip(*(target.value_and_gradient(point) for target in targets), strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        variance = (np.array(gradient) @ scale).var(axis=0, ddof=1).mean()
        return _finite_or_inf(np.std(value, ddof=1)), _finite_or_inf(np.sqrt(variance))


def _finite_or_inf(x: float) -> float:
    return float(x) if math.isfinite(x) else math.inf
