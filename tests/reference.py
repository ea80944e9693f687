"""Exact filters and seeded simulators in NumPy, sharing no code with the package.

Every log-likelihood includes its constants. As in Stan, `t` counts from 1, the first observation
sees x_1 with no transition before it, and a normal takes a standard deviation. NaN is missing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln, xlog1py, xlogy

Array = NDArray[np.float64]
Counts = NDArray[np.int64]

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LOG_2PI = float(np.log(2 * np.pi))
# The posterior of mu, phi and sigma on the OMXS30 returns, under the ready-made model's priors, by
# importance sampling on a quadrature filter with 11,000 effective draws.
OMXS30_MEAN, OMXS30_SD = np.array([-0.127, 0.9692, 0.1516]), np.array([0.318, 0.0257, 0.0591])
OMXS30_CENTRAL_90 = np.array([[-0.601, 0.371], [0.9207, 0.9952], [0.0787, 0.2640]])


def load(name: str, column: str) -> NDArray[Any]:
    """Return a column of ../shared/data/<name>.csv, or skip the test where that is absent.

    The Nile's flow comes with statsmodels, and is always there.
    """
    if name == "nile":
        from statsmodels.datasets import nile

        return np.array(nile.load_pandas().data[column], dtype=np.int64)
    path = DATA / f"{name}.csv"
    if not path.is_file():
        pytest.skip(f"needs ../shared/data/{name}.csv, which is not distributed with the project")
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    return np.array(table[column])


def normal_logpdf(x: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> Array:
    z = np.subtract(x, mean) / sd
    return np.asarray(-0.5 * z * z - (np.log(sd) + 0.5 * LOG_2PI))


def poisson_logpmf(k: ArrayLike, rate: ArrayLike) -> Array:
    return np.asarray(xlogy(k, rate) - rate - gammaln(np.add(k, 1)))


def gradient(f: Callable[..., float], *at: float, step: float = 1e-5) -> Array:
    """Differentiate `f(*at)` by central differences."""
    shifts = step * np.eye(len(at))
    return np.array([(f(*(at + h)) - f(*(at - h))) / (2 * step) for h in shifts])


@dataclass(frozen=True)
class Exact:
    """What an exact filter knows. Time is the first axis; a scalar state has no other."""

    terms: Array  # log p(y_t | y_1..y_{t-1})
    filtered_mean: Array
    filtered_cov: Array
    smoothed_mean: Array
    smoothed_cov: Array

    @property
    def loglik(self) -> float:
        return float(self.terms.sum())


def kalman(
    y: ArrayLike,
    *,
    initial_mean: ArrayLike,
    initial_cov: ArrayLike,
    transition: ArrayLike,
    transition_cov: ArrayLike,
    observation: ArrayLike,
    observation_cov: ArrayLike,
    observation_offset: ArrayLike = 0.0,
) -> Exact:
    """Run the Kalman filter and the Rauch-Tung-Striebel smoother.

    x_t = transition @ x_{t-1} + noise, and y_t = observation @ x_t + offset + noise. The offset may
    have one row a step. Any entry of y may be missing, and `transition_cov` may be singular.
    """
    a, q, c, r, cov = (
        np.atleast_2d(np.asarray(m, float))
        for m in (transition, transition_cov, observation, observation_cov, initial_cov)
    )
    mean = np.atleast_1d(np.asarray(initial_mean, float))
    ys = np.asarray(y, float).reshape(-1, len(c)) - observation_offset
    steps, size = len(ys), len(mean)

    terms, means, covs = np.zeros(steps), np.zeros((steps, size)), np.zeros((steps, size, size))
    for t, row in enumerate(ys):
        if t > 0:
            mean, cov = a @ mean, a @ cov @ a.T + q
        seen = ~np.isnan(row)
        if seen.any():
            error = row[seen] - c[seen] @ mean
            s = c[seen] @ cov @ c[seen].T + r[np.ix_(seen, seen)]
            gain = np.linalg.solve(s, c[seen] @ cov).T
            distance = error @ np.linalg.solve(s, error)
            terms[t] = -0.5 * (seen.sum() * LOG_2PI + np.linalg.slogdet(s)[1] + distance)
            mean, cov = mean + gain @ error, cov - gain @ s @ gain.T
        means[t], covs[t] = mean, cov

    smooth_means, smooth_covs = means.copy(), covs.copy()
    for t in range(steps - 2, -1, -1):
        ahead = a @ covs[t] @ a.T + q
        gain = covs[t] @ a.T @ np.linalg.pinv(ahead)
        smooth_means[t] += gain @ (smooth_means[t + 1] - a @ means[t])
        smooth_covs[t] += gain @ (smooth_covs[t + 1] - ahead) @ gain.T

    moments = [means, covs, smooth_means, smooth_covs]
    if np.ndim(initial_mean) == 0:
        moments = [m.reshape(steps) for m in moments]
    return Exact(terms, *moments)


def forward(
    y: ArrayLike,
    states: ArrayLike,
    initial: Callable[[Array], Array],
    transition: Callable[[Array, Array, int], Array],
    observation: Callable[[float, Array, int], Array],
    *,
    mass: ArrayLike = 1.0,
    homogeneous: bool = True,
    smooth: bool = False,
) -> Exact:
    """Run the forward algorithm over a finite set of scalar states, each of measure `mass`.

    The log-densities `initial(x)`, `transition(x, previous, t)` and `observation(y, x, t)` must
    broadcast. Pass `homogeneous=False` if the transition depends on t. The smoothed moments are NaN
    unless `smooth` is set.
    """
    x, ys = np.asarray(states, float), np.asarray(y, float)
    fixed = np.exp(transition(x, x[:, None], 2)) * mass if homogeneous else None

    def moves(t: int, rows: NDArray[np.bool_]) -> Array:
        if fixed is not None:
            return np.asarray(fixed[rows])
        return np.asarray(np.exp(transition(x, x[rows, None], t)) * mass)

    terms = np.zeros(len(ys))
    predicted, filtered = np.zeros((2, len(ys), len(x)))
    for t, value in enumerate(ys):
        if t == 0:
            predicted[t] = np.exp(initial(x)) * mass
        else:
            alive = filtered[t - 1] > 1e-30
            predicted[t] = filtered[t - 1, alive] @ moves(t + 1, alive)
        log_weight = np.zeros(len(x)) if np.isnan(value) else observation(value, x, t + 1)
        joint = predicted[t] * np.exp(log_weight - log_weight.max())
        if joint.sum() == 0:
            terms[t] = -np.inf
            break
        terms[t] = np.log(joint.sum()) + log_weight.max()
        filtered[t] = joint / joint.sum()

    smoothed = filtered.copy() if smooth else np.full_like(filtered, np.nan)
    for t in range(len(ys) - 2, -1, -1) if smooth else ():
        alive = filtered[t] > 1e-30
        ratio = smoothed[t + 1] / np.maximum(predicted[t + 1], 1e-300)
        smoothed[t, alive] *= moves(t + 2, alive) @ ratio

    def moments(p: Array) -> tuple[Array, Array]:
        return p @ x, p @ x**2 - (p @ x) ** 2

    return Exact(terms, *moments(filtered), *moments(smoothed))


def quadrature(
    y: ArrayLike,
    grid: Array,
    initial: Callable[[Array], Array],
    transition: Callable[[Array, Array, int], Array],
    observation: Callable[[float, Array, int], Array],
    **options: bool,
) -> Exact:
    """Filter a real state by the trapezoid rule on an even grid. See `forward` for the rest."""
    return forward(y, grid, initial, transition, observation, mass=grid[1] - grid[0], **options)


def _ar1(
    y: ArrayLike,
    mu: float,
    phi: float,
    sigma: float,
    observation: Callable[[float, Array, int], Array],
    **options: bool,
) -> Exact:
    sd = sigma / np.sqrt(1 - phi**2)
    return quadrature(
        y,
        mu + np.arange(-8 * sd, 8 * sd, min(sigma / 2, 0.1)),
        lambda x: normal_logpdf(x, mu, sd),
        lambda x, previous, t: normal_logpdf(x, mu + phi * (previous - mu), sigma),
        observation,
        **options,
    )


def _simulate_ar1(steps: int, phi: float, sigma: float, first_sd: float, rng: Any) -> Array:
    x = rng.normal(size=steps) * np.where(np.arange(steps) == 0, first_sd, sigma)
    for t in range(1, steps):
        x[t] += phi * x[t - 1]
    return np.asarray(x)


def stochastic_volatility(
    y: ArrayLike, mu: float, phi: float, sigma: float, **options: bool
) -> Exact:
    """x is a stationary AR(1) around mu; y_t ~ N(0, exp(x_t / 2))."""
    return _ar1(y, mu, phi, sigma, lambda y, x, t: normal_logpdf(y, 0, np.exp(x / 2)), **options)


def simulate_stochastic_volatility(
    steps: int = 500, mu: float = -0.15, phi: float = 0.96, sigma: float = 0.17, *, seed: int
) -> Array:
    rng = np.random.default_rng(seed)
    x = mu + _simulate_ar1(steps, phi, sigma, sigma / np.sqrt(1 - phi**2), rng)
    return np.asarray(rng.normal(0, np.exp(x / 2)))


def linear_gaussian(
    y: ArrayLike,
    phi: float,
    sigma_v: float,
    sigma_e: float,
    *,
    initial_mean: float = 0.0,
    initial_sd: float | None = None,
) -> Exact:
    """x_t ~ N(phi x_{t-1}, sigma_v); y_t ~ N(x_t, sigma_e). By default x_1 ~ N(0, sigma_v)."""
    return kalman(
        y,
        initial_mean=initial_mean,
        initial_cov=(sigma_v if initial_sd is None else initial_sd) ** 2,
        transition=phi,
        transition_cov=sigma_v**2,
        observation=1.0,
        observation_cov=sigma_e**2,
    )


def simulate_linear_gaussian(
    steps: int = 100, phi: float = 0.7, sigma_v: float = 1.2, sigma_e: float = 1.0, *, seed: int
) -> Array:
    rng = np.random.default_rng(seed)
    return np.asarray(rng.normal(_simulate_ar1(steps, phi, sigma_v, sigma_v, rng), sigma_e))


def nile(y: ArrayLike, level_sd: float = 1469.1**0.5, observation_sd: float = 15099**0.5) -> Exact:
    """A random walk from x_1 ~ N(1120, 100), observed with noise."""
    return linear_gaussian(y, 1.0, level_sd, observation_sd, initial_mean=1120, initial_sd=100)


def ricker(y: ArrayLike, log_r: float = 3.8, sigma: float = 0.3, phi: float = 10.0) -> Exact:
    """x_1 ~ N(1, 1); x_t ~ N(log_r + x - exp(x), sigma); y_t ~ Poisson(phi exp(x_t))."""
    # The map is steep only at large x, so the grid is even in u = x + exp(x) / 2, not in x.
    u = np.arange(-45.0, 35.0, min(sigma / 2.5, 0.15))
    x = np.minimum(u, 4.0)
    for _ in range(40):
        x -= (x + np.exp(x) / 2 - u) / (1 + np.exp(x) / 2)
    return forward(
        y,
        x,
        lambda x: normal_logpdf(x, 1, 1),
        lambda x, previous, t: normal_logpdf(x, log_r + previous - np.exp(previous), sigma),
        lambda y, x, t: poisson_logpmf(y, phi * np.exp(x)),
        mass=(u[1] - u[0]) / (1 + np.exp(x) / 2),
    )


def simulate_ricker(
    steps: int = 100, log_r: float = 3.8, sigma: float = 0.3, phi: float = 10.0, *, seed: int
) -> Counts:
    rng = np.random.default_rng(seed)
    x = [rng.normal(1, 1)]
    while len(x) < steps:
        x.append(rng.normal(log_r + x[-1] - np.exp(x[-1]), sigma))
    return np.asarray(rng.poisson(phi * np.exp(x)))


def _kitagawa_mean(x: Any, t: int) -> Any:
    return 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)


def kitagawa(y: ArrayLike, sigma_x: float = 10**0.5, sigma_y: float = 1.0) -> Exact:
    """Kitagawa's growth model, whose filtering distributions are bimodal.

    x_1 ~ N(0, 2); x_t ~ N(x / 2 + 25 x / (1 + x²) + 8 cos(1.2 t), sigma_x);
    y_t ~ N(x_t² / 20, sigma_y).
    """
    return quadrature(
        y,
        np.arange(-40, 40, min(sigma_x / 30, sigma_y / 4)),
        lambda x: normal_logpdf(x, 0, 2),
        lambda x, previous, t: normal_logpdf(x, _kitagawa_mean(previous, t), sigma_x),
        lambda y, x, t: normal_logpdf(y, x**2 / 20, sigma_y),
        homogeneous=False,
    )


def simulate_kitagawa(
    steps: int = 100, sigma_x: float = 10**0.5, sigma_y: float = 1.0, *, seed: int
) -> Array:
    rng = np.random.default_rng(seed)
    x = [rng.normal(0, 2)]
    for t in range(2, steps + 1):
        x.append(rng.normal(_kitagawa_mean(x[-1], t), sigma_x))
    return np.asarray(rng.normal(np.square(x) / 20, sigma_y))


def counts(
    y: ArrayLike, survival: float = 0.75, arrivals: float = 2.5, *, smooth: bool = False
) -> Exact:
    """x_1 ~ Poisson(10); x_t = Binomial(x, survival) + Poisson(arrivals); y ~ Poisson(x + 0.1)."""
    k = np.arange(60 + 2 * np.nanmax(np.asarray(y, float), initial=0))
    n, died = k[:, None], np.maximum(k[:, None] - k, 0)
    choose = gammaln(n + 1) - gammaln(k + 1) - gammaln(died + 1)
    thin = np.exp(np.where(k <= n, choose + xlogy(k, survival) + xlog1py(died, -survival), -np.inf))
    add = np.where(k >= n, np.exp(poisson_logpmf(np.abs(k - n), arrivals)), 0)
    with np.errstate(divide="ignore"):
        log_moves = np.log(thin @ add)
    return forward(
        y,
        k,
        lambda x: poisson_logpmf(x, 10),
        lambda x, previous, t: log_moves,
        lambda y, x, t: poisson_logpmf(y, x + 0.1),
        smooth=smooth,
    )


def simulate_counts(
    steps: int = 100, survival: float = 0.75, arrivals: float = 2.5, *, seed: int
) -> Counts:
    rng = np.random.default_rng(seed)
    x = [rng.poisson(10)]
    while len(x) < steps:
        x.append(rng.binomial(x[-1], survival) + rng.poisson(arrivals))
    return np.asarray(rng.poisson(np.add(x, 0.1)))


def polio_covariates(steps: int) -> Array:
    """Zeger's trend and seasons, one row a month."""
    t = np.arange(1, steps + 1)
    w = 2 * np.pi * t / 12
    return np.column_stack([t**0, t / 1000, np.cos(w), np.sin(w), np.cos(2 * w), np.sin(2 * w)])


def polio(y: ArrayLike, b: ArrayLike, phi: float, sigma: float) -> Exact:
    """y_t ~ Poisson(exp(b · z_t + x_t)), with x a stationary AR(1) around zero."""
    level = polio_covariates(np.size(y)) @ np.asarray(b, float)
    return _ar1(y, 0.0, phi, sigma, lambda y, x, t: poisson_logpmf(y, np.exp(level[t - 1] + x)))


def curvature_sds(loglik: Callable[..., float], *at: float) -> Array:
    """Approximate the posterior sds by the curvature of `loglik` at `at`."""
    shifts, signs = np.diag(1e-2 * np.array(at)), [(a, b) for a in (1, -1) for b in (1, -1)]

    def second(i: Array, j: Array) -> float:
        corners = sum(a * b * loglik(*(at + a * i + b * j)) for a, b in signs)
        return float(corners / (4 * i.sum() * j.sum()))

    return np.sqrt(np.diag(np.linalg.inv([[-second(i, j) for j in shifts] for i in shifts])))
