"""The integral of a density, from a population.

For draws from a mixture it is the weights' mean. Any other members give it by bridge sampling
against a fitted mixture (Meng and Wong, 1996).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pystanpf import arviz_compat
from pystanpf.density.problem import Array
from pystanpf.filters.estimator import Density, estimates
from pystanpf.sources.mixture import Mixture
from pystanpf.sources.warp import Warp

FRESH_SHARE = 0.5  # Draws from the mixture, for each member that meets it.
FEWEST_DRAWS = 20  # A chain.


@dataclass(frozen=True)
class Evidence:
    log_value: float = math.nan
    error: float = math.nan  # The standard error of the logarithm.
    note: str = ""  # Why it is NaN.

    def over(self, other: Evidence) -> Evidence:
        error = math.hypot(self.error, other.error)
        return Evidence(self.log_value - other.log_value, error, self.note or other.note)


def _relative_variance_of_mean(log_terms: Array, *, independent: bool) -> float:
    x = np.exp(log_terms - log_terms.max())
    ess = x.size if independent else arviz_compat.ess(x, "mean")
    return float(x.var() / x.mean() ** 2 / (ess if ess > 0 else x.size))


def of_weights(log_weights: Array) -> Evidence:
    log_mean = float(special.logsumexp(log_weights) - math.log(log_weights.size))
    return Evidence(log_mean, math.sqrt(_relative_variance_of_mean(log_weights, independent=True)))


def of_members(
    density: Density, points: Array, values: Array, warp: Warp | None, rng: np.random.Generator
) -> Evidence:
    """The members are posterior draws by chain, each with the estimate that it was kept for.

    The chains' first halves fit the mixture, and their second halves meet it. The error allows for
    disagreement between the chains.
    """
    _, draws, size = points.shape
    if draws < FEWEST_DRAWS:
        return Evidence(note=f"It needs {FEWEST_DRAWS} draws a chain.")
    mixture = Mixture.of_draws(points[:, : draws // 2].reshape(-1, size), rng, warp)
    held, values = points[:, draws // 2 :], values[:, draws // 2 :]
    ours = values - mixture.log_density(held.reshape(-1, size)).reshape(values.shape)
    fresh = mixture.draw(max(int(FRESH_SHARE * values.size), 100), rng)
    with density.stage("Estimating the evidence", "correction", len(fresh)):
        theirs = estimates(density, fresh, rng) - mixture.log_density(fresh)
    if not np.isfinite(theirs).any() or not np.isfinite(ours).all():
        return Evidence(note="No mixture resembles the draws well enough to measure it.")

    def chances(log_z: float) -> tuple[Array, Array]:
        """Each draw's log chance of having come from the other side."""
        return special.log_expit(theirs - log_z), special.log_expit(log_z - ours)

    def imbalance(log_z: float) -> float:
        above, below = (special.logsumexp(side) - math.log(side.size) for side in chances(log_z))
        return float(above - below)

    ends = np.r_[ours.ravel(), theirs.max()]
    log_z = optimize.brentq(imbalance, ends.min() - 30, ends.max() + 30)
    above, below = chances(log_z)
    variance = _relative_variance_of_mean(above, independent=True)
    return Evidence(
        log_z, math.sqrt(variance + _relative_variance_of_mean(below, independent=False))
    )
