"""Finding the posterior together with the unbiased filter that suits it.

Each depends on the other: a poor filter moves the modes, and a filter can be judged only near them.
So the search runs on the cheapest filter, and again on a better one for as long as the one in hand
proves too noisy, or misses a rare event, where the search ended.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density import powers
from pystanpf.density.prior import STAN_SD, Prior
from pystanpf.density.problem import Array
from pystanpf.filters import choice, cost, measure, screen
from pystanpf.filters.choice import Exact
from pystanpf.filters.estimator import Estimator
from pystanpf.filters.survey import Survey, survey
from pystanpf.program.settings import Settings
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.progress import duration
from pystanpf.sources import search
from pystanpf.sources.adaptation import Adaptation, round_size
from pystanpf.sources.mixture import Mixture
from pystanpf.sources.region import POINTS, Region
from pystanpf.sources.search import Cloud
from pystanpf.sources.warp import find_warp

CANDIDATES = 200  # Draws from the prior, among which the search finds its starts.
# Parameters. Up to this many, values are a surer guide than a filter's gradients. Past that, a
# mixture is slow to learn a shape.
MANY = 24
USABLE_SD = 1.5  # Of a filter, for the search to end on it.
SEARCH_PRICE = 0.6  # Of a unit of variance. A regression minds noise less than weights do.
NEAR = 4 * choice.LONGEST_STRIDE  # The most that one change of filter multiplies its cost by.
LONG = 60.0  # Seconds. A search that promises a longer run says so at once.
USUAL_DRAWS = 4000


@dataclass(frozen=True)
class Posterior:
    """What is known of it before the draws."""

    evaluator: Evaluator  # Whose estimate suits the program.
    survey: Survey
    region: Region
    exact: Exact
    adaptation: Adaptation

    @property
    def density(self) -> Estimator:
        return Estimator(self.evaluator, self.exact.settings)


def first_look(
    evaluator: Evaluator,
    given: Sequence[Array],
    others: Sequence[Array],
    chosen: Sequence[Settings | None],
    rng: np.random.Generator,
) -> tuple[Evaluator, Survey]:
    """`chosen` are the filters that the user named."""
    program = survey(evaluator, given, others)
    if program.powered:
        evaluator = replace(evaluator, estimate=powers.estimate)
    return evaluator, screen.without_false_proposal(evaluator, program, chosen, rng)


def locate(
    evaluator: Evaluator,
    prior: Prior,
    rng: np.random.Generator,
    *,
    inits: Sequence[Array] = (),
    earlier: Array | None = None,
    usual: Settings | None = None,
    settings: Settings | None = None,
    exact: Settings | None = None,
) -> Posterior:
    """`earlier` draws replace the search, and the filter that was `usual` then is tried first.

    The user may have named `settings`, and `exact`.
    """
    inits = list({x.tobytes(): x for x in inits}.values())
    if earlier is None:
        centre, sds = prior.mode_and_sds
        noise = rng.standard_normal((CANDIDATES, len(sds)))
        others = [centre, *(centre + sds * noise[:-20]), *(STAN_SD * noise[-20:])]
    else:
        others = list(rng.choice(earlier, 4))
    evaluator, program = first_look(evaluator, inits, others, [settings, exact], rng)
    finder = _Finder(evaluator, program, prior, exact, rng)
    if earlier is None:
        ranked = [x for x in program.starts if not any(x is given for given in inits)]
        first = Estimator(evaluator, finder.filter)
        _forecast_floor(first, program.starts[0])
        return finder.from_clouds(search.first_clouds(first, centre, sds, inits, ranked, rng))
    near = Region.of_draws(earlier, earlier)
    warp = find_warp(prior.value_and_gradient, near.centre, near.scale @ near.scale.T)
    mixture = Mixture.of_draws(earlier, rng, warp)
    if usual and usual.resampling == "ordered" and usual.proposal in choice.proposals(program):
        finder.usual = usual
    return finder.from_mixture(Adaptation(mixture, (), earlier, np.zeros(len(earlier))), [])


class _Finder:
    def __init__(
        self,
        evaluator: Evaluator,
        program: Survey,
        prior: Prior,
        given: Settings | None,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._survey, self._given = evaluator, program, given
        self._rng, self._size = rng, evaluator.problem.size
        self._prior = prior.value_and_gradient
        self._outlier: list[str] = []
        self.usual: Settings | None = None
        cheapest = choice.least_exact(program)[0]
        self.filter = cheapest if program.filter.particles <= cheapest.particles else program.filter

    def from_clouds(self, clouds: list[Cloud]) -> Posterior:
        again = False
        while True:
            density, slopes = Estimator(self._evaluator, self.filter), self._slopes()
            clouds, again = search.search(density, clouds, self._rng, slopes, again=again), True
            modes = search.with_mass(clouds)
            warp = find_warp(self._prior, modes[0].mean, modes[0].root @ modes[0].root.T)
            state = Adaptation(search.mixture_of(modes).under(warp, self._rng))
            points = modes[0].draw(POINTS, self._rng)
            if slopes and not self._survey.discrete:
                return self.from_mixture(state, modes, points)
            points = points[np.argsort(-self._evaluator.values(self.filter, points, self._rng))]
            if not self._improve(points[: POINTS // 2]):
                return self.from_mixture(state, modes, points[: 3 * POINTS // 4])

    def _slopes(self) -> search.Slopes | None:
        """The twisted filter alone stays steady far from the posterior."""
        program = self._survey
        if program.floor or self._size <= MANY:
            return None
        if program.discrete:
            settings = replace(self.filter, discount=0.9)
        else:
            proposal = "twisted" if "twisted" in program.proposals else None
            count = choice.smallest_smooth(program)
            settings = Settings(particles=count, proposal=proposal, resampling="moments")
        return (
            None if program.blind_under(settings) else Estimator(self._evaluator, settings).slopes
        )

    def _improve(self, points: Array) -> bool:
        """Take a better filter, if this one is too noisy at these points and a better is near."""
        evaluator, rng = self._evaluator, self._rng
        sd = choice.measure_exact(evaluator, self.filter, points, rng).sd
        if sd < USABLE_SD:
            return False
        self._look_for_outlier(self.filter, points)
        price = cost.of_value(self.filter, self._survey)
        better = self._choose(points, 1.5 * price, NEAR * price, SEARCH_PRICE)
        if better is None or self._given:
            return False
        self.filter = better.settings
        _forecast_floor(Estimator(evaluator, self.filter), points[0])
        return True

    def _choose(
        self,
        points: Array,
        least: float = 0.0,
        most: float = math.inf,
        noise_price: float = choice.NOISE_PRICE,
    ) -> Exact | None:
        """Choose within a range of costs. An outlier buys no large filter."""
        refusing = bool(self._outlier) and not self._given
        if refusing:
            most = NEAR * cost.of_value(choice.least_exact(self._survey)[0], self._survey)
        found = choice.choose_exact(
            self._evaluator,
            self._survey,
            points,
            self._rng,
            costs=(least, most),
            noise_price=noise_price,
        )
        if refusing and (found is None or found.sd > screen.HARMFUL_SD):
            raise RuntimeError(
                f"No filter of ordinary size can follow the data. {self._outlier[0]}"
            )
        return found

    def _look_for_outlier(self, settings: Settings, points: Array) -> screen.Watched:
        with self._evaluator.progress.stage("Looking for faults", "tuning", len(points)):
            watched = measure.watch(self._evaluator, settings, points, self._rng)
        if not self._outlier:
            self._outlier = screen.outlier(watched)
            self._evaluator.progress.warn(self._outlier)
        return watched

    def _exact_at(self, points: Array) -> Exact:
        if known := self._given or (None if self._survey.floor else self.usual):
            measured = choice.measure_exact(self._evaluator, known, points, self._rng)
            if self._given or measured.sd <= screen.HARMFUL_SD:
                return measured
        chosen = self._choose(points)
        assert chosen is not None
        return chosen

    def from_mixture(
        self, state: Adaptation, modes: list[Cloud], points: Array | None = None
    ) -> Posterior:
        evaluator, rng = self._evaluator, self._rng
        exact = self._exact_at(state.pick(POINTS, rng) if points is None else points)
        if modes and self._size <= MANY:
            simple = len(modes) == 1 and not state.mixture.warp
            if simple and cost.is_dear(exact.settings, self._survey) and exact.sd < math.inf:
                state = replace(state, noise=exact.sd)
            state = state.settled(Estimator(evaluator, exact.settings), rng)
            exact = self._exact_at(state.pick(POINTS, rng))
        if len(state.points) and len(modes) < 2:
            region = Region.of_draws(state.pick(100 * self._size, rng), exact.reference.points)
        else:  # One mode's scale serves chains best.
            others = tuple(mode.mean for mode in modes[1:])
            region = Region(modes[0].mean, modes[0].root, exact.reference.points, others)
        if checkpoint := evaluator.workers.checkpoint:
            checkpoint.keep_draws(state.pick(round_size(self._size), np.random.default_rng(0)))

        witness = screen.rare_event(evaluator, self._survey, exact, region.stretched(4), rng)
        if witness and not self._given and not self._survey.floor:
            evaluator.progress.note("A larger filter meets a rare event, so the search goes on.")
            self._survey, self.filter = replace(self._survey, floor=witness), witness
            return self.from_clouds([Cloud(region.centre, 3 * region.scale), *modes[1:]])
        watched = self._look_for_outlier(exact.settings, region.points)
        self._evaluator.progress.warn(screen.rejected_particles(watched))
        self._evaluator.progress.warn(
            [screen.of_rare_event(exact.settings, witness)] if witness else []
        )
        return Posterior(evaluator, self._survey, region, exact, state)


def _forecast_floor(density: Estimator, x: Array) -> None:
    """Nobody should wait through a long search to learn that the run is longer still."""
    each, runs = density.seconds(x), USUAL_DRAWS + (4 + len(x)) * round_size(len(x))
    if (seconds := runs * each / density.evaluator.workers.width) > LONG:
        density.evaluator.progress.note(
            f"First forecast: {duration(seconds)} at the least. The search and the usual "
            f"{USUAL_DRAWS:,} draws take about {runs:,} runs of a filter, and this one "
            f"({choice.label(density.settings)}) takes {each:.2g} s. A better one may be needed."
        )
