"""A mixture of multivariate Student-t distributions, fitted to weighted points by EM.

Each part takes its points' covariance as its scale matrix, which leaves it somewhat wider than
they are, as a proposal should be. One more part, wider and heavier still, bounds the weights. If
the prior has a funnel, the parts live in the variables of a warp.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import special

from pystanpf.density.problem import Array
from pystanpf.sources.warp import Warp

MOST_PARTS = 10
DRAWS_A_PARAMETER = 3  # Effective draws for each number that a fit estimates.
EM_STEPS = 12
# The points that an earlier covariance counts as, beyond one a parameter: of a lone part, and of
# one among several, which could leave holes between them.
INERTIA = 2, 20
EVEN_SHARE = 0.1  # Is split evenly among the parts, so that a small mode keeps being visited.
GUARD_SHARE, GUARD_SCALE, GUARD_DEGREES = 0.06, 1.5, 3.0
SCOUT_SHARE, SCOUT_SCALE = 0.15, 2.5


def effective_size(log_weights: Array) -> float:
    """Return Kish's effective sample size."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


@cache
def _standard(size: int) -> list[Any]:
    """Return the laws of a part and of the guard, at unit scale.

    A t's radius varies as a whole, which in many dimensions would waste most of the draws.
    """
    return [scipy.stats.multivariate_t(np.zeros(size), df=n) for n in (4 + size, GUARD_DEGREES)]


@dataclass(frozen=True)
class Mixture:
    """The arrays are indexed by part, and leave out the guard."""

    shares: Array
    means: Array
    covariances: Array
    warp: Warp | None = None
    error: ClassVar[float] = 0.0  # Of its integral.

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
    def _laws(self) -> tuple[Array, Array, Array]:
        """Return the shares, the means and the Cholesky factors. The guard's come last."""
        count, size = self.means.shape
        mean, whole = self.moments
        extra = [(GUARD_SHARE, GUARD_SCALE**2 * whole)]
        if self.warp:  # A scout goes far along the scales, and is ordinary in all else.
            scales = np.isin(np.arange(size), self.warp.scales)
            apart = np.where(np.equal.outer(scales, scales), whole, 0)
            extra.insert(0, (SCOUT_SHARE, apart * np.where(scales, SCOUT_SCALE**2, 1)))
        others, covariances = zip(*extra, strict=True)
        shares = (1 - sum(others)) * ((1 - EVEN_SHARE) * self.shares + EVEN_SHARE / count)
        means = np.vstack([self.means, *[mean] * len(extra)])
        return np.r_[shares, others], means, np.linalg.cholesky([*self.covariances, *covariances])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        shares, means, factors = self._laws
        parts = rng.choice(len(shares), count, p=shares)
        points = np.empty((count, size := means.shape[1]))
        for k in np.unique(parts):
            z = _standard(size)[int(k == len(shares) - 1)].rvs(int((parts == k).sum()), rng)
            points[parts == k] = means[k] + z.reshape(-1, size) @ factors[k].T
        return self.outward(points)

    def log_density(self, points: Array) -> Array:
        shares, means, factors = self._laws
        z, log_jacobians = self.inward(points)
        white = (z - means[:, None]) @ np.linalg.inv(factors).swapaxes(1, 2)
        part, guard = _standard(z.shape[1])
        each = np.append(part.logpdf(white[:-1]), guard.logpdf(white[-1:])).reshape(len(shares), -1)
        each += (np.log(shares) - np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1))[:, None]
        return np.asarray(special.logsumexp(each, axis=0) + log_jacobians)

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
    inertia = size + INERTIA[len(counts) > 1]
    kept = np.clip(by_noise, inertia / (counts + inertia), 1)[:, None, None]
    return np.asarray(kept * earlier + (1 - kept) * seen)
