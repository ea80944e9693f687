"""Finding the posterior by its gradient: climb from several starts, and fit a normal at each mode.

The normal comes from secants one standard deviation long, which see through a filter's noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.running.evaluator import Evaluator
from pystanpf.samplers import chain, hmc
from pystanpf.samplers.mixture import Mixture
from pystanpf.settings import Settings
from pystanpf.tuning.region import POINTS, Region

CLIMBS = 6
NEGLIGIBLE = 6.0  # Nats of mass below the best mode's, at which another is dropped.
HOPELESS = 15.0  # Nats of height below the best, which no width is likely to make up for.
DROP = 5.0  # Nats: the fall that `width` looks for, well above a filter's noise.
# Newton's method has settled when the curvature, in the last normal's units, lies between these.
SETTLED = 0.4, 2.5
PILOT_ITERATIONS = 200


@dataclass(frozen=True)
class Mode:
    centre: Array
    scale: Array  # A square root of the covariance.
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.scale)[1])

    def holds(self, x: Array) -> bool:
        distance = np.linalg.norm(np.linalg.solve(self.scale, x - self.centre))
        return bool(distance < 4 + math.sqrt(len(x)))


def ascend(density: Callable[[Array], tuple[float, Array]], start: Array) -> list[Array]:
    """Run L-BFGS, and return each point that was the best so far."""
    from scipy.optimize import minimize

    path, best = [start], -math.inf

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best
        value, gradient = density(x)
        if value > best:
            path.append(x.copy())
            best = value
        # The line search gives up at an infinite value, and backs away from a merely bad one.
        worst = abs(best) + 1e3 - best if best > -math.inf else 0.0
        return -value if value > -math.inf else worst, -gradient

    options = {"maxfun": 60 + min(2 * len(start), 240), "maxls": 8, "ftol": 1e-6}
    for _ in range(4):  # A noisy gradient can end it early, so it starts again while that gains.
        before = best
        with np.errstate(all="ignore"):
            minimize(objective, path[-1], jac=True, method="L-BFGS-B", options=options)
        if not best > before + 1:
            break
    return path


def _climb(target: Target, start: Array) -> list[Array]:
    return ascend(target.value_and_gradient, start)


def climb(evaluator: Evaluator, smooth: Settings, starts: Sequence[Array]) -> list[list[Array]]:
    """Return the path from each start."""
    return evaluator.map(_climb, smooth, starts)


def width(target: Target, where: tuple[Array, int]) -> float:
    """Estimate one coordinate's conditional sd at a point, from values alone."""
    x, i = where
    peak, step = target.value(x), 0.3 * np.eye(1, len(x), i)[0]
    for _ in range(20 if peak > -math.inf else 0):
        drop = peak - (target.value(x + step) + target.value(x - step)) / 2
        step *= math.sqrt(DROP / min(max(drop, DROP / 25), 20 * DROP))
        if DROP / 2 < drop < 2 * DROP or step[i] > 1e6:
            break
    return float(step[i] / math.sqrt(2 * DROP))


def widths(evaluator: Evaluator, settings: Settings, x: Array) -> Array:
    return np.array(evaluator.map(width, settings, [(x, i) for i in range(len(x))]))


def _slopes(target: Target, along: tuple[Array, Array]) -> tuple[float, Array, Array] | None:
    """Return a share of the step at which both its ends have a gradient, and those gradients."""
    centre, step = along
    for share in 3.0 ** -np.arange(5):
        up, ahead = target.value_and_gradient(centre + share * step)
        down, behind = target.value_and_gradient(centre - share * step)
        if up + down > -math.inf:
            return share, ahead, behind
    return None


def fit_normal(
    evaluator: Evaluator, settings: Settings, centre: Array, *, move: bool = True
) -> Mode | None:
    """Iterate Newton's method on secants of the gradient, or return None if it does not settle."""
    size, scale = len(centre), np.diag(widths(evaluator, settings, centre))
    for _ in range(12 if size <= 12 else 6):
        found = evaluator.map(_slopes, settings, [(centre, step) for step in scale.T])
        if None in found:
            return None
        shares, ahead, behind = map(np.array, zip(*found, strict=True))
        scale = scale * shares
        with np.errstate(all="ignore"):
            secants = (behind - ahead) @ scale / 2
        if not np.isfinite(secants).all():
            return None
        curvature, axes = np.linalg.eigh((secants + secants.T) / 2)
        scale = scale @ (axes / np.sqrt(np.abs(curvature).clip(0.1, 100))) @ axes.T

        step = (ahead + behind).mean(axis=0) / 2 @ scale if move else np.zeros(size)
        length = float(np.linalg.norm(step))
        step *= min(1, (3 + math.sqrt(size)) / max(length, 1))  # No farther than a draw might lie.
        moves = [centre + share * scale @ step for share in (1, 0.3, 0.1, 0)]
        heights = evaluator.map(Target.value, settings, moves)
        chosen = next((k for k in range(3) if heights[k] > heights[3] - 3), 3)
        centre = moves[chosen]
        if length < 1 and SETTLED[0] < curvature[0] and curvature[-1] < SETTLED[1]:
            return Mode(centre, scale, heights[chosen])
    return None


def find_modes(evaluator: Evaluator, settings: Settings, ends: Sequence[Array]) -> list[Mode]:
    """Return the modes that have mass, from the largest, or none if the highest fits no normal."""
    heights = np.array(evaluator.map(Target.value, settings, ends))
    modes: list[Mode] = []
    for i in np.argsort(-heights, kind="stable"):
        if heights[i] < heights.max() - HOPELESS or any(mode.holds(ends[i]) for mode in modes):
            continue
        found = fit_normal(evaluator, settings, ends[i])
        if found is None and not modes:
            return []
        found = found or Mode(ends[i], modes[0].scale, heights[i])
        if not any(mode.holds(found.centre) for mode in modes):
            modes.append(found)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE]


def _plausible(target: Target, along: tuple[Array, Array]) -> Array:
    """Shorten a step from a mode until it ends no lower than a posterior draw might."""
    centre, step = along
    floor = target.value(centre) - (len(centre) / 2 + 2 * math.sqrt(len(centre)) + 1)
    for _ in range(20):
        if target.value(centre + step) > floor:
            break
        step = 0.75 * step
    return centre + step


def region_of(
    evaluator: Evaluator, settings: Settings, modes: Sequence[Mode], rng: np.random.Generator
) -> Region:
    best = modes[0]
    steps = 1.2 * rng.standard_normal((POINTS // 2, len(best.centre))) @ best.scale.T
    points = evaluator.map(_plausible, settings, [(best.centre, s) for s in (*steps, *-steps)])
    shares = np.exp([mode.log_mass - best.log_mass for mode in modes])
    means = np.array([mode.centre for mode in modes])
    mixture = Mixture(shares / shares.sum(), means, np.array([m.scale @ m.scale.T for m in modes]))
    return Region(mixture, best.centre, best.scale, np.array(points), tuple(means[1:]))


def pilot(target: Target, given: tuple[Sequence[Array], np.random.Generator]) -> Array:
    """Return draws of HMC from where a climb stopped gaining mass, as in a funnel's neck."""
    path, rng = given
    start, sds, most = path[-1], np.ones(len(path[-1])), -math.inf
    for i in sorted({min(2**k, len(path)) - 1 for k in range(1, len(path).bit_length() + 1)}):
        here = np.array([width(target, (path[i], k)) for k in range(len(start))])
        mass = target.value_and_gradient(path[i])[0] + np.log(here).sum()
        if mass < most - NEGLIGIBLE:
            break
        if mass > most:
            start, sds, most = path[i], here, mass

    dynamics = chain.Dynamics(0.5 * len(start) ** -0.25, chain.Metric(sds**2))
    step = hmc.transition(target, hmc.lasting(2.0), probe=True)
    state = chain.first_state(target, start)
    history = chain.warm_up(step, state, dynamics, PILOT_ITERATIONS, rng)[2]
    return np.array([entry[0].position for entry in history[PILOT_ITERATIONS // 2 :]])
