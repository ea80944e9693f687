"""A mixture of multivariate Student-t distributions, fitted to weighted points by EM.

Each part takes its points' covariance as its scale matrix, which leaves it somewhat wider than
they are, as a proposal should be. One more part, wider and heavier still, bounds the weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pystanpf.density.problem import Array

MOST_PARTS = 10
DRAWS_A_PARAMETER = 3  # Effective draws for each number that a fit estimates.
EM_STEPS = 12
EVEN_SHARE = 0.1  # Is split evenly among the parts, so that a small mode keeps being visited.
GUARD_SHARE, GUARD_SCALE, GUARD_DEGREES = 0.06, 1.5, 3.0


def log_sum_exp(x: Array, axis: int = 0) -> Array:
    top = np.max(x, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(x - top).sum(axis=axis)) + top.squeeze(axis))


def effective_size(log_weights: Array) -> float:
    """Return Kish's effective sample size."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


@dataclass(frozen=True)
class Mixture:
    """The arrays are indexed by part, and leave out the guard."""

    shares: Array
    means: Array
    covariances: Array

    @classmethod
    def normal(cls, mean: Array, covariance: Array) -> Mixture:
        return cls(np.ones(1), mean[None], covariance[None])

    @classmethod
    def of_draws(cls, draws: Array, rng: np.random.Generator) -> Mixture:
        """Fit from nothing, to draws that may be repeats of each other."""
        variances = draws.var(axis=0)
        mixture = cls.normal(draws.mean(axis=0), np.diag(np.where(variances > 0, variances, 1e-6)))
        distinct, counts = np.unique(draws, axis=0, return_counts=True)
        for _ in range(4):  # Each fit may double the parts.
            mixture = mixture.refitted(distinct, np.log(counts), rng)
        return mixture

    @property
    def mean(self) -> Array:
        return np.asarray(self.shares @ self.means)

    @property
    def covariance(self) -> Array:
        apart = self.means - self.mean
        return np.tensordot(self.shares, self.covariances, 1) + (self.shares * apart.T) @ apart

    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """Return the shares, means, Cholesky factors and degrees of freedom, with the guard's."""
        count, size = self.means.shape
        shares = (1 - EVEN_SHARE) * self.shares + EVEN_SHARE / count
        covariances = np.array([*self.covariances, GUARD_SCALE**2 * self.covariance])
        # A t's radius varies as a whole, which in many dimensions would waste most of the draws.
        degrees = np.array([*[5.0 + size] * count, GUARD_DEGREES])
        return (
            np.append((1 - GUARD_SHARE) * shares, GUARD_SHARE),
            np.array([*self.means, self.mean]),
            np.linalg.cholesky(covariances),
            degrees,
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        shares, means, factors, degrees = self._parts()
        part = rng.choice(len(shares), count, p=shares / shares.sum())
        points = rng.standard_normal((count, means.shape[1]))
        points *= np.sqrt(degrees[part] / rng.chisquare(degrees[part]))[:, None]
        for k in range(len(shares)):
            points[part == k] = means[k] + points[part == k] @ factors[k].T
        return points

    def log_density(self, points: Array) -> Array:
        shares, means, factors, degrees = self._parts()
        size = means.shape[1]
        squares, log_volumes = _distances(points, means, factors)
        constants = [
            math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
            for nu in degrees
        ]
        tails = (degrees[:, None] + size) / 2 * np.log1p(squares / degrees[:, None])
        return log_sum_exp((np.log(shares) + constants - log_volumes)[:, None] - tails)

    def refitted(self, points: Array, log_weights: Array, rng: np.random.Generator) -> Mixture:
        """Fit to weighted points from here, with more parts if the points can support them."""
        size, ess = points.shape[1], effective_size(log_weights)
        weights = np.exp(log_weights - log_weights.max())
        counted = weights > 1e-4 * weights.sum() / len(weights)
        points, weights = points[counted], weights[counted] * (ess / weights.sum())
        supported = int(ess / (DRAWS_A_PARAMETER * (size + 1) * (size + 2) / 2))
        mixture = self
        while len(mixture.shares) < min(supported, MOST_PARTS, 2 * len(self.shares)):
            mixture = mixture._split(rng)

        # Each part's last covariance counts as a few points, which keeps it from collapsing.
        earlier, trust = mixture.covariances, size + 2
        for _ in range(EM_STEPS if len(mixture.shares) > 1 else 1):
            factors = np.asarray(np.linalg.cholesky(mixture.covariances))
            squares, log_volumes = _distances(points, mixture.means, factors)
            fits = (np.log(mixture.shares) - log_volumes)[:, None] - squares / 2
            owned = np.exp(fits - log_sum_exp(fits)) * weights
            counts = owned.sum(axis=1)
            kept = counts >= min(1.0, counts.max())
            owned, counts, earlier = owned[kept], counts[kept], earlier[kept]
            means = owned @ points / counts[:, None]
            apart = points - means[:, None]
            scatter = (apart * owned[..., None]).transpose(0, 2, 1) @ apart
            covariances = (scatter + trust * earlier) / (counts + trust)[:, None, None]
            mixture = Mixture(counts / counts.sum(), means, covariances)
        return mixture

    def _split(self, rng: np.random.Generator) -> Mixture:
        """Halve the largest part along a random direction, and keep its mean and covariance."""
        k = int(self.shares.argmax())
        direction = rng.standard_normal(self.means.shape[1])
        step = 0.6 * np.linalg.cholesky(self.covariances[k]) @ direction / np.linalg.norm(direction)
        order = [*range(len(self.shares)), k]
        shares, means, covariances = self.shares[order], self.means[order], self.covariances[order]
        shares[[k, -1]] /= 2
        means[[k, -1]] += [step, -step]
        covariances[[k, -1]] -= np.outer(step, step)
        return Mixture(shares, means, covariances)


def _distances(points: Array, means: Array, factors: Array) -> tuple[Array, Array]:
    """Return squared Mahalanobis distances by part and point, and each factor's log determinant."""
    white = np.linalg.inv(factors) @ (points - means[:, None]).transpose(0, 2, 1)
    return (white**2).sum(axis=1), np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
