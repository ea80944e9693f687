"""A mixture of multivariate Student-t distributions, fitted to weighted points by EM.

Each part takes its points' covariance as its scale matrix, which leaves it somewhat wider than
they are, as a proposal should be. One more part, wider and heavier still, bounds the weights. If
the prior has a funnel, the parts live in the variables of a warp.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import special

from pystanpf.density.problem import Array
from pystanpf.sources.warp import Warp

MOST_PARTS = 10
DRAWS_A_PARAMETER = 3  # Effective draws for each number that a fit estimates.
EM_STEPS = 12
EVEN_SHARE = 0.1  # Is split evenly among the parts, so that a small mode keeps being visited.
GUARD_SHARE, GUARD_SCALE, GUARD_DEGREES = 0.06, 1.5, 3.0
SCOUT_SHARE, SCOUT_SCALE = 0.15, 2.5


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
    warp: Warp | None = None

    @classmethod
    def of_draws(cls, draws: Array, rng: np.random.Generator, warp: Warp | None = None) -> Mixture:
        """Fit from nothing, to draws that may be repeats of each other."""
        z = warp.forward(draws)[0] if warp else draws
        variances = np.where(z.var(axis=0) > 0, z.var(axis=0), 1e-6)
        mixture = cls(np.ones(1), z.mean(axis=0)[None], np.diag(variances)[None], warp)
        distinct, counts = np.unique(draws, axis=0, return_counts=True)
        for _ in range(3):  # Each fit may double the parts.
            mixture = mixture.refitted(distinct, np.log(counts), rng)
        return mixture

    def inward(self, x: Array) -> tuple[Array, Array]:
        """Return points in the variables of the parts, and the log Jacobian."""
        return self.warp.forward(x) if self.warp else (x, np.zeros(len(x)))

    def outward(self, z: Array) -> Array:
        return self.warp.inverse(z) if self.warp else z

    @property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of the parts together, taken as normals."""
        mean = self.shares @ self.means
        apart = self.means - mean
        within = np.tensordot(self.shares, self.covariances, 1)
        return mean, within + (self.shares * apart.T) @ apart

    @cached_property
    def _laws(self) -> tuple[Array, list[Any]]:
        """Return the parts' shares and distributions, with the guard's.

        Each distribution has unit scale, and comes with the mean and Cholesky factor that place it.
        """
        count, size = self.means.shape
        mean, whole = self.moments
        # A t's radius varies as a whole, which in many dimensions would waste most of the draws.
        part, guard = (
            scipy.stats.multivariate_t(np.zeros(size), df=n) for n in (5 + size, GUARD_DEGREES)
        )
        laws = [(part, *placed) for placed in zip(self.means, self.covariances, strict=True)]
        laws.append((guard, mean, GUARD_SCALE**2 * whole))
        extra = [GUARD_SHARE]
        if self.warp:  # A scout goes far along the scales, and is ordinary in all else.
            scales = np.isin(np.arange(size), self.warp.scales)
            apart = np.where(np.equal.outer(scales, scales), whole, 0)
            laws.append((part, mean, apart * np.where(scales, SCOUT_SCALE**2, 1)))
            extra.append(SCOUT_SHARE)
        shares = (1 - sum(extra)) * ((1 - EVEN_SHARE) * self.shares + EVEN_SHARE / count)
        return np.r_[shares, extra], [(law, m, np.linalg.cholesky(c)) for law, m, c in laws]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        shares, laws = self._laws
        parts = rng.choice(len(shares), count, p=shares)
        points = np.empty((count, self.means.shape[1]))
        for k, (law, mean, factor) in enumerate(laws):
            if number := int((parts == k).sum()):
                points[parts == k] = mean + law.rvs(number, rng).reshape(number, -1) @ factor.T
        return self.outward(points)

    def log_density(self, points: Array) -> Array:
        shares, laws = self._laws
        z, log_jacobians = self.inward(points)
        each = [
            np.atleast_1d(law.logpdf((z - mean) @ np.linalg.inv(factor).T))
            - np.log(np.diag(factor)).sum()
            for law, mean, factor in laws
        ]
        return np.asarray(special.logsumexp(each + np.log(shares)[:, None], axis=0) + log_jacobians)

    def refitted(self, points: Array, log_weights: Array, rng: np.random.Generator) -> Mixture:
        """Fit to weighted points from here, with more parts if the points can support them."""
        size, ess = points.shape[1], effective_size(log_weights)
        weights = np.exp(log_weights - log_weights.max())
        counted = weights > 1e-4 * weights.sum() / len(weights)
        points, weights = points[counted], weights[counted] * (ess / weights.sum())
        warp = self.warp.refitted(points, weights, rng) if self.warp else None
        mixture, z = self, self.inward(points)[0]
        points = warp.forward(points)[0] if warp else points
        supported = int(ess / (DRAWS_A_PARAMETER * (size + 1) * (size + 2) / 2))
        while len(mixture.shares) < min(supported, MOST_PARTS, 2 * len(self.shares)):
            mixture = mixture._split(rng)

        earlier = mixture.covariances
        for _ in range(EM_STEPS if len(mixture.shares) > 1 else 1):
            owned = special.softmax(mixture._fits(z), axis=0) * weights
            counts = owned.sum(axis=1)
            kept = counts >= min(1.0, counts.max())
            owned, counts, earlier = owned[kept], counts[kept], earlier[kept]
            means = owned @ points / counts[:, None]
            apart = points - means[:, None]
            seen = (apart * owned[..., None]).transpose(0, 2, 1) @ apart / counts[:, None, None]
            covariances = _shrunk(seen, earlier, counts)
            mixture, z = Mixture(counts / counts.sum(), means, covariances, warp), points
        return mixture

    def _fits(self, z: Array) -> Array:
        """Return the log density of each point under each part as a normal, times its share."""
        factors = np.linalg.cholesky(self.covariances)
        white = np.linalg.inv(factors) @ (z - self.means[:, None]).transpose(0, 2, 1)
        log_volumes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray((np.log(self.shares) - log_volumes)[:, None] - (white**2).sum(axis=1) / 2)

    def under(self, warp: Warp | None, rng: np.random.Generator) -> Mixture:
        """Carry the parts over to the variables of a warp, by the moments of their draws."""
        if warp is None:
            return self
        count = 50 * self.means.shape[1]
        clouds = [
            warp.forward(rng.multivariate_normal(mean, covariance, count, method="cholesky"))[0]
            for mean, covariance in zip(self.means, self.covariances, strict=True)
        ]
        covariances = np.array([np.cov(cloud.T) for cloud in clouds])
        return Mixture(self.shares, np.mean(clouds, axis=1), covariances, warp)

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
        return Mixture(shares, means, covariances, self.warp)


def _shrunk(seen: Array, earlier: Array, counts: Array) -> Array:
    """Keep as much of each earlier covariance as the points' own noise could explain.

    That is Ledoit and Wolf's rule. It also counts as a few points, so that no part collapses.
    """
    size = seen.shape[1]
    change = np.linalg.solve(earlier, seen) - np.eye(size)
    distances = np.einsum("kij,kji->k", change, change)
    by_noise = (size * (size + 1) - 4) / counts / np.maximum(distances, 1e-12)
    kept = np.clip(by_noise, (size + 2) / (counts + size + 2), 1)[:, None, None]
    return np.asarray(kept * earlier + (1 - kept) * seen)
