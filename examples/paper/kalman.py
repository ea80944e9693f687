"""Exact answers for the linear Gaussian experiments, and their simulated series."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

import pystanpf

TRUTH = {"phi": 0.7, "sigma_v": 1.2, "sigma_e": 1.0}
PRIOR_MEAN = {"phi": 0.0, "sigma_v": 1.0, "sigma_e": 1.0}


def series(steps: int) -> NDArray[np.float64]:
    """The first steps of the one series that every linear Gaussian experiment uses."""
    model = pystanpf.load_model("linear_gaussian")
    return np.asarray(pystanpf.simulate(model, {"T": 250}, TRUTH, seed=1).y)[:steps]


def loglik(y: NDArray, phi: ArrayLike, sigma_v: ArrayLike, sigma_e: ArrayLike) -> NDArray:
    """The Kalman filter from x_0 = 0. The parameters broadcast, and may be complex."""
    mean = variance = total = 0.0
    for observed in y:
        mean, variance = phi * mean, np.square(phi) * variance + np.square(sigma_v)
        error, spread = observed - mean, variance + np.square(sigma_e)
        total = total - (np.log(2 * np.pi * spread) + error**2 / spread) / 2
        mean, variance = mean + variance / spread * error, variance - variance**2 / spread
    return total


def posterior(y: NDArray, sigma_e: float | None = None) -> dict[str, tuple[NDArray, NDArray]]:
    """Each parameter's grid and the posterior mass on it, by the midpoint rule."""
    middles = (np.arange(80) + 0.5) / 80
    axes = {"phi": 2 * middles - 0.6, "sigma_v": 3 * middles}
    axes["sigma_e"] = 2.5 * middles if sigma_e is None else np.array([sigma_e])
    phi, v, e = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    log_density = loglik(y, phi, v, e) - phi**2 / 2 - v - e
    mass = np.exp(log_density - log_density.max())
    mass /= mass.sum()
    return {
        name: (grid, mass.sum(axis=tuple({0, 1, 2} - {k})))
        for k, (name, grid) in enumerate(axes.items())
    }


def exact_mse(y: NDArray, sigma_e: float | None = None) -> float:
    """The squared error of the exact posterior mean, which a long and correct chain reaches."""
    errors = [(g @ mass - TRUTH[name]) ** 2 for name, (g, mass) in posterior(y, sigma_e).items()]
    return float(np.mean(errors if sigma_e is None else errors[:2]))
