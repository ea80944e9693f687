"""Choosing a filter for Stan's own algorithms, whose results no weight corrects.

They see one seed's estimate as the likelihood. An error that is constant across the posterior is
harmless, and one of sd δ moves a posterior mean by δ of its sds at most. So each candidate runs
under the very seed that Stan will use, against a precise reference.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.filters import choice, cost, measure
from pystanpf.filters.choice import ChainFilter, Exact
from pystanpf.filters.measure import Quality, Reference
from pystanpf.filters.survey import Survey
from pystanpf.program.settings import UNBIASED, Settings
from pystanpf.running.evaluator import Evaluator

MOST_DISTORTION = 0.2
MOST_DRIFT = 1.0  # Beyond, NUTS barely moves.
MOST_SLIP = 0.02  # A gradient's error per sd. Beyond, a line search fails short of the mode.
REFERENCE_SD = 0.06
MOST_PARTICLES = 16384  # Beyond, `sample` is the better advice.


class FixedChoice:
    """Fills in what `given` leaves open.

    If `smooth`, the filter's value must not jump, and the gradient must be that value's own.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        survey: Survey,
        exact: Exact,
        points: Array,
        given: Settings,
        *,
        smooth: bool,
    ) -> None:
        self._evaluator, self._survey, self._given, self._smooth = evaluator, survey, given, smooth
        self._rules: dict[str | None, Settings] = {}
        self.least = math.inf  # The lowest distortion so far.
        factor = min(max(round((exact.sd / REFERENCE_SD) ** 2 / 4), 2), 32)
        precise = replace(exact.settings, particles=factor * exact.settings.particles)
        self._reference: Reference = choice.measure_exact(
            evaluator, precise, points, self._rng()
        ).reference

    def _rng(self) -> np.random.Generator:
        """No measurement depends on the earlier ones, so advice holds when it is followed."""
        return np.random.default_rng(self._given.seed)

    def of_size(self, particles: int) -> ChainFilter | None:
        """Return the cheapest smooth filter that will do, or else the best rough one."""
        rough = []
        for settings in self._candidates(particles):
            found = self.measured(settings)
            self.least = min(self.least, found.quality.distortion)
            if found.quality.drift <= MOST_DRIFT and not found.rough and not self._slips(settings):
                return found
            if found.quality.drift <= MOST_DRIFT and not self._smooth:
                rough.append(found)
        return min(rough, key=lambda f: math.log(self._price(f.settings)) + f.loss, default=None)

    def from_size(self, particles: int) -> ChainFilter | None:
        """Double the particles until a filter will do."""
        while particles <= MOST_PARTICLES:
            if found := self.of_size(particles):
                return found
            particles *= 2
        return None

    def measured(self, settings: Settings, *, whatever: bool = False) -> ChainFilter:
        """The gradient of a filter that distorts too much is measured only `whatever` it does."""
        evaluator, points = self._evaluator, self._reference.points
        with evaluator.progress.stage(
            "Measuring", "tuning", 2 * len(points), choice.label(settings)
        ):
            table = np.array([evaluator.map(Target.value, settings, points)])
            distortion = measure.distortion(table, self._reference, worst=True)
            if distortion > MOST_DISTORTION and not whatever:
                return ChainFilter(settings, Quality(math.nan, math.inf, distortion))
            few = points[: len(points) // 3]
            if settings.resampling in UNBIASED:
                if settings.proposal not in self._rules:
                    rule = choice.best_gradient(evaluator, self._survey, settings, few, self._rng())
                    self._rules[settings.proposal] = rule
                settings = replace(self._rules[settings.proposal], particles=settings.particles)
            drift = measure.drift(evaluator, settings, few, self._rng())
        return ChainFilter(settings, Quality(math.nan, drift, distortion))

    def _slips(self, settings: Settings) -> bool:
        """The gradient holds a twist fixed, and it leaps at each kink of `continuous`."""
        if not self._smooth:
            return False
        few = self._reference.points[: len(self._reference.points) // 3]
        error = measure.drift(self._evaluator, settings, few, self._rng(), measure.NUDGE)
        return error > MOST_SLIP * measure.NUDGE

    def _price(self, settings: Settings) -> float:
        return cost.of_gradient(settings, self._survey)

    def _candidates(self, particles: int) -> Iterator[Settings]:
        survey, given = self._survey, replace(self._given, particles=particles)
        blending = []
        if not survey.discrete and given.gradient in (None, "pathwise"):
            blending += ["moments"] if particles > survey.state_size else []
            blending += ["continuous"] if survey.state_size == 1 else []
        for resampling in blending if self._smooth else [*blending, "ordered"]:
            for proposal in [given.proposal] if given.proposal else choice.proposals(survey):
                yield replace(given, resampling=resampling, proposal=proposal)
