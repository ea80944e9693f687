"""A change of variables that straightens the funnels of a hierarchical prior.

In a funnel, a coordinate s sets the prior's precision for some others u, as exp(r s) Λ. Given s,
their posterior is roughly normal, with that precision plus the data's. The warp whitens them by it,
which is the non-centred form in the neck and the centred one in the mouth.

Draws could not teach this, since none lie in the neck until it is known. The prior is exact there,
and costs no run of a filter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from pystanpf.density.problem import Array

Slope = Callable[[Array], tuple[float, Array]]  # The log prior, and its gradient.

MOST_SCALES = 6
LARGEST = 64  # Parameters. A point's warp costs their cube.
DEPTH = 3.0  # How far along a coordinate to look for a neck.
LEAST_DATA = 0.02  # The data's least share of a precision, which keeps the mouth from flaring.
BENT = 10.0  # Nats, for each root of a dimension. A straight neck gives 1 to 3.
_STEP = 1e-3


@dataclass(frozen=True)
class Warp:
    """The precisions and pulls are for the others, in the units of `root`, and at `centre`."""

    scales: NDArray[np.intp]
    others: NDArray[np.intp]
    centre: Array
    root: Array
    rates: Array  # r, by scale, as are
    precisions: Array  # Λ
    pulls: Array  # and Λ times the point that the neck closes on.
    rest: Array  # The data's precision.

    def _given(self, s: Array) -> tuple[Array, Array]:
        """Return the Cholesky factor of the others' precision, and their mean, at each point."""
        factors = np.exp((self.rates * (s - self.centre[self.scales])).clip(max=24))
        precision = self.rest + np.tensordot(factors, self.precisions, 1)
        pull = (factors - 1) @ self.pulls
        return np.linalg.cholesky(precision), np.linalg.solve(precision, pull[..., None])[..., 0]

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the new variables, and the log Jacobian."""
        lower, mean = self._given(x[:, self.scales])
        u = np.linalg.solve(self.root, (x - self.centre)[:, self.others].T).T
        z = x.copy()
        z[:, self.others] = np.einsum("nji,nj->ni", lower, u - mean)
        log_volumes = np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return z, log_volumes - np.linalg.slogdet(self.root)[1]

    def inverse(self, z: Array) -> Array:
        lower, mean = self._given(z[:, self.scales])
        u = mean + np.linalg.solve(lower.transpose(0, 2, 1), z[:, self.others, None])[..., 0]
        x = z.copy()
        x[:, self.others] = self.centre[self.others] + u @ self.root.T
        return x

    def bent(self, prior: Slope, draws: Array) -> list[int]:
        """Return the scales whose necks curve away from the warp's, just beyond these draws.

        Once they are moved there, the prior is far lower for some of them than for others.
        """

        def log_prior(x: Array) -> Array:
            """It is in the new variables."""
            return np.asarray([prior(point)[0] for point in x] - self.forward(x)[1])

        found, warped, before = [], self.forward(draws)[0], log_prior(draws)
        for k, rate in zip(self.scales, self.rates, strict=True):
            z, way = warped.copy(), np.sign(rate)
            z[:, k] = way * np.quantile(way * draws[:, k], 0.97) + 1 / rate
            falls = log_prior(self.inverse(z)) - before
            low, high = np.quantile(falls.clip(min=-1e300), [0.2, 0.8])
            found += [int(k)] if not high - low < BENT * math.sqrt(len(self.others)) else []
        return found


def find_warp(prior: Slope, centre: Array, covariance: Array) -> Warp | None:
    """Return a warp if the prior has a funnel. The posterior is roughly the given normal."""
    size = len(centre)
    if not 1 < size <= LARGEST or prior(centre)[0] == -math.inf:
        return None
    sds, ways = np.sqrt(np.diag(covariance)), {}
    for k in range(size):
        along = sds * np.cos(3.0 * np.arange(size) ** 2) * (np.arange(size) != k)
        moved = [centre + way * DEPTH * np.eye(size)[k] for way in (-1, 0, 1)]
        low, here, high = (float(along @ _curvature(prior, x, along[None])[0]) for x in moved)
        if max(low, high) - here > 0.01 + 3 * abs(here - min(low, high)):
            ways[k] = max(low, high) - here, 1 if high > low else -1
    scales = sorted(ways, key=lambda k: -ways[k][0])[: min(MOST_SCALES, size - 1)]

    while scales:  # A candidate that proves false goes back among the others.
        others = np.setdiff1d(np.arange(size), scales)
        root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariance)[np.ix_(others, others)]))
        axes = root.T @ np.eye(size)[others]
        necks = {k: found for k in scales if (found := _neck(prior, centre, axes, k, ways[k][1]))}
        if len(necks) == len(scales):
            break
        scales = list(necks)
    else:
        return None
    rates, precisions, pulls = map(np.array, zip(*necks.values(), strict=True))
    rest = _at_least(np.eye(len(others)) - precisions.sum(axis=0), LEAST_DATA)
    return Warp(np.array(scales), others, centre, root, rates, precisions, pulls, rest)


def _curvature(prior: Slope, x: Array, axes: Array) -> Array:
    """Return the prior's negative Hessian times each axis."""
    return np.array([prior(x - _STEP * a)[1] - prior(x + _STEP * a)[1] for a in axes]) / (2 * _STEP)


def _at_least(matrix: Array, least: float) -> Array:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(vectors * np.maximum(values, least) @ vectors.T)


def _neck(
    prior: Slope, centre: Array, axes: Array, k: int, way: int
) -> tuple[float, Array, Array] | None:
    """Return r, Λ and the pull of coordinate k, if a precision grows exponentially that way."""
    step = way * np.eye(len(centre))[k]

    def depth(u: Array) -> tuple[float, Array]:
        value, gradient = prior(centre + 1.5 * DEPTH * step + u @ axes)
        return min(float(u @ u) / 2 - value, 1e300), u - axes @ gradient

    # Only at the neck's own centre does a prior that is not normal scale like one.
    with np.errstate(all="ignore"):
        u = optimize.minimize(depth, np.zeros(len(axes)), jac=True, method="L-BFGS-B").x
    points = [centre + u @ axes + j * step for j in range(3)]
    first, second = np.diff([_curvature(prior, x, axes) @ axes.T for x in points], axis=0)
    if not np.trace(second) > 1.5 * np.trace(first) > 1e-6:  # Less is rounding.
        return None
    growth = np.trace(second) / np.trace(first)
    precision = _at_least(first / (growth - 1), 0)
    slope = axes @ (prior(points[1])[1] - prior(points[0])[1]) / (growth - 1)
    return way * math.log(growth), precision, precision @ u + slope
