"""The population: points, each with its own unbiased estimate, that run's seed, and a weight.

Its members come from a source of known density q, a mixture or chains on a cheap filter. A member's
estimate p̂ stays with it, so a weight of p̂ / q and every Metropolis move are exact, however noisy
the filter (Andrieu and Roberts, 2009).

The first axis separates sub-populations, which become the result's chains. Resampling stays within
each and keeps the order. So relatives sit side by side, and ArviZ counts them as autocorrelation.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array
from pystanpf.filters.estimator import Density
from pystanpf.running.evaluator import Seeds, fresh_seeds
from pystanpf.running.monitor import Stopped
from pystanpf.sources.chains import FEWEST_KEPT


class Source(Protocol):
    def log_density(self, points: Array, origins: NDArray[Any]) -> Array:
        """Return log q, up to a constant. A source may have a different q for each origin."""


@dataclass(frozen=True)
class Population:
    """The arrays are indexed by sub-population and member."""

    points: Array
    values: Array  # log p̂
    seeds: Seeds
    proposed: Array  # log q
    origins: NDArray[np.intp]
    ancestors: NDArray[np.intp]  # Each member's place among the source's draws.

    @classmethod
    def scored(
        cls,
        density: Density,
        points: Array,
        proposed: Array,
        rng: np.random.Generator,
        origins: NDArray[np.intp] | int = 0,
    ) -> Population:
        """Run the filter at a source's draws. A lack of time cuts all sub-populations alike."""
        chains, count, size = points.shape
        seeds = fresh_seeds(rng, (count, chains))
        values = density.values(
            points.swapaxes(0, 1).reshape(-1, size), seeds.ravel(), partial=True
        )
        if (done := len(values) // chains) < min(FEWEST_KEPT, count):
            raise Stopped
        return cls(
            points=points[:, :done],
            values=values[: done * chains].reshape(done, chains).T,
            seeds=seeds[:done].T,
            proposed=proposed[:, :done],
            origins=np.broadcast_to(origins, (chains, count))[:, :done],
            ancestors=np.tile(np.arange(done), (chains, 1)),
        )

    @classmethod
    def joined(cls, parts: list[Population]) -> Population:
        whole = cls(*(np.hstack([getattr(part, f.name) for part in parts]) for f in fields(cls)))
        return replace(whole, ancestors=np.indices(whole.values.shape)[1])

    @property
    def log_weights(self) -> Array:
        """Those that take the source's own draws to the posterior."""
        with np.errstate(invalid="ignore"):
            return np.where(self.proposed > -np.inf, self.values - self.proposed, -np.inf)

    @property
    def flat_points(self) -> Array:
        return self.points.reshape(-1, self.points.shape[-1])

    def __getitem__(self, index: Any) -> Population:
        return Population(*(getattr(self, field.name)[index] for field in fields(self)))

    def resampled(self, log_weights: Array, count: int, rng: np.random.Generator) -> Population:
        if not np.isfinite(log_weights).any(axis=1).all():
            raise RuntimeError("The exact filter gives no density to any draw of a chain.")
        rows = np.array([systematic(row, rng.random(), count) for row in log_weights])
        return self[np.arange(len(rows))[:, None], rows]


def systematic(log_weights: Array, u: float, count: int) -> NDArray[np.intp]:
    """Resample by the points (u + i) / count, for u in [0, 1). The indices do not decrease."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (u + np.arange(count)) / count * cumulative[-1]
    return np.searchsorted(cumulative, np.minimum(points, np.nextafter(cumulative[-1], 0)), "right")
