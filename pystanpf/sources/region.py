"""Where the posterior lies: its scale, and points for filters to be measured at."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pystanpf.density.problem import Array

POINTS = 16


@dataclass(frozen=True)
class Region:
    centre: Array
    scale: Array  # A square root of the covariance.
    points: Array  # Like posterior draws.
    other_modes: tuple[Array, ...] = ()  # Those that the search found, if they may have mass.

    @classmethod
    def of_draws(cls, draws: Array, points: Array) -> Region:
        covariance = np.atleast_2d(np.cov(draws.T))
        covariance += np.diag(1e-9 * np.diag(covariance) + 1e-300)
        return cls(draws.mean(axis=0), np.asarray(np.linalg.cholesky(covariance)), points)

    def stretched(self, count: int) -> Array:
        """Return points in the directions of the outermost, and opposite, beyond any usual draw."""
        white = np.linalg.solve(self.scale, (self.points - self.centre).T).T
        farthest = white[np.argsort(-np.linalg.norm(white, axis=1))[: count // 2]]
        lengths = np.linalg.norm(farthest, axis=1, keepdims=True) + 1e-300
        steps = farthest / lengths * (np.sqrt(len(self.centre)) + 2.5) @ self.scale.T
        return np.vstack([self.centre + steps, self.centre - steps])

    def starts(self, count: int) -> list[Array]:
        """Return initial values that lie far apart, so that R-hat sees any second mode."""
        candidates = np.array([*self.other_modes, *self.points])
        white = np.linalg.solve(self.scale, (candidates - self.centre).T).T
        chosen = [len(self.other_modes)]
        while len(chosen) < min(count, len(candidates)):
            gaps = np.linalg.norm(white[:, None] - white[chosen], axis=-1).min(axis=1)
            chosen.append(int(gaps.argmax()))
        return [candidates[chosen[i % len(chosen)]] for i in range(count)]
