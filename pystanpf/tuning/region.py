"""Where the posterior lies: a mixture that resembles it, and points to measure filters at."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.samplers.mixture import Mixture

POINTS = 16


@dataclass(frozen=True)
class Region:
    mixture: Mixture
    centre: Array
    scale: Array  # A square root of the covariance.
    points: Array  # Like posterior draws.
    other_modes: tuple[Array, ...] = ()  # Those that a climb found, if they may have mass.

    @classmethod
    def of_mixture(cls, mixture: Mixture, points: Array) -> Region:
        return cls(
            mixture, mixture.mean, np.asarray(np.linalg.cholesky(mixture.covariance)), points
        )

    @classmethod
    def of_draws(cls, draws: Array, rng: np.random.Generator) -> Region:
        return cls.of_mixture(Mixture.of_draws(draws, rng), rng.choice(draws, POINTS))

    def starts(self, count: int) -> list[Array]:
        """Return initial values that lie far apart, so that R-hat sees any second mode."""
        candidates = np.array([*self.other_modes, *self.points])
        white = np.linalg.solve(self.scale, (candidates - self.centre).T).T
        chosen = [len(self.other_modes)]
        while len(chosen) < min(count, len(candidates)):
            gaps = np.linalg.norm(white[:, None] - white[chosen], axis=-1).min(axis=1)
            chosen.append(int(gaps.argmax()))
        return [candidates[chosen[i % len(chosen)]] for i in range(count)]
