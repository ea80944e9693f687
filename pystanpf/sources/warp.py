"""A change of variables that straightens a funnel.

In a funnel, a few coordinates s set the scale of the others. Each of the others is regressed on
those before it, and its residual is divided by an sd whose logarithm is piecewise linear in s. That
is the non-centred form, learnt from draws. A linear logarithm also holds where no draw has been, so
a mixture in the new variables reaches down the neck.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from pystanpf.density.problem import Array

MOST_SCALES = 3
LEAST_GAIN = 0.05  # Nats a point, for a coordinate to count as a scale.
LARGEST = 100  # Parameters. The fit's cost grows as their cube.
REACH = 10.0  # In sds of a scale. Farther out, the others' sds stay as they are.


@dataclass(frozen=True)
class Warp:
    scales: NDArray[np.intp]
    others: NDArray[np.intp]
    centre: Array  # Of all the coordinates, as is
    spread: Array
    lower: Array  # Unit triangular. It takes the others to their residuals.
    shifts: Array  # By feature and residual, as are the
    log_sds: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the new variables, and the log Jacobian."""
        z = (x - self.centre) / self.spread
        levels, ramps = _features(z[:, self.scales])
        log_sds = (ramps @ self.log_sds).clip(-50, 50)
        residuals = z[:, self.others] @ self.lower.T - levels @ self.shifts
        z[:, self.others] = residuals * np.exp(-log_sds)
        return z, -log_sds.sum(axis=1) - np.log(self.spread).sum()

    def inverse(self, z: Array) -> Array:
        x = z.copy()
        levels, ramps = _features(z[:, self.scales])
        residuals = z[:, self.others] * np.exp((ramps @ self.log_sds).clip(-50, 50))
        residuals += levels @ self.shifts
        x[:, self.others] = linalg.solve_triangular(self.lower, residuals.T, lower=True).T
        return np.asarray(self.centre + self.spread * x)


def _features(s: Array) -> tuple[Array, Array]:
    """Return those of the means, which level off on each side, and of the log sds, which do not."""
    s, ones = 2 * s.clip(-REACH, REACH), np.ones((len(s), 1))
    return np.hstack([ones, special.expit(s)]), np.hstack([ones, s, np.logaddexp(0, s)])


def fit_warp(points: Array, weights: Array) -> Warp | None:
    """Return a warp if one pays. The weights add up to the points' effective number."""
    size, count = points.shape[1], weights.sum()
    if not 1 < size <= LARGEST or count < 10 * size:
        return None
    centre = weights @ points / count
    spread = np.sqrt(weights @ (points - centre) ** 2 / count)
    if not spread.all():
        return None
    z, shares = (points - centre) / spread, weights / count
    best, residuals = None, z
    chosen: list[int] = []
    bar = _log_volume(z, shares)
    while len(chosen) < min(MOST_SCALES, size - 1):
        gains = _gains(residuals, z, shares)
        gains[chosen] = 0
        penalty = LEAST_GAIN + 4 * size / count  # Twice what its coefficients gain by chance.
        if gains.max() < penalty / 2:
            break
        chosen.append(int(gains.argmax()))
        warp = _fitted(z, shares, np.array(chosen), centre, spread)
        residuals, log_jacobians = warp.forward(points)
        volume = _log_volume(residuals, shares) - shares @ log_jacobians - np.log(spread).sum()
        if not volume < bar - penalty:
            break
        best, bar = warp, volume
    return best


def _covariance(z: Array, shares: Array) -> Array:
    return np.asarray(np.cov(z.T, aweights=shares, ddof=0) + 1e-12 * np.eye(z.shape[1]))


def _log_volume(z: Array, shares: Array) -> float:
    return float(np.linalg.slogdet(_covariance(z, shares))[1] / 2)


def _gains(residuals: Array, z: Array, shares: Array) -> Array:
    """Guess the nats that each coordinate would gain as a scale, from the others' sizes."""
    precision = np.linalg.inv(_covariance(residuals, shares))
    alone = (residuals - shares @ residuals) @ precision / np.sqrt(np.diag(precision))
    sizes = np.log(alone**2 + 0.01) / 2
    slopes = (z * shares[:, None]).T @ (sizes - shares @ sizes)
    np.fill_diagonal(slopes, 0)
    return np.asarray((slopes**2).sum(axis=1))


def _fitted(
    z: Array, shares: Array, scales: NDArray[np.intp], centre: Array, spread: Array
) -> Warp:
    """Maximise the likelihood, by weighted least squares and Fisher scoring in turn."""
    others = np.setdiff1d(np.arange(z.shape[1]), scales)
    levels, ramps = _features(z[:, scales])
    lower = np.eye(len(others))
    shifts, log_sds = (np.zeros((f.shape[1], len(others))) for f in (levels, ramps))
    scoring = np.linalg.solve(
        (ramps.T * shares) @ ramps + 1e-4 * np.eye(ramps.shape[1]), ramps.T * shares
    )
    for j, target in enumerate(z[:, others].T):
        design = np.hstack([levels, z[:, others[:j]]])
        for turn in range(4):
            precise = shares * np.exp(-2 * (ramps @ log_sds[:, j]).clip(-20, 20))
            normal = (design.T * precise) @ design
            normal += 1e-9 * np.trace(normal) * np.eye(len(normal))
            fit = np.linalg.solve(normal, design.T @ (precise * target))
            squares = (target - design @ fit) ** 2 + 1e-24
            if turn == 0:
                log_sds[:, j] = scoring @ (np.log(squares) / 2 + 0.64)  # E log |z| is -0.64.
            for _ in range(3):
                excess = squares * np.exp(-2 * (ramps @ log_sds[:, j]).clip(-20, 20)) - 1
                log_sds[:, j] += scoring @ excess.clip(max=10) / 2
        shifts[:, j], lower[j, :j] = fit[: levels.shape[1]], -fit[levels.shape[1] :]
    return Warp(scales, others, centre, spread, lower, shifts, log_sds)
