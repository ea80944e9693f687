"""Importance sampling from the fixed-seed posterior to the exact one.

A chain targets p(θ) L_s(θ), where L_s is the sampling filter's value under its one seed. Weight
each draw by L̂(θ) / L_s(θ), where L̂ comes from an unbiased filter with a seed of its own, and the
weighted draws are consistent for the exact posterior (Vihola, Helske and Franks, 2020).
Transformed parameters and generated quantities are computed again under that same filter and
seed, so that draws of the states are corrected too.

Resampling is systematic within each chain, and keeps the order, so R-hat and ESS keep their
meaning: a repeated draw counts as autocorrelation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pystanpf.inference import arviz_compat
from pystanpf.inference.chain import Chain, all_positions
from pystanpf.inference.execution import Monitor, run_all
from pystanpf.inference.target import Array, Problem, fresh_seed
from pystanpf.settings import Settings

BLOCK = 250  # Draws a task.
FEWEST_FOR_PARETO = 25


@dataclass(frozen=True)
class Correction:
    """The arrays are indexed by chain and raw draw."""

    settings: Settings
    seeds: NDArray[np.int64]  # The exact filter's.
    log_weights: Array  # Before smoothing. The weights' mean is 1.
    baseline: Array  # The exact log density that would give a draw the weight 1.
    source: NDArray[np.int64]  # The raw draw that each corrected draw repeats.
    pareto_k: float  # NaN where there are too few draws to tell.
    ess_kept: float  # Kish's effective sample size of the weights, as a share of the draws.
    error: str  # Stan's reason for a zero weight, if it gave one.


def correct(
    problem: Problem,
    chains: Sequence[Chain],
    sampled_with: Settings,
    exact: Settings,
    seed: np.random.SeedSequence,
    executor: Executor,
    show_progress: bool,
) -> Correction:
    positions = all_positions(chains)
    sampled = np.concatenate([chain.draws.stats["lp"] for chain in chains])
    blocks = [positions[i : i + BLOCK] for i in range(0, len(positions), BLOCK)]
    *seeds, last = seed.spawn(len(blocks) + 1)
    if not _invertible(problem, positions[0]):
        sampled = np.array(list(map(problem.target(sampled_with).value, positions)))
    results = run_all(
        executor,
        _score,
        [(problem, block, exact, s) for block, s in zip(blocks, seeds, strict=True)],
        label="correcting",
        units=[len(block) for block in blocks],
        show_progress=show_progress,
    )
    scores, filter_seeds, errors = zip(*results, strict=True)
    error = max(errors, key=bool)
    # Stan's lp leaves out constants, which the normalisation of the weights removes.
    log_weights = np.where(sampled > -np.inf, np.concatenate(scores) - sampled, -np.inf)
    log_weights = log_weights.reshape(len(chains), -1)
    if not np.isfinite(log_weights).any(axis=1).all():
        raise RuntimeError(f"the exact filter rejects every draw of a chain: {error}")

    smoothed, pareto_k = smooth(log_weights)
    weights = np.exp(log_weights - log_weights.max())
    level = log_weights.max() + np.log(weights.mean())
    rng = np.random.default_rng(last)
    return Correction(
        settings=exact,
        seeds=np.concatenate(filter_seeds).reshape(log_weights.shape),
        log_weights=log_weights - level,
        baseline=sampled.reshape(log_weights.shape) + level,
        source=np.array([systematic(row, rng.random()) for row in smoothed]),
        pareto_k=pareto_k,
        ess_kept=float(weights.mean() ** 2 / np.mean(weights**2)),
        error=error,
    )


def _invertible(problem: Problem, position: Array) -> bool:
    """Tell whether constraining keeps the whole point: a `unit_vector` loses its length.

    If not, Stan's lp belongs to a point that its output no longer shows.
    """
    nearby = position + 0.01 * np.cos(np.arange(len(position)))
    try:
        back = problem.unconstrain(problem.constrain(nearby))
    except RuntimeError:
        return False
    return bool(np.allclose(back, nearby, rtol=0, atol=1e-7))


def _score(
    problem: Problem,
    positions: Array,
    exact: Settings,
    seed: np.random.SeedSequence,
    monitor: Monitor,
) -> tuple[Array, list[int], str]:
    """Return each draw's exact log density and filter seed, and a reason for any rejection."""
    rng = np.random.default_rng(seed)
    scores, seeds, error = [], [], ""
    for position in positions:
        settings = fresh_seed(exact, rng)
        target = problem.target(settings)
        scores.append(target.value(position))
        seeds.append(settings.seed)
        error = target.error or error
        monitor.advance()
    return np.array(scores), seeds, error


def corrected_values(
    problem: Problem,
    chains: Sequence[Chain],
    correction: Correction,
    seed: np.random.SeedSequence,
    executor: Executor,
    show_progress: bool,
) -> Array:
    """Return every variable, by chain and corrected draw.

    Generated quantities can cost several filters, so they wait for the correction that is kept,
    and for the draws that it keeps.
    """
    source = correction.source
    rows = source + source.shape[1] * np.arange(len(source))[:, None]
    raw = np.concatenate([chain.draws.values for chain in chains])
    if raw.shape[1] == len(problem.names()):  # There are only parameters.
        return np.asarray(raw[rows])
    kept, repeats = np.unique(rows.ravel(), return_inverse=True)
    positions = all_positions(chains)
    blocks = [kept[i : i + BLOCK] for i in range(0, len(kept), BLOCK)]
    values = run_all(
        executor,
        _generate,
        [
            (problem, positions[block], correction.settings, correction.seeds.flat[block], s)
            for block, s in zip(blocks, seed.spawn(len(blocks)), strict=True)
        ],
        label="generating quantities",
        units=[len(block) for block in blocks],
        show_progress=show_progress,
    )
    return np.asarray(np.concatenate(values)[repeats].reshape(*source.shape, -1))


def _generate(
    problem: Problem,
    positions: Array,
    exact: Settings,
    filter_seeds: NDArray[np.int64],
    seed: np.random.SeedSequence,
    monitor: Monitor,
) -> Array:
    stan_rng = problem.stan.new_rng(int(np.random.default_rng(seed).integers(2**31)))
    values = []
    for position, filter_seed in zip(positions, filter_seeds.tolist(), strict=True):
        target = problem.target(replace(exact, seed=filter_seed))
        values.append(target.constrain(position, stan_rng))
        monitor.advance()
    return np.array(values)


def smooth(log_weights: Array) -> tuple[Array, float]:
    """Return Pareto-smoothed log weights, and k̂. Zero weights stay zero."""
    alive = np.isfinite(log_weights)
    finite = log_weights[alive]
    if len(finite) < FEWEST_FOR_PARETO:
        return log_weights, math.nan
    if finite.max() - np.quantile(finite, 0.8) < 0.01:  # No tail to fit: the filters agree.
        return log_weights, 0.0
    smoothed = np.full_like(log_weights, -np.inf)
    with np.errstate(all="ignore"):
        smoothed[alive], k = arviz_compat.pareto_smooth(finite - finite.max())
    if not (math.isfinite(k) and np.isfinite(smoothed[alive]).all()):
        return log_weights, math.inf
    return smoothed, k


def systematic(log_weights: Array, u: float) -> NDArray[np.int64]:
    """Resample by the points (u + i) / n, for u in [0, 1). The indices do not decrease."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (u + np.arange(len(cumulative))) / len(cumulative) * cumulative[-1]
    return np.searchsorted(cumulative, np.minimum(points, np.nextafter(cumulative[-1], 0)), "right")
