"""Where the posterior lies: a centre, a scale, and points to measure filters at.

A filter collapses far from the posterior, and chains that start there stick. So first climb from
several starts, then fit a normal by secants one standard deviation long, which see through a
filter's noise. A posterior with no usable mode, such as a funnel, gets a short run of HMC instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.inference import chain, hmc, measure
from pystanpf.inference.execution import Monitor
from pystanpf.inference.target import Array, Problem, Target, fresh_seed
from pystanpf.settings import Settings

POINTS = 16
CLIMBS = 6
MOST_SCOUTS = 8192  # Particles.
RIVAL = 5.0  # A mode this few nats below the best gets chains of its own, so that R-hat sees it.


@dataclass(frozen=True)
class Region:
    centre: Array
    scale: Array  # A square root of the covariance.
    points: Array  # Like posterior draws, but a little wider.
    rivals: tuple[Array, ...] = ()  # Other modes.
    normal: bool = True  # Whether it comes from a normal fit, and not from draws.

    @classmethod
    def from_draws(cls, draws: Array, points: Array) -> Region:
        covariance = np.atleast_2d(np.cov(draws.T))
        trust = len(draws) / (len(draws) + 10 * draws.shape[1])
        covariance = trust * covariance + (1 - trust) * np.diag(np.diag(covariance) + 1e-12)
        return cls(draws.mean(axis=0), np.linalg.cholesky(covariance), points, normal=False)

    def distance(self, x: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.scale, x - self.centre)))

    def starts(self, target: Target, count: int, rng: np.random.Generator) -> list[Array]:
        """Return dispersed initial values, shared among the modes."""
        modes = [self.centre if self.normal else None, *self.rivals]
        starts = []
        for i in range(count):
            mode = modes[i % len(modes)]
            if mode is None:
                mode, step = self.centre, self.points[rng.integers(len(self.points))] - self.centre
            else:
                step = self.scale @ rng.standard_normal(len(mode))
            starts.append(_plausible(target, mode, step, guarded=self.normal))
        return starts


def find_region(
    problem: Problem, scout: Settings, starts: Sequence[Array], rng: np.random.Generator
) -> Region:
    """Climb from the starts, with a better scout each time that this one proves too poor."""
    while True:
        target = problem.target(fresh_seed(scout, rng))
        paths = [_climb(target, x) for x in starts]
        ends = np.array([path[-1] for path in paths])
        judge = replace(Settings.exact(2 * scout.particles, 1), proposal=scout.proposal)
        heights = np.median(measure.values(problem, judge, ends, 3, rng), axis=0)
        order = np.argsort(-heights, kind="stable")

        # The climb ends where its own seed's noise is highest, so change the seed.
        best, target = ends[order[0]], problem.target(fresh_seed(scout, rng))
        scale = np.diag(widths(target, best))
        value_sd, gradient_sd = measure.spread(problem, scout, best, scale, 8, rng)
        if scout.gradient != "score" and not gradient_sd < 3 * min(value_sd, 3) + 0.5:
            scout, starts = judge, [best, *starts]
        elif value_sd > 1.5 and scout.particles < MOST_SCOUTS:
            scout, starts = replace(scout, particles=4 * scout.particles), list(ends[order[:3]])
        else:
            break

    region = fit_normal(target, best, scale, rng) or _pilot(target, paths[order[0]], rng)
    rivals: list[Array] = []
    for i in order[1:] if region.normal else ():
        far = all(
            replace(region, centre=x).distance(ends[i]) > 4 + math.sqrt(len(best))
            for x in (region.centre, *rivals)
        )
        if far and heights[i] > heights[order[0]] - RIVAL:
            rivals.append(ends[i])
    return replace(region, rivals=tuple(rivals))


def region_around(target: Target, x: Array, rng: np.random.Generator) -> Region:
    """Describe the neighbourhood of a given point, which need not be a mode."""
    scale = np.diag(widths(target, x))
    return fit_normal(target, x, scale, rng, move=False) or _with_points(target, x, scale, rng)


def _climb(target: Target, start: Array) -> list[Array]:
    """Run L-BFGS, and return each point that was the best so far."""
    from scipy.optimize import minimize

    path, best = [start], -math.inf

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best
        value, gradient = target.value_and_gradient(x)
        if value > best:
            path.append(x.copy())
            best = value
        # The line search gives up at an infinite value, and backs away from a merely bad one.
        worst = abs(best) + 1e3 - best if best > -math.inf else 0.0
        return -value if value > -math.inf else worst, -gradient

    options = {"maxfun": 60 + min(2 * len(start), 240), "maxls": 8, "ftol": 1e-7}
    for _ in range(4):
        before = best
        with np.errstate(all="ignore"):
            minimize(objective, path[-1], jac=True, method="L-BFGS-B", options=options)
        if not best > before + 1:
            break
    return path


def widths(target: Target, x: Array) -> Array:
    """Estimate each coordinate's conditional sd from values alone, by drops well above noise."""
    peak, result = target.value(x), np.ones(len(x))
    if peak == -math.inf:
        return result
    for i in range(len(x)):
        step = np.zeros(len(x))
        step[i] = 0.3
        for _ in range(20):
            drop = peak - (target.value(x + step) + target.value(x - step)) / 2
            factor = math.sqrt(5 / min(max(drop, 0.2), 100))
            result[i] = step[i] * factor / math.sqrt(10)
            if 2.5 < drop < 12 or step[i] > 1e6:
                break
            step *= factor
    return result


def fit_normal(
    target: Target, centre: Array, scale: Array, rng: np.random.Generator, *, move: bool = True
) -> Region | None:
    """Iterate Newton's method on secants of the gradient, or return None if it does not settle."""
    size = len(centre)
    for _ in range(12 if size <= 20 else 5):
        scale = scale.copy()
        ahead, behind = np.zeros((2, size, size))
        for i in range(size):
            for _ in range(5):
                up, ahead[i] = target.value_and_gradient(centre + scale[:, i])
                down, behind[i] = target.value_and_gradient(centre - scale[:, i])
                if up + down > -math.inf:
                    break
                scale[:, i] /= 3
            else:
                return None
        with np.errstate(all="ignore"):
            secants = (behind - ahead) @ scale / 2
        if not np.isfinite(secants).all():
            return None
        curvature, axes = np.linalg.eigh((secants + secants.T) / 2)
        scale = scale @ (axes / np.sqrt(np.abs(curvature).clip(0.1, 100))) @ axes.T

        step = (ahead + behind).mean(axis=0) / 2 @ scale if move else np.zeros(size)
        length = float(np.linalg.norm(step))
        floor = target.value(centre) - 3
        for share in np.array([1, 0.3, 0.1]) * min(1, (3 + math.sqrt(size)) / max(length, 1)):
            if target.value(moved := centre + share * scale @ step) > floor:
                centre = moved
                break
        if length < 1 and curvature[0] > 0.4 and curvature[-1] < 2.5:
            return _with_points(target, centre, scale, rng)
    return None


def _with_points(target: Target, centre: Array, scale: Array, rng: np.random.Generator) -> Region:
    steps = 1.2 * rng.standard_normal((POINTS // 2, len(centre))) @ scale.T
    points = [_plausible(target, centre, step) for step in (*steps, *-steps)]
    return Region(centre, scale, np.array(points))


def _plausible(target: Target, centre: Array, step: Array, *, guarded: bool = True) -> Array:
    """Shorten a step from a mode until it ends no lower than a posterior draw might."""
    allowance = len(centre) / 2 + 2 * math.sqrt(len(centre)) + 1
    floor = target.value(centre) - allowance if guarded else -math.inf
    for _ in range(20):
        if target.value_and_gradient(centre + step)[0] > floor:
            break
        step = 0.75 * step
    return centre + step


def _pilot(target: Target, path: Sequence[Array], rng: np.random.Generator) -> Region:
    """Run HMC from where the climb stopped gaining mass, as it does on entering a funnel's neck."""
    start, sds, most, highest = path[-1], np.ones(len(path[-1])), -math.inf, -math.inf
    for i in sorted({min(2**k, len(path)) - 1 for k in range(1, len(path).bit_length() + 1)}):
        value = target.value_and_gradient(path[i])[0]
        if not value > highest:  # The climb had another seed, and far out that changes everything.
            continue
        highest, here = value, widths(target, path[i])
        mass = value + np.log(here).sum()
        if mass < most - 5:
            break
        if mass > most:
            start, sds, most = path[i], here, mass

    dynamics = chain.Dynamics(0.5 * len(start) ** -0.25, chain.Metric(sds**2))
    step = hmc.transition(target, hmc.lasting(2.0), probe=True)
    state = chain.first_state(target, start)
    history = chain.warm_up(step, state, dynamics, 200, rng, Monitor(""))[2]
    draws = np.array([entry[0].position for entry in history[-6 * POINTS :]])
    return Region.from_draws(draws, rng.permutation(draws[::6]))
