"""Choosing filters by measurement: an unbiased one to weigh with, and one for chains to run on.

Errors of sd σ in the log density cost a factor of about exp(σ²) in effective draws, and particles
cost time. Each choice minimises the product, by a best-first search over proposals and counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.filters import cost, measure
from pystanpf.filters.measure import Quality, Reference
from pystanpf.filters.survey import Survey
from pystanpf.program.settings import UNBIASED, Settings
from pystanpf.running.evaluator import Evaluator

# Particles. With fewer, the weights gain a tail and little time is saved.
FEWEST, FEWEST_STEERED, MOST = 64, 32, 65536
LONGEST_STRIDE = 8  # The most that one measurement may multiply the particles by.
# What a unit of variance costs. It is above 1 because the tails, where no point was measured, are
# noisier; and higher for chains, whose number of draws is fixed.
NOISE_PRICE, CHAIN_PRICE = 1.5, 4.0
REPEATS = 3  # Seeds at each point.
ROUGH_DRIFT = 0.25  # Above this, Stan's adaptation of the step size can fail.
DISCOUNTS = {"score": (0.5, 0.7, 0.9, 0.97, 1.0), "mop": (0.7, 0.97, 1.0)}


@dataclass(frozen=True)
class Exact:
    settings: Settings
    sd: float  # Across seeds.
    reference: Reference


@dataclass(frozen=True)
class ChainFilter:
    settings: Settings
    quality: Quality

    @property
    def loss(self) -> float:
        return CHAIN_PRICE * (self.quality.distortion**2 + self.quality.drift**2)

    @property
    def rough(self) -> bool:
        """Whether Stan's adaptation could fail. The settings must name their resampler."""
        return self.settings.resampling in UNBIASED or self.quality.drift > ROUGH_DRIFT


def label(settings: Settings) -> str:
    tries = f", {settings.tries} tries" if (settings.tries or 1) > 1 else ""
    return (
        f"{settings.proposal or 'bootstrap'}, {settings.resampling}, N={settings.particles}{tries}"
    )


def describe(settings: Settings) -> str:
    """Write settings as a user would, without the seed or what is left to its default."""
    fields = {k: v for k, v in vars(settings).items() if v is not None and k != "seed"}
    return f"Settings({', '.join(f'{k}={v!r}' for k, v in fields.items())})"


def _best_first(
    first: Sequence[Settings],
    price: Callable[[Settings], float],
    loss: Callable[[Settings], float],
) -> None:
    """Call `loss` for every filter that might have the least price × exp(loss).

    A filter's loss is hoped to fall as particles^-1.5, which lattice noise can achieve.
    """
    waiting = [(math.log(price(s)), s) for s in first]
    best = math.inf
    while waiting and min(hope for hope, _ in waiting) < best:
        settings = waiting.pop(int(np.argmin([hope for hope, _ in waiting])))[1]
        measured, count = loss(settings), settings.particles
        best = min(best, math.log(price(settings)) + measured)
        hopes = {
            k: math.log(price(replace(settings, particles=k * count))) + measured / k**1.5
            for k in (2**power for power in range(1, (MOST // count).bit_length()))
        }
        if hopes:
            factor = min(min(hopes, key=hopes.__getitem__), LONGEST_STRIDE)
            waiting.append((min(hopes.values()), replace(settings, particles=factor * count)))


def proposals(survey: Survey) -> dict[str, int]:
    """Return the proposals worth trying, each with its fewest particles.

    `ekf` and `ukf` can miss a mode unseen, and the twist does their work with a defence. The
    optimal proposal displaces the bootstrap, since it alone holds up as observations get sharp.
    """
    plain = "optimal" if "optimal" in survey.proposals else "bootstrap"
    fewest = {plain: FEWEST, "custom": FEWEST}
    fewest["twisted"] = FEWEST if survey.discrete else FEWEST_STEERED
    return {name: count for name, count in fewest.items() if name in survey.proposals}


def least_exact(survey: Survey) -> list[Settings]:
    """Return the smallest unbiased filter of each kind, from the cheapest."""
    if survey.floor:
        return [survey.floor]
    return [Settings.exact(count, proposal=name) for name, count in proposals(survey).items()]


def smallest_smooth(survey: Survey) -> int:
    """With fewer particles, `moments` cannot whiten its noise."""
    return max(FEWEST_STEERED, 1 << (4 * (survey.state_size + 3) - 1).bit_length())


def measure_exact(
    evaluator: Evaluator, settings: Settings, points: Array, rng: np.random.Generator
) -> Exact:
    with evaluator.progress.stage("Measuring", "tuning", REPEATS * len(points), label(settings)):
        table = evaluator.table(settings, points, REPEATS, rng)
    return Exact(settings, measure.noise(table), Reference.of(points, table))


def choose_exact(
    evaluator: Evaluator,
    survey: Survey,
    points: Array,
    rng: np.random.Generator,
    *,
    costs: tuple[float, float] = (0.0, math.inf),
    noise_price: float = NOISE_PRICE,
) -> Exact | None:
    """Choose the unbiased filter, within a range of `costs`."""
    found: dict[Settings, Exact] = {}

    def price(settings: Settings) -> float:
        return cost.of_value(settings, survey)

    def judged(settings: Settings) -> float:
        """A filter that misses a mode can look steady. But it falls short of the others, and an
        unbiased filter falls short by half its variance."""
        values = np.array([exact.reference.values for exact in found.values()]).clip(min=-1e300)
        short = np.median(values.max(axis=0) - found[settings].reference.values.clip(min=-1e300))
        return noise_price * max(found[settings].sd ** 2, float(short))

    def loss(settings: Settings) -> float:
        if price(settings) > costs[1]:
            return math.inf
        found[settings] = measure_exact(evaluator, settings, points, rng)
        return judged(settings)

    first = []
    for settings in least_exact(survey):
        while price(settings) < costs[0] and settings.particles <= MOST:
            settings = replace(settings, particles=2 * settings.particles)
        first += [settings] if settings.particles <= MOST else []
    _best_first(first, price, loss)
    return found[min(found, key=lambda s: math.log(price(s)) + judged(s))] if found else None


def measure_for_chains(
    evaluator: Evaluator, settings: Settings, exact: Exact, rng: np.random.Generator
) -> ChainFilter:
    runs = (4 + len(measure.SIMPSON)) * len(exact.reference.points)
    with evaluator.progress.stage("Measuring", "tuning", runs, label(settings)):
        return ChainFilter(settings, measure.quality(evaluator, settings, exact.reference, rng))


def choose_for_chains(
    evaluator: Evaluator, survey: Survey, exact: Exact, rng: np.random.Generator
) -> ChainFilter:
    """Choose the filter to take gradients from, for chains whose draws will be weighed."""
    found: list[ChainFilter] = []

    def price(settings: Settings) -> float:
        return cost.of_gradient(settings, survey)

    def loss(settings: Settings) -> float:
        if settings.resampling in UNBIASED:
            earlier = [f.settings for f in found if f.settings.resampling in UNBIASED]
            points = exact.reference.points
            rule = (
                earlier[0] if earlier else best_gradient(evaluator, survey, settings, points, rng)
            )
            settings = replace(rule, particles=settings.particles)
        found.append(measure_for_chains(evaluator, settings, exact, rng))
        return found[-1].loss

    first = [replace(exact.settings, gradient=None, tries=None)]
    if not survey.discrete:
        smooth = Settings(particles=smallest_smooth(survey), resampling="moments")
        first += [replace(smooth, proposal=name) for name in proposals(survey)]
    _best_first(first, price, loss)
    return min(found, key=lambda f: math.log(price(f.settings)) + f.loss)


def best_gradient(
    evaluator: Evaluator, survey: Survey, given: Settings, points: Array, rng: np.random.Generator
) -> Settings:
    """Fill in the gradient rule and its discount, for a resampler that copies.

    That trades the gradient's bias against its noise. All options see the same seeds and values.
    """
    rules = ["score"] if survey.discrete or survey.blind_if_smooth else list(DISCOUNTS)
    options = [
        replace(given, gradient=rule, discount=discount)
        for rule in ([given.gradient] if given.gradient else rules)
        for discount in (
            DISCOUNTS.get(rule, [None]) if given.discount is None else [given.discount]
        )
    ]
    if len(options) == 1:
        return options[0]
    seed, runs = rng.integers(2**63), len(options) * len(points) * len(measure.SIMPSON)
    with evaluator.progress.stage("Choosing a gradient", "tuning", runs, label(given)):
        return min(
            options, key=lambda s: measure.drift(evaluator, s, points, np.random.default_rng(seed))
        )
