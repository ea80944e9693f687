"""Learning each unit's stand-in for its likelihood, by regression on its recent tries."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.panels.tries import Estimate, Sites

NEAR = 3.0  # Nats below a unit's best try, at which another has a quarter of its say.


def refitted(sites: Sites, shared: Array, estimates: Sequence[Estimate]) -> Sites:
    """Only differences between tries at one s count, so the likelihood's level there drops out."""
    shared = shared[[bool(estimate.lessons) for estimate in estimates]]
    lessons = [estimate.lessons for estimate in estimates if estimate.lessons]
    width = sites.centres.shape[1]
    if not lessons or not width:
        return sites
    tried, logliks, log_weights = map(np.array, zip(*lessons, strict=True))  # By point, try, unit.
    alive = np.isfinite(log_weights)
    gaps = np.where(alive, log_weights, -1e100)
    gaps = gaps.max(axis=1, keepdims=True) - gaps
    weights = alive / (1 + np.minimum(gaps / NEAR, 1e3) ** 2) ** 2
    total = weights.sum(axis=(0, 1))[:, None] + 1e-100
    centres = np.einsum("nmj,nmjk->jk", weights, tried) / total
    sds = np.sqrt(np.einsum("nmj,nmjk->jk", weights, (tried - centres) ** 2) / total) + 1e-100

    anchor, spread = shared.mean(axis=0), shared.std(axis=0) + 1e-100
    z, levers = (tried - centres) / sds, np.c_[np.ones(len(shared)), (shared - anchor) / spread]
    a, b = np.triu_indices(width)
    linear = (levers[:, None, None, :, None] * z[..., None, :]).reshape(*z.shape[:3], -1)
    squares = -z[..., a] * z[..., b] / np.where(a == b, 2, 1)
    table = np.concatenate([linear, squares, np.where(alive, logliks, 0)[..., None]], axis=-1)
    shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-100)
    table -= (table * shares[..., None]).sum(axis=1, keepdims=True)
    rows = (table * np.sqrt(weights)[..., None]).reshape(-1, *table.shape[2:]).swapaxes(0, 1)
    products = rows.swapaxes(1, 2) @ rows
    ridge = np.diag([1e-3] * width + [1.0] * (linear.shape[-1] - width) + [1e-3] * len(a))
    fit = np.linalg.solve(products[:, :-1, :-1] + ridge, products[:, :-1, -1:])[..., 0]

    slopes = (
        fit[:, : -len(a)].reshape(len(fit), -1, width) / np.r_[1, spread][:, None] / sds[:, None]
    )
    curvatures = np.zeros_like(sites.precisions)
    curvatures[:, a, b] = curvatures[:, b, a] = fit[:, -len(a) :]
    values, axes = np.linalg.eigh(curvatures)
    precisions = axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)
    precisions /= sds[:, None] * sds[..., None]
    seen = alive.any(axis=(0, 1))[:, None]
    return Sites(anchor, np.where(seen, centres, sites.centres), slopes, precisions)
