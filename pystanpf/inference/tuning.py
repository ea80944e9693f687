"""Choosing the filters by measurement: one to sample with, and an unbiased one to correct with.

Errors of sd σ in the log density cost a factor of about exp(σ²) in effective draws, and particles
cost time. The choice minimises `_effort`, their product, with the errors weighted up because the
number of draws is fixed. Costs are nominal, never timed, so that a seed fixes the choice.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.inference import measure
from pystanpf.inference.measure import Quality, Reference
from pystanpf.inference.region import Region, find_region, fit_normal
from pystanpf.inference.survey import Survey
from pystanpf.inference.target import Array, Problem, fresh_seed
from pystanpf.settings import UNBIASED, Settings

# Particles. With fewer, the weights gain a tail and little time is saved. `moments` may use half.
FEWEST, MOST = 64, 16384

# The optimal proposal is cheap here on purpose: it alone holds up as observations get sharp, and
# that can happen in a tail that no measured point reaches.
_PROPOSAL_COST = {"optimal": 0.25, "bootstrap": 1.0, "custom": 1.5, "ekf": 2.0, "ukf": 3.0}
LINEARISED = ("ekf", "ukf")
_SORTING_COST = 3.0
_OVERHEAD = 128  # The cost of a gradient apart from its particles, in particles.
_DISCOUNTS = {"score": (0.5, 0.7, 0.9, 0.97, 1.0), "mop": (0.7, 0.97)}


@dataclass(frozen=True)
class Tuning:
    region: Region
    settings: Settings  # To sample with.
    quality: Quality  # Of those settings.
    exact: Settings  # To correct with.
    reference: Reference


def tune(problem: Problem, survey: Survey, rng: np.random.Generator) -> Tuning:
    """Find the posterior and choose filters there, again if a better filter moves the mode."""
    region = find_region(problem, survey.scout, survey.starts, rng)
    for _ in range(3):
        tuning = choose(problem, survey, region, rng)
        if not region.normal:
            break
        target = problem.target(fresh_seed(tuning.settings, rng))
        better = fit_normal(target, region.centre, region.scale, rng)
        if better is None or region.distance(better.centre) < 1 + 0.25 * math.sqrt(problem.size):
            break
        region = replace(better, rivals=region.rivals)
    return tuning


def choose(
    problem: Problem,
    survey: Survey,
    region: Region,
    rng: np.random.Generator,
    *,
    beyond: Tuning | None = None,
) -> Tuning:
    """Choose filters for a region. `beyond` is a choice that failed, and must be bettered."""
    points = region.points
    fewest = min(2 * beyond.exact.particles, MOST) if beyond else FEWEST
    exact = _best_proposal(problem, survey, points, fewest, rng)
    exact, table = enough_particles(problem, exact, points, 0.4, rng)
    if exact.proposal in LINEARISED:
        exact, table = _safer(problem, exact, table, points, rng)
    reference = measure.reference(points, table)

    fewest = min(4 * beyond.settings.particles, MOST) if beyond else FEWEST // 2
    candidates: list[tuple[Settings, Quality]] = []
    if not survey.discrete:
        smooth = Settings(particles=fewest, proposal=exact.proposal, resampling="moments")
        most = min(max(2 * exact.particles, fewest), MOST)
        candidates += _ladder(problem, smooth, most, reference, rng)

    # Try the exact filter only if it could win. It seldom beats a drift and distortion of its sd.
    rough = replace(exact, particles=max(exact.particles // 2, fewest, FEWEST))
    hope = _effort(rough, Quality(0.0, measure.noise(table), measure.noise(table)))
    if not candidates or min(_effort(*c) for c in candidates) > hope:
        rough = _best_gradient(problem, rough, points, survey.discrete, rng)
        candidates += _ladder(problem, rough, min(4 * rough.particles, MOST), reference, rng)

    settings, quality = min(candidates, key=lambda c: _effort(*c))
    return Tuning(region, settings, quality, exact, reference)


def _safer(
    problem: Problem, guided: Settings, table: Array, points: Array, rng: np.random.Generator
) -> tuple[Settings, Array]:
    """Return the bootstrap instead, if it is about as steady with a few times the particles.

    A linearised proposal can miss a second mode on nearly every seed. It then looks steady, and
    the correction does not restore what is lost.
    """
    plain = replace(guided, proposal="bootstrap", particles=min(4 * guided.particles, MOST))
    theirs = measure.values(problem, plain, points, 4, rng)
    steady = measure.noise(theirs) < max(1.5 * measure.noise(table), 0.6)
    return (plain, theirs) if steady else (guided, table)


def _loss(quality: Quality) -> float:
    return 4 * (quality.distortion**2 + quality.drift**2)


def _effort(settings: Settings, quality: Quality) -> float:
    """Return the log of the nominal cost of an effective draw."""
    cost = settings.particles * (_SORTING_COST if settings.resampling in UNBIASED else 1)
    return math.log(cost + _OVERHEAD) + _loss(quality)


def _ladder(
    problem: Problem, settings: Settings, most: int, reference: Reference, rng: np.random.Generator
) -> Iterator[tuple[Settings, Quality]]:
    """Add particles for as long as that could pay."""
    while True:
        quality = measure.quality(problem, settings, reference, rng)
        yield settings, quality
        if _loss(quality) < 0.6 or settings.particles >= most:
            return
        factor = 4 if _loss(quality) > 6 else 2
        settings = replace(settings, particles=min(factor * settings.particles, most))


def enough_particles(
    problem: Problem, settings: Settings, points: Array, sd: float, rng: np.random.Generator
) -> tuple[Settings, Array]:
    """Add particles until the value's sd is `sd`, or a little more where particles are many."""
    while True:
        table = measure.values(problem, settings, points, 4, rng)
        excess = measure.noise(table) / max(sd, 0.3 * (settings.particles / 256) ** 0.25)
        if excess <= 1 or settings.particles >= MOST:
            return settings, table
        factor = 4 if excess > 2.2 else 2
        settings = replace(settings, particles=min(factor * settings.particles, MOST))


def _best_proposal(
    problem: Problem, survey: Survey, points: Array, particles: int, rng: np.random.Generator
) -> Settings:
    names = [name for name in _PROPOSAL_COST if name in survey.proposals]
    if "optimal" in names:
        names = ["optimal", "bootstrap"]
    options = [replace(Settings.exact(particles, 1), proposal=name) for name in names]
    tables = []
    for option in options:
        tables.append(measure.values(problem, option, points, 4, rng))
        if measure.noise(tables[0]) < 0.4:
            return options[0]

    # A proposal that misses a mode can look steady, but its log-likelihood falls short, and an
    # unbiased filter falls short by half its variance.
    means = np.array([table.mean(axis=0) for table in tables]).clip(min=-1e300)
    shortfall = np.median(means.max(axis=0) - means, axis=1)
    costs = [
        (measure.noise(table) ** 2 + 2 * short) * _PROPOSAL_COST[name]
        for name, table, short in zip(names, tables, shortfall, strict=True)
    ]
    return options[int(np.argmin(costs))]


def _best_gradient(
    problem: Problem, settings: Settings, points: Array, discrete: bool, rng: np.random.Generator
) -> Settings:
    """Trade the gradient's bias against its noise. All options see the same seeds and values."""
    seed = rng.integers(2**63)
    options = [
        replace(settings, gradient=gradient, discount=discount)
        for gradient in (["score"] if discrete else _DISCOUNTS)
        for discount in _DISCOUNTS[gradient]
    ]
    return min(
        options, key=lambda s: measure.drift(problem, s, points, np.random.default_rng(seed))
    )


def is_rough(settings: Settings, quality: Quality) -> bool:
    """Tell whether Stan's adaptation could fail. The settings have their defaults resolved."""
    return settings.resampling in UNBIASED or quality.drift > 0.25


def suggest_particles(settings: Settings, quality: Quality, tuning: Tuning) -> int:
    """Suggest a larger count for the user's filter, whose defaults are resolved."""
    chosen = tuning.settings
    if (settings.resampling, settings.proposal) == (chosen.resampling, chosen.proposal):
        count = float(chosen.particles)
    else:
        count = settings.particles * (quality.value_sd / 0.5) ** 2
    return 1 << math.ceil(math.log2(max(count, 2 * settings.particles, FEWEST)))


def describe(settings: Settings) -> str:
    """Write settings as a user would, without the seed or what is left to its default."""
    fields = {k: v for k, v in vars(settings).items() if v is not None and k != "seed"}
    return f"Settings({', '.join(f'{k}={v!r}' for k, v in fields.items())})"
