"""What the watched filter shows at points of the posterior, before time is spent on draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import FilterCall
from pystanpf.running.evaluator import Evaluator
from pystanpf.settings import Settings
from pystanpf.tuning import measure
from pystanpf.tuning.survey import Survey

# An observation stands out if its log predictive density is below the median by this many nats,
# and by this many of the other terms' sds.
OUTLYING_NATS, OUTLYING_SDS = 30.0, 15.0
RATIO_PARTICLES = 1024
RATIO_ERRORS, RATIO_SLACK = 6.0, 0.02  # How far from 1 a custom proposal's mean ratio may lie.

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
            return [
                f"The observation at {_place(number, far[0], len(by_call) > 1)} is "
                f"{below[far[0]]:.0f} nats less likely than a typical one. Such a value makes "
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
    if worst.invalid.sum() == 0:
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
    warn: Callable[[list[str]], None],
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
    warn([f"{fault} Another proposal serves instead."])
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
    if not abs(mean - 1) > RATIO_ERRORS * error + RATIO_SLACK:
        return ""
    return (
        f'proposal="custom" is refused: its importance ratio, exp(transition_lpdf - '
        f"proposal_lpdf) at draws of proposal_rng, averages {mean:.3g} (se {error:.1g}), and must "
        "average 1. Give both densities with every constant, and make proposal_lpdf that of "
        "proposal_rng."
    )
