"""How far to trust a run. Each warning says what is wrong, and what to change."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.inference import arviz_compat, measure
from pystanpf.inference.chain import Chain, all_positions
from pystanpf.inference.correction import Correction
from pystanpf.inference.measure import Quality
from pystanpf.inference.target import Array, Problem
from pystanpf.inference.tuning import LINEARISED, Tuning, describe, suggest_particles
from pystanpf.settings import MOST_PARTICLES, Settings

PARETO_K = 0.7
ESS_KEPT = 0.25
NOISY_SD = 0.5
TAIL_SD = 1.5
TAIL_SHARE = 0.02
R_HAT = 1.02
DIVERGENT_SHARE = 0.005
FEWEST_PARTICLES = 16
SHORTFALL = 0.05


class PosteriorWarning(UserWarning):
    """The draws may not represent the posterior."""


@dataclass(frozen=True)
class Tail:
    """The part of the posterior where the exact filter is too noisy to weigh draws.

    Where that filter collapses, its weights are nearly always too low, and k̂ can look well.
    """

    points: Array  # Some of the draws with extreme weights.
    sd: float  # The exact filter's at those draws, across seeds.
    share: float  # Of the posterior, as a filter with many more particles sees it.


def examine_tail(
    problem: Problem, chains: Sequence[Chain], correction: Correction, rng: np.random.Generator
) -> Tail:
    log_weights = correction.log_weights.ravel()
    extreme = np.flatnonzero(np.abs(log_weights) > 2)
    chosen = rng.permutation(extreme)[:24]
    points = all_positions(chains)[chosen]
    if not len(chosen):
        return Tail(points, 0.0, 0.0)
    exact = correction.settings
    table = measure.independent_values(problem, exact, points, 4, rng)
    with np.errstate(invalid="ignore"):
        noisy = ~(table.std(axis=0, ddof=1) < TAIL_SD)
    precise = replace(exact, particles=min(8 * exact.particles, MOST_PARTICLES))
    values = measure.independent_values(problem, precise, points[noisy], 1, rng)[0]
    with np.errstate(over="ignore"):
        weights = np.exp(values - correction.baseline.ravel()[chosen[noisy]])
    mass = min(weights.sum() / len(chosen) * len(extreme) / len(log_weights), 1e9)
    return Tail(points, measure.noise(table), float(mass / (1 + mass)))


def _unreliable(correction: Correction) -> bool:
    return correction.pareto_k > PARETO_K or correction.ess_kept < ESS_KEPT


def lacks_particles(correction: Correction, tail: Tail) -> bool:
    """Tell whether the correction fails through its own filter's noise."""
    return tail.share > TAIL_SHARE or (_unreliable(correction) and tail.sd > NOISY_SD)


@dataclass(frozen=True)
class Mixing:
    """The worst figures among the parameters, in the draws that the user gets."""

    r_hat: float
    r_hat_of: str
    ess: float  # The lower of bulk and tail, or 0 where none can be computed.
    ess_of: str
    divergent: float  # A share of the transitions.


def examine_mixing(
    problem: Problem, chains: Sequence[Chain], correction: Correction | None
) -> Mixing:
    names = problem.names()
    draws = np.stack([chain.draws.values[:, : len(names)] for chain in chains])
    if correction is not None:
        draws = np.take_along_axis(draws, correction.source[..., None], axis=1)
    columns = np.moveaxis(draws, -1, 0)
    r_hat = np.nan_to_num([arviz_compat.rhat(column) for column in columns], nan=1, posinf=np.inf)
    # A constant, such as the corner of a correlation matrix, has no ESS.
    ess = np.array([min(arviz_compat.ess(c), arviz_compat.ess(c, "tail")) for c in columns])
    ess = np.nan_to_num(ess, nan=0 if np.isnan(ess).all() else np.inf, posinf=np.inf)
    divergent = np.mean([np.mean(chain.draws.stats.get("diverging", 0)) for chain in chains])
    return Mixing(
        r_hat.max(),
        _as_in_stan(names[r_hat.argmax()]),
        ess.min(),
        _as_in_stan(names[ess.argmin()]),
        float(divergent),
    )


def _as_in_stan(name: str) -> str:
    """Write `b.1.2` as `b[1, 2]`."""
    return re.sub(r"\.([\d.]*\d)", lambda found: f"[{found[1].replace('.', ', ')}]", name)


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
            + (f" {tuned}" if tuning.settings.resampling != settings.resampling else "")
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
    if tail.share > TAIL_SHARE:
        advice = (
            f"Use more particles, as in settings=Settings.exact({4 * settings.particles}, 1) with "
            f"correct=Settings.exact({4 * exact.particles}, 1), or a better proposal, or a prior "
            "that keeps the parameters from where the filter collapses."
        )
    elif lacks_particles(correction, tail):
        advice = (
            f"Its own filter has sd {tail.sd:.2g} at the draws with extreme weights. Use "
            f"correct=Settings.exact({4 * exact.particles}, 1), or a better proposal."
        )
    else:
        count = max(2 * settings.particles, exact.particles)
        advice = f"Sample with a more accurate filter, such as settings=Settings.exact({count}, 1)."
    if not np.isfinite(correction.log_weights).all() and correction.error:
        advice += f" The exact filter rejected some draws: {correction.error}"

    if _unreliable(correction):
        return [
            f"The correction is unreliable: Pareto k is {correction.pareto_k:.2f} (at most "
            f"{PARETO_K} is safe), and the weights keep {correction.ess_kept:.0%} of the effective "
            f"draws. {advice}"
        ]
    if tail.share > TAIL_SHARE:
        return [
            f"At least {tail.share:.0%} of the posterior lies where the exact filter is too noisy "
            f"with {exact.particles} particles, so that tail may be cut short. {advice}"
        ]
    return []


def of_proposal(
    problem: Problem, exact: Settings, draws: Array, argument: str, rng: np.random.Generator
) -> list[str]:
    """Judge the filter that has the last word, which the user names in `argument`.

    A linearised proposal that misses a mode of the state is unbiased only through huge weights that
    a run may never see. It then falls short of the bootstrap, with nothing else to show for it.
    """
    if exact.proposal not in LINEARISED:
        return []
    plain = Settings.exact(min(max(4 * exact.particles, 4096), MOST_PARTICLES), 1)
    gap, error = measure.shortfall(problem, exact, plain, rng.choice(draws, 48), rng)
    if not gap - 2 * error > SHORTFALL:
        return []
    return [
        f"The {exact.proposal} proposal misses part of the likelihood, as it can where the state "
        f"has two modes: it falls {gap:.2g} nats short of the bootstrap, so the draws may be "
        f"biased. Use {argument}=Settings.exact({plain.particles}, 1)."
    ]


def of_mixing(mixing: Mixing, chains: int) -> list[str]:
    found = []
    if mixing.ess == 0:
        found.append("The chains are too short, or never moved. Raise draws, or lower step_size.")
    elif mixing.r_hat > R_HAT:
        found.append(
            f"The chains disagree: R-hat is {mixing.r_hat:.3f} for {mixing.r_hat_of}. Raise "
            "draws and warmup. If that does not help, the posterior may have several modes."
        )
    elif mixing.ess < 100 * min(chains, 4):
        found.append(
            f"{mixing.ess_of} has only {mixing.ess:.0f} effective draws. Sample again with "
            "more draws, or with a higher thin=, which lengthens the chains."
        )
    if mixing.divergent > DIVERGENT_SHARE:
        found.append(
            f"{mixing.divergent:.1%} of the transitions diverged, so the chains may miss part of "
            "the posterior. Raise adapt_delta or lower step_size, or reparameterise the model."
        )
    return found
