"""How noisy, rough and biased a filter is, over seeds and over points of the posterior.

Distances are in posterior standard deviations: `scale` is a square root of the posterior's
covariance on the unconstrained scale. Values are in nats. A table is indexed by seed and point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from pystanpf.density.problem import Array
from pystanpf.density.target import FilterCall, Target
from pystanpf.program.settings import Settings
from pystanpf.running.evaluator import Evaluator, fresh_seeds

COLLAPSED = 30.0  # What a measurement reads where the filter gives no value at all.
NUDGE = 0.05  # The distance over which roughness is measured.
SIMPSON, TRAPEZIUM = np.array([1, 4, 2, 4, 1]) / 12, np.array([0.5, 0.5])


@dataclass(frozen=True)
class Reference:
    """The exact log density at some points, as far as a good unbiased filter shows it."""

    points: Array
    values: Array
    error: float  # The standard error of each value.

    @classmethod
    def of(cls, points: Array, table: Array) -> Reference:
        """Average an unbiased filter's table on the likelihood's scale, where it is unbiased."""
        mean = logsumexp(table, axis=0) - math.log(len(table))
        return cls(points, mean, noise(table) / math.sqrt(len(table)))


@dataclass(frozen=True)
class Quality:
    value_sd: float  # Across seeds.
    drift: float  # Over one sd in every coordinate: the change that the gradient fails to predict.
    distortion: float  # The sd, across points, of one seed's error. A constant error is harmless.


def resolve(evaluator: Evaluator, settings: Settings, points: Array) -> Settings:
    """Fill in the defaults as the filter does, or raise if it runs at none of the points."""
    for x in points:
        if calls := evaluator.watch(settings, [x])[0]:
            return replace(calls[0].settings, seed=settings.seed)
    [(_, error)] = evaluator.map(Target.value_and_error, settings, points[:1])
    raise ValueError(f"the model cannot be evaluated with {settings}: {error}")


def watch(
    evaluator: Evaluator, settings: Settings, points: Array, rng: np.random.Generator
) -> list[list[FilterCall]]:
    """Return the calls at each point, under a seed of its own."""
    return evaluator.watch(settings, points, fresh_seeds(rng, len(points)))


def fixed_seed_table(
    evaluator: Evaluator, settings: Settings, points: Array, seeds: int, rng: np.random.Generator
) -> Array:
    each = np.repeat(fresh_seeds(rng, seeds), len(points))
    values = evaluator.map(Target.value, settings, np.tile(points, (seeds, 1)), each)
    return np.reshape(values, (seeds, len(points)))


def typical(errors: Array) -> float:
    """Return a root mean square in which the worst eighth counts as the next worst does."""
    size = np.sort(np.abs(np.nan_to_num(errors, nan=COLLAPSED).clip(-COLLAPSED, COLLAPSED)), None)
    return math.sqrt(np.mean(np.minimum(size, size[len(size) - 1 - len(size) // 8]) ** 2))


def noise(table: Array) -> float:
    """Return the sd across seeds, pooled over the points."""
    with np.errstate(invalid="ignore", over="ignore"):
        return typical(table.std(axis=0, ddof=1))


def distortion(table: Array, exact: Reference, *, worst: bool = False) -> float:
    """Without `worst`, the few largest errors are taken for flukes, which weights would mend."""
    known = np.isfinite(exact.values)
    if known.sum() < 2:
        return COLLAPSED
    errors = np.maximum(table[:, known] - exact.values[known], -1e6)
    errors = (errors - np.median(errors, axis=1, keepdims=True)).clip(-COLLAPSED, COLLAPSED)
    spread = np.sqrt(np.mean((errors - errors.mean(axis=1, keepdims=True)) ** 2, axis=0))
    total = float(np.mean(spread**2)) if worst else typical(spread) ** 2
    return math.sqrt(max(total - exact.error**2, 0.0))


def shortfall(
    evaluator: Evaluator,
    settings: Settings,
    other: Settings,
    points: Array,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the median of `other`'s value less `settings`', and its standard error.

    Both filters are unbiased. `settings` is averaged over seeds, which removes the shortfall that
    light-tailed noise causes.
    """
    ours = Reference.of(points, evaluator.table(settings, points, 8, rng)).values
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(evaluator.values(other, points, rng) - ours)
    low, median, high = np.quantile(gaps.clip(-COLLAPSED, COLLAPSED), [0.25, 0.5, 0.75])
    # For normal gaps, the median's standard error is 0.93 interquartile ranges over root n.
    return float(median), float(0.93 * (high - low) / math.sqrt(len(points)))


def _unexplained(target: Target, along: tuple[Array, Array, Array]) -> float:
    """Return the value's change along a step, less a quadrature of the gradient along it."""
    start, step, weights = along
    path = [target.value_and_gradient(start + s * step) for s in np.linspace(0, 1, len(weights))]
    if any(value == -math.inf for value, _ in path):
        return math.nan
    with np.errstate(over="ignore", invalid="ignore"):
        return float(path[-1][0] - path[0][0] - weights @ [g @ step for _, g in path])


def drift(
    evaluator: Evaluator,
    settings: Settings,
    points: Array,
    rng: np.random.Generator,
    length: float = 1.0,
) -> float:
    """Measure the error in energy that the filter adds to a path, whatever the step size.

    It has three sources: jumps in the value, and noise and bias in the gradient.
    """
    pairs = zip(points, np.roll(points, 1, axis=0), strict=True)
    paths = [(a, length * (b - a) / math.sqrt(2), SIMPSON) for a, b in pairs]
    errors = evaluator.map(_unexplained, settings, paths, fresh_seeds(rng, len(paths)))
    return typical(np.array(errors))


def quality(
    evaluator: Evaluator, settings: Settings, exact: Reference, rng: np.random.Generator
) -> Quality:
    table = fixed_seed_table(evaluator, settings, exact.points, 4, rng)
    error = drift(evaluator, settings, exact.points, rng)
    return Quality(noise(table), error, distortion(table, exact))


def roughness(
    evaluator: Evaluator,
    settings: Settings,
    point: Array,
    scale: Array,
    seeds: int,
    rng: np.random.Generator,
) -> float:
    """Return the root mean square of the unexplained change over `NUDGE`, in random directions."""
    directions = rng.standard_normal((seeds, len(point)))
    paths = [(point, scale @ z * NUDGE / np.linalg.norm(z), TRAPEZIUM) for z in directions]
    errors = evaluator.map(_unexplained, settings, paths, fresh_seeds(rng, seeds))
    return _finite_or_inf(np.linalg.norm(errors) / math.sqrt(seeds))


def spread(
    evaluator: Evaluator,
    settings: Settings,
    point: Array,
    scale: Array,
    seeds: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the sd across seeds of the value, and of the gradient's typical coordinate."""
    each = fresh_seeds(rng, seeds)
    results = evaluator.map(Target.value_and_gradient, settings, [point] * seeds, each)
    value, gradient = zip(*results, strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        variance = (np.array(gradient) @ scale).var(axis=0, ddof=1).mean()
        return _finite_or_inf(np.std(value, ddof=1)), _finite_or_inf(np.sqrt(variance))


def _finite_or_inf(x: float) -> float:
    return float(x) if math.isfinite(x) else math.inf
