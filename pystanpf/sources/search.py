"""The search: normal clouds that climb a log density, however noisy its values.

In each round a cloud draws some points, finds the quadratic that fits the density over them, and
steps towards the normal that this quadratic describes. A bound on the step's Kullback-Leibler
divergence keeps it where the fit holds (Abdolmaleki et al., 2015). A cloud seeks mass and not
height, so it passes over ripples and stays out of a funnel's neck. It follows one mode, so several
start far apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special

from pystanpf.density.problem import Array
from pystanpf.filters.estimator import Density, estimates
from pystanpf.running.evaluator import Seeds, fresh_seeds
from pystanpf.sources.adaptation import most_rounds
from pystanpf.sources.mixture import Mixture
from pystanpf.sources.regression import quadratic

Slopes = Callable[[Array, Seeds], tuple[Array, Array]]  # Values, and their gradients.

MEMORY = 6  # Rounds whose values a fit uses.
LEAST_CURVATURE = 0.3  # In the cloud's own units. It bounds how fast a cloud widens.
SETTLED = 0.5  # The divergence of a whole step, at which a cloud has arrived.
LOUD = 3.0  # Nats of noise, at which a chance fit could shrink a cloud to a point.
NEGLIGIBLE = 12.0  # Nats of mass below the best mode's. A normal can miss much of a mode's.
BARREN = 6  # Such rounds, each at half the width, after which a later cloud gives up.
AGREEMENT = 0.5  # The most that a slope may differ from the values' own, as a share of its length.
STATIONS = 7  # On a line that looks for a valley.
SLIGHT = 4.0  # Nats of mass below a mode's, at which its shoulder needs no cloud of its own.
PAIRS, BEST = 2, 2  # Starts on opposite sides of the prior, and at the best of its draws.


@dataclass(frozen=True)
class Cloud:
    mean: Array
    root: Array  # A square root of the covariance.
    pinned: bool = False  # Whether only its shape may change.
    log_mass: float = -math.inf
    whole_steps: int = 0  # How many the bound has not cut short.
    arrived: bool = False
    barren: int = 0  # Rounds on end without one point of any density.
    seen: tuple[tuple[Array, Array], ...] = field(default=(), repr=False)  # Points and values.

    def whiten(self, points: Array) -> Array:
        return np.asarray(np.linalg.solve(self.root, (points - self.mean).T).T)

    def holds(self, x: Array) -> bool:
        return bool(np.linalg.norm(self.whiten(x)) < 2 + math.sqrt(len(x)))

    def is_like(self, other: Cloud) -> bool:
        """Tell whether two clouds are so alike, in place and size, that they will go one way."""
        log_ratio = np.linalg.slogdet(np.linalg.solve(self.root, other.root))[1] / len(self.mean)
        return self.holds(other.mean) and other.holds(self.mean) and abs(log_ratio) < math.log(1.5)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.mean + rng.standard_normal((count, len(self.mean))) @ self.root.T)


def first_clouds(
    density: Density,
    centre: Array,
    sds: Array,
    given: Sequence[Array],
    ranked: Sequence[Array],
    rng: np.random.Generator,
) -> list[Cloud]:
    """Start one cloud on the whole prior, some on its sides, and narrow ones at likely points."""
    sides = rng.choice([-1, 1], (PAIRS, len(sds))) * sds
    clouds = [Cloud(centre, np.diag(sds))]
    clouds += [Cloud(centre + side, np.diag(sds / 3)) for side in (*sides, *-sides)]
    for x in (*given, *ranked[:BEST]):
        cloud = Cloud(x, np.diag(sds / 3))
        for _ in range(4):  # A wide cloud would lose a narrow peak.
            values = estimates(density, np.vstack([x, cloud.draw(7, rng)]), rng)
            if np.median(values) > values[0] - 10 - len(x):
                break
            cloud = replace(cloud, root=cloud.root / 3)
        clouds.append(cloud)
    return clouds


def search(
    density: Density,
    clouds: Sequence[Cloud],
    rng: np.random.Generator,
    slopes: Slopes | None = None,
    known: Sequence[Cloud] = (),
    variance: float = 1.0,
    again: bool = False,
) -> list[Cloud]:
    """Return a cloud on each mode that these lead to, from the largest, apart from `known` ones.

    A known `variance` of the values buys more points, so that noise cannot hide a flat direction.
    `again` says that the clouds came to rest on a noisier density, which can split a mode.
    """
    size, modes, trail = len(clouds[0].mean), list[Cloud](), list[Cloud]()
    count = 2 * size if slopes else round((8 + 5 * size) * max(variance, 1))
    with density.stage("Finding the posterior", "tuning", 8 * count * len(clouds)):
        # The first goes alone, so the others can stop on its trail, or as they head for its mode.
        for first, moving in (True, list(clouds[:1])), (False, list(clouds[1:])):
            if again and modes:
                moving = [cloud for cloud in moving if not _on_slope(density, cloud, modes[0], rng)]
            moving = [Cloud(cloud.mean, cloud.root, cloud.pinned) for cloud in moving]
            for number in range(most_rounds(size), 0, -1):
                if not moving:
                    break
                stepped, moving = _round(density, moving, count, rng, slopes), []
                for cloud, aim in stepped:
                    if any(mode.holds(cloud.mean) or mode.holds(aim) for mode in (*known, *modes)):
                        continue
                    if first:
                        trail.append(cloud)
                    elif cloud.barren == BARREN or any(map(cloud.is_like, trail)):
                        continue
                    (modes if cloud.arrived or number == 1 else moving).append(cloud)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _on_slope(density: Density, cloud: Cloud, mode: Cloud, rng: np.random.Generator) -> bool:
    """Tell whether no valley parts a cloud from a mode, and it is no broad shoulder with mass."""
    line = np.linspace(cloud.mean, mode.mean, STATIONS)
    table = estimates(density, np.vstack([line, line]), rng).reshape(2, STATIONS)
    if not np.isfinite(table).all():
        return False
    heights, error = table.mean(axis=0), np.abs(np.diff(table, axis=0)).mean() / 1.6
    wider = np.linalg.slogdet(np.linalg.solve(mode.root, cloud.root))[1]
    slight = wider < max(heights[-1] - heights[0] - SLIGHT, 0)
    return bool(slight and heights.min() > heights[0] - 1 - 3 * error)


def with_mass(modes: Sequence[Cloud]) -> list[Cloud]:
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - NEGLIGIBLE]


def mixture_of(modes: Sequence[Cloud]) -> Mixture:
    shares = special.softmax([max(mode.log_mass, -1e300) for mode in modes])
    covariances = np.array([mode.root @ mode.root.T for mode in modes])
    return Mixture(shares, np.array([mode.mean for mode in modes]), covariances)


def _round(
    density: Density,
    clouds: list[Cloud],
    count: int,
    rng: np.random.Generator,
    slopes: Slopes | None,
) -> list[tuple[Cloud, Array]]:
    """Step each cloud. With it comes the top of its quadratic."""
    if slopes:
        drawn = [cloud.mean + _axes(len(cloud.mean), rng) @ cloud.root.T for cloud in clouds]
        values, gradients = slopes(np.concatenate(drawn), fresh_seeds(rng, count * len(clouds)))
    else:
        drawn = [cloud.draw(count, rng) for cloud in clouds]
        values = estimates(density, np.concatenate(drawn), rng)
    stepped = []
    for k, (cloud, points) in enumerate(zip(clouds, drawn, strict=True)):
        rows = np.s_[k * count : (k + 1) * count]
        alive = np.isfinite(values[rows])
        if alive.sum() < max(count / 4, 2):  # It lies mostly outside the support.
            mean = points[values[rows].argmax()] if alive.any() and not cloud.pinned else cloud.mean
            barren = 0 if alive.any() else cloud.barren + 1
            stepped.append((Cloud(mean, cloud.root / 2, cloud.pinned, barren=barren), mean))
            continue
        log_mass = np.median(values[rows][alive]) + np.linalg.slogdet(cloud.root)[1]
        cloud = replace(
            cloud, log_mass=log_mass, barren=0, seen=(*cloud.seen, (points, values[rows]))[-MEMORY:]
        )
        if slopes:
            fit = _from_gradients(cloud.whiten(points), values[rows], gradients[rows] @ cloud.root)
        else:
            fit = _from_values(cloud)
        stepped.append(_step(cloud, *fit, bound=1.5 + len(cloud.mean) / (2 if slopes else 8)))
    return stepped


def _axes(size: int, rng: np.random.Generator) -> Array:
    """Return points at both ends of random axes, with the moments of a standard normal."""
    axes = math.sqrt(size) * np.linalg.qr(rng.standard_normal((size, size)))[0]
    return np.vstack([axes, -axes])


def _from_gradients(z: Array, values: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the slope and the curvature, by Stein's identity. No one gradient may dominate.

    A filter's gradient can be biased. The values at the axes' ends give the slope too, and prevail
    where the two disagree.
    """
    alive, size = np.isfinite(values), z.shape[1]
    lengths = np.linalg.norm(gradients, axis=1)
    usual = np.median(lengths[alive]) + 1e-300
    gradients = gradients / np.maximum(lengths / (5 * usual), 1)[:, None]
    gradients[~alive] = -z[~alive] * max(2 * usual / math.sqrt(size), 2)
    cross = -z.T @ gradients / len(z)
    slope, seen = gradients.mean(axis=0), _floored(values, size) @ z / len(z)
    borne_out = np.linalg.norm(seen - slope) < AGREEMENT * np.linalg.norm(slope)
    return slope if borne_out else seen, (cross + cross.T) / 2


def _floored(values: Array, size: int) -> Array:
    """A filter's failures are far too low, and say nothing of the top."""
    middle, high = np.quantile(values[np.isfinite(values)], [0.5, 0.9])
    return np.asarray(
        np.maximum(values - middle, -3 * (high - middle) - size - 3 * (high == middle))
    )


def _from_values(cloud: Cloud) -> tuple[Array, Array]:
    """Return the slope and the curvature, by ridge regression on the nearby points of late."""
    points, values = map(np.concatenate, zip(*cloud.seen, strict=True))
    z, size = cloud.whiten(points), len(cloud.mean)
    near = (z**2).sum(axis=1) < 3 * size + 4
    near[-len(cloud.seen[-1][1]) :] = True
    z, values = z[near], _floored(values[near], size)
    slope, curvature, residuals = quadratic(z, values)
    noise = residuals.var()
    if noise > LOUD**2 and len(z) * (values.var() - noise) < 2 * (size + 1) * noise:
        return np.zeros(size), np.zeros((size, size))  # It sees only noise, so it must widen.
    return slope, curvature


def _step(cloud: Cloud, slope: Array, curvature: Array, bound: float) -> tuple[Cloud, Array]:
    """Mix the natural parameters of the cloud and of the quadratic, as far as the bound allows."""
    found, axes = np.linalg.eigh(curvature)
    wanted, pull = np.maximum(found, LEAST_CURVATURE), axes.T @ slope * (not cloud.pinned)

    def mixed(log_share: float) -> tuple[Array, Array]:
        precision = 1 + math.exp(log_share) * (wanted - 1)
        return precision, math.exp(log_share) * pull / precision

    def divergence(log_share: float) -> float:
        precision, shift = mixed(log_share)
        return float((1 / precision - 1 + np.log(precision) + shift**2).sum() / 2)

    whole, size = divergence(0) <= bound, len(slope)
    log_share = 0 if whole else optimize.brentq(lambda x: divergence(x) - bound, -700, 0, xtol=0.05)
    frame, steps = cloud.root @ axes, cloud.whole_steps + whole
    # Half steps average the noise away. Even so, it can keep them long, or a curvature low.
    precision, shift = mixed(min(log_share, math.log(0.5) if steps > 2 else 0))
    settled = divergence(0) < SETTLED + size / 16 and found.min() > LEAST_CURVATURE
    arrived = whole and steps >= (2 if settled else MEMORY)
    moved = replace(
        cloud,
        mean=cloud.mean + frame @ shift,
        root=frame / np.sqrt(precision),
        whole_steps=steps,
        arrived=arrived,
    )
    return moved, cloud.mean + frame @ (pull / wanted)
