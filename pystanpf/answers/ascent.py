"""Climbing to the top of a function that is known only through noisy values.

Each round draws pairs of points around the centre, and fits a quadratic to the nearby points of
late. The centre takes Newton's step, within a trust region. The cloud takes the quadratic's shape,
and is kept as wide as the noise needs, but no wider, since a skew would then move the top.

A quadratic averages over the cloud, which overstates the curvature along a bent ridge. So with few
coordinates, a quartic gives the slope and the curvature at the centre itself.

The function is a sum of parts. Each is fitted in the coordinates that move it, so a panel's many
parameters cost little more than one unit's.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array
from pystanpf.sources.regression import ridge

Parts = Callable[[Array], Array]  # Gives values by point and part.
Supports = Sequence[NDArray[np.intp]]

NARROWEST, WIDEST = 0.25, 0.7  # The cloud, in standard errors.
FLATTEST = 0.25  # The least curvature that a step trusts, against the cloud's own.
GROWTH, SHRINKAGE = 2.0, 4.0  # The most that a round changes a variance by.
MOST_ROUNDS = 60
NEAR_ENOUGH = 0.2  # Nats left to gain, within which a climb that only refines has still arrived.
QUARTIC, POINTS_A_TERM = 5, 4  # The most coordinates for a quartic, and the points that it needs.


@dataclass(frozen=True)
class Summit:
    mean: Array
    root: Array  # A square root of the cloud's covariance.
    limits: Array  # On the cloud's sds, where the function is flat.
    curvature: Array | None = None  # Less the Hessian.
    level: float = -math.inf
    arrived: bool = False

    @property
    def covariance(self) -> Array:
        return self.root @ self.root.T


def coefficients(supports: Supports) -> int:
    size = max(map(len, supports))
    return (size + 1) * (size + 2) // 2


def ascend(
    parts: Parts,
    supports: Supports,
    start: Summit,
    rng: np.random.Generator,
    *,
    tolerance: float,
    fewest: int,
    rounds: int = MOST_ROUNDS,
    report: Callable[[Summit], object] = id,
) -> Summit:
    """Stop when a step would gain under `tolerance` beyond the noise, by a fit to `fewest` points.

    `report` hears of each round's result.
    """
    size, needed = len(start.mean), coefficients(supports)
    pairs = max(12 + 4 * max(map(len, supports)), math.ceil(0.4 * needed), fewest // 8)
    memory = math.ceil(max(fewest, 3 * needed) / pairs / 2) + 1
    here, calm, reach, back = replace(start, arrived=False), 0, 1.0, None
    seen: list[tuple[Array, Array]] = []
    for _ in range(rounds):
        z = rng.standard_normal((pairs, size))
        points = here.mean + np.vstack([z, -z]) @ here.root.T
        values = parts(points)
        totals = values.sum(axis=1)
        level = float(np.quantile(totals.clip(min=-1e300), 0.75))
        if back is not None and level < back.level - 1 - _spread(seen[-1][1].sum(axis=1)):
            here, reach = replace(here, mean=(here.mean + back.mean) / 2), reach / 2
            back = replace(back, level=back.level - 1)  # The step overshot.
            continue
        if np.isfinite(totals).mean() < 0.5:  # The cloud lies mostly outside the support.
            best = points[totals.argmax()] if np.isfinite(totals).any() else here.mean
            here, back = replace(here, mean=best, root=here.root / 2), None
            continue
        seen = [*seen, (points, values)][-memory:]
        shape, noises, count = _fit(here, seen, supports, quartic=False)[1:]
        slope, curvature = _fit(here, seen, supports, quartic=True)[:2]
        back = replace(here, level=level)

        found, axes = np.linalg.eigh(here.root.T @ curvature @ here.root)
        width = min(max(math.sqrt(noises.max()), NARROWEST), WIDEST)
        pull = axes.T @ here.root.T @ slope
        step = pull / np.maximum(np.abs(found), FLATTEST * width**2)
        gain, length = pull @ step / 2, float(np.linalg.norm(step))
        radius = reach * (1 + math.sqrt(size) / 2)
        reach = min(1.5 * reach, 8.0) if length > radius else max(reach / 1.5, 1.0)
        mean = here.mean + here.root @ axes @ step * min(1, radius / max(length, 1e-300))

        limits = here.limits * (2 if reach > 4 else 1)
        found, axes = np.linalg.eigh(here.root.T @ shape @ here.root)
        wanted = axes * np.maximum(found, 0) / width**2 @ axes.T
        changes, turn = np.linalg.eigh(wanted + here.root.T / limits**2 @ here.root)
        root = (
            here.root @ turn / np.sqrt(changes.clip(1e-9) ** 0.7).clip(GROWTH**-0.5, SHRINKAGE**0.5)
        )
        chance = sum(len(s) * noise**2 for s, noise in zip(supports, noises, strict=True))
        chance /= count * width**2
        shaped = np.median(np.abs(np.log(changes.clip(1e-9)))) < 0.7 and changes.max() < 6
        calm = calm + 1 if gain < tolerance + 1.5 * chance and shaped else 0
        done = calm >= 2 and (count >= 0.8 * fewest or calm > memory)
        near = done or (start.arrived and gain < NEAR_ENOUGH + 1.5 * chance)
        report(here := Summit(mean, root, limits, curvature, level, near))
        if done:
            break
    return here


def _higher(z: Array) -> Array:
    """Return the monomials of degrees 3 and 4."""
    axes = range(z.shape[1])
    terms = (t for k in (3, 4) for t in itertools.combinations_with_replacement(axes, k))
    return np.column_stack([z[:, term].prod(axis=1) for term in terms])


def _spread(values: Array) -> float:
    low, high = np.quantile(values[np.isfinite(values)], [0.5, 0.9])
    return float(high - low)


def _fit(
    here: Summit, seen: list[tuple[Array, Array]], supports: Supports, *, quartic: bool
) -> tuple[Array, Array, Array, int]:
    """Return the slope, the curvature, each part's residual sd, and the number of points."""
    points, table = map(np.concatenate, zip(*seen, strict=True))
    size, offsets = len(here.mean), points - here.mean
    near = (np.linalg.solve(here.root, offsets.T) ** 2).sum(axis=0) < 2.5 * size + 8
    near[-len(seen[-1][0]) :] = True
    offsets, table, covariance = offsets[near], table[near], here.covariance
    slope, curvature, noises = np.zeros(size), np.zeros((size, size)), []
    for support, values in zip(supports, table.T, strict=True):
        block = np.ix_(support, support)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance[block]))
        z = offsets[:, support] @ whiten.T
        # A filter's failures are far too low, and say nothing of the top.
        middle = np.median(values[np.isfinite(values)])
        values = np.maximum(values - middle, -5 * _spread(values) - 2)
        a, b = np.triu_indices(len(support))
        plain = np.column_stack([z, -(z**2).sum(axis=1) / 2, np.ones(len(z))])
        products = -z[:, a] * z[:, b] / np.where(a == b, 2, 1)
        design = np.hstack([plain, products])
        higher = _higher(z) if quartic and len(support) <= QUARTIC else z[:, :0]
        if higher.size and len(z) >= POINTS_A_TERM * (design.shape[1] + higher.shape[1]):
            design[:, len(support)] = 0
            kept = np.arange(design.shape[1]) != len(support)
            weights = 1 / (1 + (np.minimum(values, 0) / 3) ** 2)[:, None]
            fit = ridge(design[:, kept] * weights, higher * weights, values * weights[:, 0])
            fit = np.insert(fit[: kept.sum()], len(support), 0)
        else:
            fit = ridge(plain, products, values)
        residuals = values - design @ fit
        noises.append(math.sqrt(residuals @ residuals / max(len(z) - len(fit), len(z) / 2)))
        own, (common, _), extra = np.split(fit, [len(support), len(support) + 2])
        bend = np.zeros((len(support), len(support)))
        bend[a, b] = bend[b, a] = extra
        slope[support] += whiten.T @ own
        curvature[block] += whiten.T @ (bend + common * np.eye(len(support))) @ whiten
    return slope, curvature, np.array(noises), len(offsets)
