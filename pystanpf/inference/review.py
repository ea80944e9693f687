"""How far to trust a run. Each warning says what is wrong, and what to change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pystanpf.inference import arviz_compat, measure
from pystanpf.inference.chain import Chain
from pystanpf.inference.correction import Correction
from pystanpf.inference.measure import Quality
from pystanpf.inference.target import Array, Problem
from pystanpf.inference.tuning import Tuning, describe, suggest_particles
from pystanpf.settings import Settings

PARETO_K = 0.7
ESS_KEPT = 0.25
TAIL_SD = 1.5
R_HAT = 1.02
DIVERGENT_SHARE = 0.005
FEWEST_PARTICLES = 16


class PosteriorWarning(UserWarning):
    """The draws may not represent the posterior."""


@dataclass(frozen=True)
class Tail:
    """Draws with extreme weights, and the exact filter's sd there.

    Where both filters collapse, the chain stays away and no weight can bring it back, so k̂ can
    look well. The sign is that the exact filter is noisy at the edge of what the chain did reach.
    """

    points: Array
    sd: float


def examine_tail(
    problem: Problem, chains: Sequence[Chain], correction: Correction, rng: np.random.Generator
) -> Tail:
    log_weights = correction.log_weights.ravel()
    with np.errstate(invalid="ignore"):
        order = np.argsort(-np.abs(log_weights - np.median(log_weights)), kind="stable")
    extreme = order[np.linspace(0, max(len(order) // 50, min(len(order), 8)) - 1, 8, dtype=int)]
    points = np.concatenate([chain.positions for chain in chains])[extreme]
    return Tail(points, measure.noise(measure.values(problem, correction.settings, points, 6, rng)))


def of_filter(
    settings: Settings, quality: Quality, tuning: Tuning, *, corrected: bool, pseudo_marginal: bool
) -> list[str]:
    """Judge the sampling filter, whose defaults are resolved, by its measurements."""
    more = f"Use particles={suggest_particles(settings, quality, tuning)}"
    tuned = f"Leave settings out to get {describe(tuning.settings)}."
    if settings.particles < FEWEST_PARTICLES:
        return [
            f"{settings.particles} particles are too few to follow the state's tails: the "
            f"log-likelihood has sd {quality.value_sd:.2g} across seeds. {more}."
        ]
    # Only the part of the noise that varies with the parameters harms a fixed-seed chain.
    if quality.value_sd > 2 or (quality.value_sd > 1 and quality.distortion > 0.7):
        if pseudo_marginal and quality.value_sd <= 2:
            return []
        return [
            f"The filter is too noisy: with {settings.particles} particles the log-likelihood has "
            f"sd {quality.value_sd:.2g} across seeds. {more}, or a better proposal."
        ]
    if pseudo_marginal:
        return []
    found = []
    if quality.drift > 2:
        found.append(
            f"The filter's gradient does not describe its value: it errs by {quality.drift:.2g} "
            f"nats or more over one posterior sd, so the chains may barely move. {tuned}"
        )
    if not corrected and quality.distortion > 0.2:
        found.append(
            f"The filter's error varies by {quality.distortion:.2g} nats across the posterior, so "
            "the draws are off by up to as many sds. Use correct=True."
        )
    return found


def of_correction(correction: Correction, tail: Tail, settings: Settings) -> list[str]:
    exact = correction.settings
    if tail.sd > TAIL_SD:
        advice = (
            f"Use more particles, as in settings=Settings.exact({4 * settings.particles}, 1) with "
            f"correct=Settings.exact({4 * exact.particles}, 1), or a better proposal, or a prior "
            "that keeps the parameters from where the filter collapses."
        )
    else:
        count = max(2 * settings.particles, exact.particles)
        advice = f"Sample with a more accurate filter, such as settings=Settings.exact({count}, 1)."
    if not np.isfinite(correction.log_weights).all() and correction.error:
        advice += f" The exact filter rejected some draws: {correction.error}"

    if correction.pareto_k > PARETO_K or correction.ess_kept < ESS_KEPT:
        return [
            f"The correction is unreliable: Pareto k is {correction.pareto_k:.2f} (at most "
            f"{PARETO_K} is safe), and the weights keep {correction.ess_kept:.0%} of the effective "
            f"draws. {advice}"
        ]
    if tail.sd > TAIL_SD:
        return [
            f"The filter is too noisy in a tail of the posterior (sd {tail.sd:.2g} with "
            f"{exact.particles} particles), so that tail may be cut short. {advice}"
        ]
    return []


def of_chains(
    problem: Problem, chains: Sequence[Chain], correction: Correction | None
) -> list[str]:
    """Judge the mixing of the parameters, in the draws that the user gets."""
    names = problem.names()
    draws = np.stack([chain.draws.values[:, : len(names)] for chain in chains])
    if correction is not None:
        draws = np.take_along_axis(draws, correction.source[..., None], axis=1)
    columns = np.moveaxis(draws, -1, 0)
    r_hat = np.nan_to_num([arviz_compat.rhat(column) for column in columns], nan=1, posinf=np.inf)
    ess = np.array([arviz_compat.ess(column) for column in columns])

    found = []
    if np.isnan(ess).all():
        found.append("The chains are too short, or never moved. Raise draws, or lower step_size.")
    elif r_hat.max() > R_HAT:
        found.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}. Raise "
            "draws and warmup. If that does not help, the posterior may have several modes."
        )
    elif np.nanmin(ess) < 100 * min(len(chains), 4):
        found.append(
            f"{names[np.nanargmin(ess)]} has only {np.nanmin(ess):.0f} effective draws. "
            "Raise draws or thin."
        )
    share = np.mean([np.mean(chain.draws.stats.get("diverging", 0)) for chain in chains])
    if share > DIVERGENT_SHARE:
        found.append(
            f"{share:.1%} of the transitions diverged, so the chains may miss part of the "
            "posterior. Raise adapt_delta or lower step_size, or reparameterise the model."
        )
    return found
