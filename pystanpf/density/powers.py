"""An unbiased density where a call of the filter is raised to a power.

The filter's estimate of a likelihood is unbiased, and so is any product or mixture of them. Its
n-th power is too large on average, by exp(n (n - 1) v / 2) for a relative variance v. So each call
runs several times, and the spread of those runs gives the penalty (Ceperley and Dewing, 1999).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp

from pystanpf.density.problem import Array
from pystanpf.density.target import Target

RUNS = 4
_STEP = 1e-3  # Of the differences, in nats.


def _given(target: Target, x: Array, values: Array) -> float:
    return target.under(x, np.column_stack([values, np.zeros((len(values), 3))]))[0]


def _excess(target: Target, x: Array, values: Array) -> Array:
    """Return f'' + f'² - f' in each call's value: n (n - 1) for a power, and 0 for a mixture."""
    middle, excess = _given(target, x, values), np.zeros(len(values))
    for call in np.flatnonzero(np.isfinite(values)):
        step = _STEP * (np.arange(len(values)) == call)
        up, down = _given(target, x, values + step), _given(target, x, values - step)
        slope = (up - down) / (2 * _STEP)
        excess[call] = (up - 2 * middle + down) / _STEP**2 + slope * (slope - 1)
    return excess


def has_powers(target: Target, x: Array, values: Array) -> bool:
    """Tell whether the density is biased. `values` are those of the calls at `x`."""
    shifts = 0.5 + np.cos(np.arange(len(values))) ** 2
    change = _given(target, x, values + shifts) - _given(target, x, values)
    if math.isclose(change, shifts.sum(), rel_tol=1e-7):
        return False
    return not np.all(np.abs(_excess(target, x, values)) < 0.01)


def estimate(target: Target, x: Array) -> tuple[float, str]:
    """Stand in for `Target.value_and_error`."""
    count = target.under(x, np.zeros((1, 4)))[1]
    orders = np.tile([0, target.settings.particles, 0, target.settings.vector[2]], (RUNS, count, 1))
    orders[..., 2] = np.random.default_rng(target.seed).integers(2**53, size=(RUNS, count))
    for table in orders:
        target.under(x, table)
    values = logsumexp(orders[..., 0], axis=0) - math.log(RUNS)
    total = _given(target, x, values)
    if total == -math.inf:
        return total, target.error
    alive = np.isfinite(values)
    variances = np.exp(orders[:, alive, 0] - values[alive]).var(axis=0, ddof=1) / RUNS
    chi = _excess(target, x, values)[alive] * variances
    # The later terms allow for the error in the variance itself.
    penalty = chi / 2 + chi**2 / (4 * (RUNS + 1)) + chi**3 / (3 * (RUNS + 1) * (RUNS + 3))
    return (total - float(penalty.sum()) if np.isfinite(chi).all() else -math.inf), target.error
