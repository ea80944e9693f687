"""A smooth curve through a noisy profile, and an interval that allows for the noise.

This is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017), with the
span of the local quadratic chosen to fit the points to within their known errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from pystanpf.density.problem import Array

FEWEST = 5  # Points, in all and in one local fit.
GRID = 801
SLACK = 0.02  # Nats of error in a point, from its maximisation.


@dataclass(frozen=True)
class Smooth:
    grid: Array
    curve: Array
    at_points: Array
    top: float  # Where the curve is highest.
    drop: float  # The fall from there that ends the interval.
    ends: Array  # Infinite on a side where the curve does not fall so far.


def _local(x: Array, errors: Array, at: float, count: int) -> Array:
    """Return the matrix that gives a local quadratic's three coefficients from the values."""
    distances = np.abs(x - at)
    reach = 1.2 * np.sort(distances)[count - 1]
    roots = np.sqrt((1 - np.minimum(distances / reach, 1) ** 3) ** 3) / errors
    scales = reach ** np.arange(3)
    design = np.vander((x - at) / reach, 3, increasing=True)
    return np.asarray(np.linalg.pinv(design * roots[:, None]) * roots / scales[:, None])


def smoothed(x: Array, values: Array, errors: Array, level: float) -> Smooth:
    """`x` rises, and `errors` are the values' standard errors."""
    # A point far down is less sure, and has little say in the interval.
    errors = np.hypot(errors, SLACK * (1 + (values.max() - values) ** 2 / 8))
    for count in range(max(math.ceil(0.75 * len(x)), FEWEST), FEWEST - 1, -1):
        hat = np.array([_local(x, errors, at, count)[0] for at in x])
        misfit = (((values - hat @ values) / errors) ** 2).sum()
        freedom = max((((np.eye(len(x)) - hat) * errors / errors[:, None]) ** 2).sum(), 0.5)
        if misfit < scipy.stats.chi2.ppf(0.8, freedom):
            break
    errors = errors * math.sqrt(max(misfit / freedom, 1))

    grid = np.unique(np.interp(np.linspace(0, len(x) - 1, GRID), np.arange(len(x)), x))
    curve = np.array([_local(x, errors, at, count)[0] @ values for at in grid])
    top = float(grid[curve.argmax()])
    fit = _local(x, errors, top, count)
    bend, slope_variance = -fit[2] @ values, (fit[1] ** 2) @ errors**2
    # The top's place has the Monte Carlo variance slope_variance / (2 bend)².
    inner = bend > 0 and grid[0] < top < grid[-1]
    extra = min(slope_variance / (4 * bend), 0.5) if inner else 0.0
    drop = float(scipy.stats.chi2.ppf(level, 1) * (0.5 + extra))

    above = curve - (curve.max() - drop)
    inside, ends = np.flatnonzero(above >= 0), np.array([-np.inf, np.inf])
    for side, (last, out) in enumerate([(inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)]):
        if 0 <= out < len(grid):
            ends[side] = np.interp(0, above[[out, last]], grid[[out, last]])
    return Smooth(grid, curve, hat @ values, top, drop, ends)
