"""What the watched filter shows at points of the posterior, before time is spent on draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import FilterCall
from pystanpf.filters import cost, measure
from pystanpf.filters.choice import FEWEST, ChainFilter, Exact, label, least_exact
from pystanpf.filters.survey import Survey
from pystanpf.program.settings import LINEARISING, MOST_PARTICLES, Settings
from pystanpf.running.evaluator import Evaluator

# An observation stands out if its log predictive density is below the median by this many nats,
# and by this many of the other terms' sds.
OUTLYING_NATS, OUTLYING_SDS = 30.0, 15.0
REJECTED_NATS = 0.01  # About what rejections take from a log-likelihood, before they are named.
RATIO_PARTICLES = 1024
RATIO_ERRORS, RATIO_SLACK = 6.0, 0.02  # How far from 1 a custom proposal's mean ratio may lie.
FEWEST_PARTICLES = 16
# A filter's sd across seeds: where it starts to cost effective draws, where it harms a fixed-seed
# chain if it also distorts, and where thousands of weights still fall short of their mean.
NOISY_SD, HARMFUL_SD, COLLAPSED_SD = 0.5, 1.0, 2.0
HARMFUL_DISTORTION, VISIBLE_DISTORTION = 0.7, 0.2
USELESS_DRIFT = 2.0
SHORTFALL, SHORTFALL_POINTS = 0.05, 48
# The filters that look for rare events: a multiple of the chosen one, and one whose tries cost up
# to so many of its runs. They find an event if they gain these nats beyond its noise.
LARGER, TRYING_PARTICLES, TRYING_RUNS, MOST_TRIES, RARE_GAIN = 16, 256, 40, 4096, 1.5

Watched = Sequence[Sequence[FilterCall]]  # By point and call.


def _complete(watched: Watched) -> list[Sequence[FilterCall]]:
    """Return the points at which no call failed."""
    most = max(map(len, watched), default=0)
    return [calls for calls in watched if len(calls) == most > 0]


def _place(call: int, t: int, several: bool) -> str:
    return f"t = {t + 1}" + (f" of call {call + 1}" if several else "")


def outlier(watched: Watched) -> list[str]:
    """Name the first observation that is far less likely than the rest of its series."""
    by_call = list(zip(*_complete(watched), strict=True))
    for number, calls in enumerate(by_call):
        terms = np.median([call.terms for call in calls], axis=0)
        if len(terms) < 5:
            continue
        below = np.median(terms) - terms
        sd = 1.5 * np.median(np.abs(below))
        far = np.flatnonzero(below > OUTLYING_NATS + OUTLYING_SDS * sd)
        if len(far):
            t = far[0]  # The way back from an outlier can be the harder step.
            while t > 0 and below[t - 1] > OUTLYING_NATS + OUTLYING_SDS / 3 * sd:
                t -= 1
            return [
                f"The observation at {_place(number, t, len(by_call) > 1)} is "
                f"{below[t]:.0f} nats less likely than a typical one. Such a value makes "
                "filters noisy and slow, and pulls the posterior towards it. Check it, mark it as "
                "missing, or give the observation density heavier tails."
            ]
    return []


def hardest_step(watched: Watched) -> str:
    """Say where the fewest particles carry the weight."""
    by_call = list(zip(*_complete(watched), strict=True))
    steps = [
        (ess, number, t)
        for number, calls in enumerate(by_call)
        for t, ess in enumerate(np.mean([call.ess for call in calls], axis=0))
    ]
    if not steps:
        return ""
    ess, number, t = min(steps, key=lambda step: round(step[0], 1))
    return f" The hardest observation is at {_place(number, t, len(by_call) > 1)} (ESS {ess:.1f})."


def rejected_particles(watched: Watched) -> list[str]:
    calls = [call for each in watched for call in each]
    if not (worst := max(calls, key=lambda call: call.invalid.sum(), default=None)):
        return []
    lost = sum(call.invalid.sum() / call.settings.particles for call in calls) / len(watched)
    if lost <= REJECTED_NATS:
        return []
    total = sum(call.settings.particles * len(call.invalid) for call in calls)
    share = sum(call.invalid.sum() for call in calls) / total
    message = " ".join(worst.rejection.split())
    return [
        f"At posterior draws Stan rejects {100 * share:.2g}% of the particles' steps, most often "
        f"at t = {worst.invalid.argmax() + 1}: {message} They get zero weight, which is right only "
        "if the model means those states to be impossible."
    ]


def without_false_proposal(
    evaluator: Evaluator,
    survey: Survey,
    chosen: Sequence[Settings | None],
    rng: np.random.Generator,
) -> Survey:
    """Withdraw a custom proposal that fails its check, or raise if the user has `chosen` it."""
    if "custom" not in survey.proposals:
        return survey
    with evaluator.progress.stage("Checking the proposal", "tuning", 4):
        fault = _custom_proposal_fault(evaluator, np.array(survey.starts), rng)
    if not fault:
        return survey
    if any(settings and settings.proposal == "custom" for settings in chosen):
        raise ValueError(fault)
    evaluator.progress.warn([f"{fault} Another proposal serves instead."])
    return replace(survey, proposals=tuple(p for p in survey.proposals if p != "custom"))


def _custom_proposal_fault(evaluator: Evaluator, points: Array, rng: np.random.Generator) -> str:
    """Say what is wrong with the user's proposal, if its densities do not match its draws."""
    settings = Settings(
        particles=RATIO_PARTICLES, proposal="custom", resampling="ordered", noise="independent"
    )
    watched = measure.watch(evaluator, settings, points[:4], rng)
    ratios = np.array([call.ratio for calls in watched for call in calls if call.ratio])
    if not len(ratios):
        return ""
    mean, error = ratios[:, 0].mean(), math.hypot(*ratios[:, 1]) / len(ratios)
    if abs(mean - 1) <= RATIO_ERRORS * error + RATIO_SLACK:
        return ""
    return (
        f'proposal="custom" is refused: its importance ratio, exp(transition_lpdf - '
        f"proposal_lpdf) at draws of proposal_rng, averages {mean:.3g} (se {error:.1g}), and must "
        "average 1. Give both densities with every constant, and make proposal_lpdf that of "
        "proposal_rng."
    )


def rare_event(
    evaluator: Evaluator, survey: Survey, exact: Exact, points: Array, rng: np.random.Generator
) -> Settings | None:
    """Return a far larger filter, if it finds a plausible point far likelier than `exact` does.

    An event that no particle draws adds nothing to a filter's noise, so only this can show it.
    """
    ours, plain = exact.settings, least_exact(survey)[0]
    tries = TRYING_RUNS * cost.of_value(ours, survey) * survey.steps / TRYING_PARTICLES
    tries = max(min(1 << int(tries).bit_length(), MOST_TRIES), LARGER * (ours.tries or 0))
    witnesses = (
        replace(plain, particles=TRYING_PARTICLES, tries=tries),
        replace(ours, particles=min(LARGER * ours.particles, MOST_PARTICLES)),
    )
    with evaluator.progress.stage("Looking for rare events", "tuning", 5 * len(points)):
        table = evaluator.table(ours, points, 3, rng)
        bar = np.maximum(table.max(axis=0) + RARE_GAIN + 3 * exact.sd, exact.reference.values.min())
        for witness in witnesses:
            if (evaluator.values(witness, points, rng) > bar).any():
                return witness
    return None


def of_rare_event(settings: Settings, witness: Settings) -> str:
    return (
        f"The filter ({label(settings)}) misses a rare event that a larger one ({label(witness)}) "
        "meets, so the draws may be far off. Leave out the Settings, or give larger ones."
    )


def too_noisy(used: ChainFilter, *, pseudo_marginal: bool) -> bool:
    """Only the part of the noise that varies with the parameters harms a fixed-seed chain."""
    quality = used.quality
    distorts = quality.distortion > HARMFUL_DISTORTION and not pseudo_marginal
    few = used.settings.particles < FEWEST_PARTICLES
    return few or not quality.value_sd <= (HARMFUL_SD if distorts else COLLAPSED_SD)


def of_noise(
    evaluator: Evaluator, settings: Settings, sd: float, points: Array, rng: np.random.Generator
) -> str:
    wanted = max(settings.particles * (sd / NOISY_SD) ** 2, 2 * settings.particles, FEWEST)
    count = min(1 << math.ceil(math.log2(wanted)), MOST_PARTICLES)
    other = "" if settings.proposal == "twisted" else ', or proposal="twisted"'
    return (
        f"The filter is too noisy, or its particles too few: with {settings.particles} the "
        f"log-likelihood has sd {sd:.2g} across seeds. Use particles={count}{other}."
        + hardest_step(measure.watch(evaluator, settings, points[:4], rng))
    )


def of_chain_filter(used: ChainFilter, survey: Survey, *, corrected: bool) -> list[str]:
    found, quality = [], used.quality
    if names := survey.blind_under(used.settings):
        found.append(
            f"The gradient misses what {', '.join(names)} does through rounding or a comparison, "
            'so the chains may move slowly or diverge. Use sampler="importance", which needs no '
            "gradient."
        )
    if not quality.drift <= USELESS_DRIFT:
        found.append(
            f"The filter's gradient does not describe its value: it errs by {quality.drift:.2g} "
            "nats or more over one posterior sd, so the chains may barely move. Leave out the "
            'Settings, or use sampler="importance".'
        )
    if not corrected and not quality.distortion <= VISIBLE_DISTORTION:
        found.append(
            f"The filter's error varies by {quality.distortion:.2g} nats across the posterior, so "
            "the draws are off by up to as many sds. Use correct=True."
        )
    return found


def of_proposal(
    evaluator: Evaluator, exact: Settings, draws: Array, argument: str, rng: np.random.Generator
) -> list[str]:
    """Judge the filter that has the last word, which the user names in `argument`.

    A linearised proposal that misses a mode of the state is unbiased only through huge weights that
    a run may never see. It then falls short of the bootstrap, with nothing else to show for it.
    """
    if exact.proposal not in LINEARISING:
        return []
    plain = Settings.exact(min(max(4 * exact.particles, 4096), MOST_PARTICLES), 1)
    points = rng.choice(draws, SHORTFALL_POINTS)
    with evaluator.progress.stage("Checking the proposal", "correction", 9 * len(points)):
        gap, error = measure.shortfall(evaluator, exact, plain, points, rng)
    if gap - 2 * error <= SHORTFALL:
        return []
    return [
        f"The {exact.proposal} proposal misses part of the likelihood, as it can where the state "
        f"has two modes: it falls {gap:.2g} nats short of the bootstrap, so the draws may be "
        f"biased. Use {argument}=Settings.exact({plain.particles}, 1)."
    ]
