"""A smooth guess at a dear log density, and a proposal that it screens.

Weights learn only from the few points that carry them. A regression learns from every point, and
averages the filter's noise away. Its draws cost nothing, so they shape the mixture, and the filter
then runs only where the guess has mass. Each draw is still weighed by the filter, over the density
that it really came from, so a wrong guess costs efficiency alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from pystanpf.density.problem import Array
from pystanpf.sources.mixture import Mixture

MOST_POINTS = 2500  # The latest so many make the guess. Its fit costs their cube.
REACH = 1.5  # The kernel's length, in radii of the mixture.
AMPLITUDES = (10.0, 100.0, 1000.0)  # Variances of the part that is not quadratic.
FREE_DRAWS, BLOCK = 1000, 1000  # For each parameter; and those whose kernel is held at once.
REFITS = 2  # Of the mixture to one guess. Each widens it only so far, which bounds extrapolation.
ACCEPTED = 0.04  # The share of the mixture's draws that pass the screen,
UNSCREENED = 0.12  # and the share of the proposal that goes around it.


@dataclass(frozen=True)
class Surrogate:
    """A Gaussian process: a quadratic plus a radial kernel, in whitened coordinates."""

    centre: Array
    whitening: Array
    knots: Array
    weights: Array  # Of the knots.
    amplitude: float

    @classmethod
    def fit(cls, points: Array, values: Array, noise: float, near: Mixture) -> Surrogate:
        """`noise` is the values' sd. Those far below the top count for little."""
        centre, covariance = near.moments
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        z, size = (points - centre) @ whitening, len(centre)
        top = np.quantile(values[np.isfinite(values)], 0.9)
        kept = np.flatnonzero((z**2).sum(axis=1) < 5 * size + 10)[-MOST_POINTS:]
        z, values = z[kept], np.maximum(values[kept] - top, -2 * size - 15)
        variances = (noise**2 + 0.05) * (1 + (values / 8) ** 2) + (values / (size + 4)) ** 4
        plain, radial = _kernels(z, z)
        plain[np.diag_indices(len(z))] += variances

        def solved(amplitude: float) -> tuple[float, float, Array]:
            factor = linalg.cho_factor(plain + amplitude * radial, overwrite_a=True)
            weights = linalg.cho_solve(factor, values)
            return values @ weights / 2 + np.log(np.diag(factor[0])).sum(), amplitude, weights

        _, amplitude, weights = min(map(solved, AMPLITUDES), key=lambda fit: fit[0])
        return cls(centre, whitening, z, weights, amplitude)

    def __call__(self, points: Array) -> Array:
        z = (points - self.centre) @ self.whitening
        blocks = (_kernels(z[k : k + BLOCK], self.knots) for k in range(0, len(z), BLOCK))
        guesses = [a @ self.weights + self.amplitude * (b @ self.weights) for a, b in blocks]
        return np.concatenate([[], *guesses])


def _kernels(a: Array, b: Array) -> tuple[Array, Array]:
    products, scale = a @ b.T, 1 / (REACH**2 * a.shape[1])
    radial = products - (a**2).sum(axis=1)[:, None] / 2
    radial -= (b**2).sum(axis=1) / 2
    radial *= scale
    return 100 + products * (1 + 0.3 * products), np.exp(radial, out=radial)


@dataclass(frozen=True)
class Screened:
    """Draws from the mixture, each kept with a chance that follows its guessed weight."""

    mixture: Mixture
    guess: Surrogate
    ceiling: float  # The guessed log weight at which a draw is sure to be kept.
    accepted: float  # The chance of that, over the mixture,
    error: float  # and its relative standard error.

    @classmethod
    def of(cls, mixture: Mixture, guess: Surrogate, rng: np.random.Generator) -> Screened:
        """First fit the mixture to the guess."""
        for refits in range(REFITS, -1, -1):
            points = mixture.draw(FREE_DRAWS * len(guess.centre), rng)
            log_weights = _guessed_weights(guess, points, mixture.log_density(points))
            ceiling = _ceiling(log_weights)
            if refits:
                mixture = mixture.refitted(points, np.minimum(log_weights, ceiling), rng)
        chances = np.exp(np.minimum(log_weights - ceiling, 0))
        error = chances.std() / chances.mean() / math.sqrt(len(chances))
        return cls(mixture, guess, ceiling, chances.mean(), error)

    def _log_chance(self, points: Array, proposed: Array) -> Array:
        return np.minimum(_guessed_weights(self.guess, points, proposed) - self.ceiling, 0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        drawn = self.mixture.draw(rng.binomial(count, UNSCREENED), rng)
        while len(drawn) < count:
            points = self.mixture.draw(math.ceil((count + 10 - len(drawn)) / self.accepted), rng)
            chances = np.exp(self._log_chance(points, self.mixture.log_density(points)))
            drawn = np.vstack([drawn, points[rng.random(len(points)) < chances]])
        return rng.permutation(drawn[:count])

    def log_density(self, points: Array) -> Array:
        proposed = self.mixture.log_density(points)
        passed = self._log_chance(points, proposed) + math.log((1 - UNSCREENED) / self.accepted)
        return np.asarray(proposed + np.logaddexp(passed, math.log(UNSCREENED)))


def _guessed_weights(guess: Surrogate, points: Array, proposed: Array) -> Array:
    """The guess is flattened a little, since it errs most in the tails. Far out it says nothing."""
    size = len(guess.centre)
    radii = (((points - guess.centre) @ guess.whitening) ** 2).sum(axis=1)
    values = np.minimum(guess(points), size / 2) - np.maximum(radii - 4 * size - 8, 0)
    return np.asarray((1 - 2 / max(size, 12)) * values - proposed)


def _ceiling(log_weights: Array) -> float:
    def spare(ceiling: float) -> float:
        kept = special.logsumexp(np.minimum(log_weights - ceiling, 0))
        return float(kept - math.log(ACCEPTED * len(log_weights)))

    highest = float(log_weights.max())
    if spare(highest) >= 0:
        return highest
    return float(optimize.brentq(spare, np.median(log_weights), highest, xtol=0.01))
