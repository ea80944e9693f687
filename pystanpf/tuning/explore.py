"""Finding the posterior, and the unbiased filter that suits it.

Climbs find it where there is a gradient to trust. Rounds of importance sampling then check and
mend what they found. Where there is no such gradient, those rounds search alone, from the prior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import Target, fresh_seed
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.progress import duration
from pystanpf.samplers import importance
from pystanpf.samplers.importance import Adaptation, Cloud, Round
from pystanpf.samplers.mixture import Mixture
from pystanpf.settings import Settings
from pystanpf.tuning import climb, cost, filters, measure
from pystanpf.tuning.filters import Exact
from pystanpf.tuning.region import POINTS, Region
from pystanpf.tuning.survey import Survey

# Parameters. Up to the first, a round costs little beside any run, and so checks every climb. Past
# the second, rounds cannot find a posterior unaided.
ALWAYS_CHECKED, SEARCHABLE = 12, 24
LOOK_AHEAD = 3.0  # A search's next filter is chosen for a power this much higher.
PROBES = 6  # Points at which each round of a search measures its filter.
LONG = 60.0  # Seconds. A search that promises a longer run says so at once.
USUAL_DRAWS = 4000


@dataclass(frozen=True)
class Posterior:
    """What is known of it before the draws."""

    region: Region
    exact: Exact
    rounds: tuple[Round, ...] = ()  # Untempered ones, which importance sampling can build on.


def most_rounds(size: int) -> int:
    return 30 + 4 * size


def explore(
    evaluator: Evaluator,
    survey: Survey,
    rng: np.random.Generator,
    *,
    inits: int = 0,
    earlier: Array | None = None,
    exact: Settings | None = None,
) -> Posterior:
    """`inits` counts the user's among the survey's starts. `earlier` draws replace the search."""
    size = evaluator.problem.size
    region = Region.of_draws(earlier, rng) if earlier is not None else None
    if region is None:
        _forecast_floor(evaluator, survey.filter, survey.starts[0])
        if size > SEARCHABLE or not (survey.discrete or survey.blind_if_smooth):
            region = _by_gradient(evaluator, survey, inits, rng)

    def exact_at(points: Array) -> Exact:
        if exact is not None:
            return filters.measure_exact(evaluator, exact, points, rng)
        chosen = filters.choose_exact(evaluator, survey, points, rng)
        assert chosen is not None
        return chosen

    chosen = None if region is None else exact_at(region.points)
    if region is not None and chosen is not None and size > ALWAYS_CHECKED:
        return Posterior(region, chosen)

    mixture = survey.dispersed if region is None else region.mixture
    first = chosen.settings if chosen else _search_filter(survey)
    state, cloud, rounds = search(evaluator, survey, mixture, first, rng)
    found = Region.of_mixture(state.mixture, cloud.pick(POINTS, rng))
    if region is not None and region.other_modes:  # Keep the scale of one mode.
        found = replace(region, mixture=state.mixture)
    if chosen is None or rounds > 2:
        chosen = exact_at(found.points)
    return Posterior(found, chosen, state.rounds if cloud.power == 1 else ())


def _search_filter(survey: Survey) -> Settings:
    cheapest = filters.cheapest_exact(survey)
    return cheapest if survey.filter.particles <= cheapest.particles else survey.filter


def _by_gradient(
    evaluator: Evaluator, survey: Survey, inits: int, rng: np.random.Generator
) -> Region | None:
    """Climb on the twisted filter, which alone stays steady far from the posterior."""
    size, proposal = evaluator.problem.size, "twisted" if "twisted" in survey.proposals else None
    if survey.discrete:
        settings = fresh_seed(Settings.exact(256, proposal=proposal), rng)
    else:
        count = max(filters.FEWEST_STEERED, 4 * (survey.state_size + 3))
        settings = Settings(particles=count, proposal=proposal, resampling="moments")
    # The best few, and a few of the rest, which are likelier to lead elsewhere.
    best, rest = inits + climb.CLIMBS // 2, survey.starts[inits + climb.CLIMBS // 2 :]
    starts = survey.starts[:best] + rest[:: max(2 * len(rest) // climb.CLIMBS, 1)][-3:]
    runs = len(starts) * (40 + 3 * size) + 20 * size
    with evaluator.progress.stage("Climbing", "tuning", runs, filters.label(settings)):
        paths = climb.climb(evaluator, settings, starts)
        if modes := climb.find_modes(evaluator, settings, [path[-1] for path in paths]):
            return climb.region_of(evaluator, settings, modes, rng)
        if size <= SEARCHABLE:
            evaluator.progress.note("No normal fits at the highest point, so a search follows.")
            return None
        heights = evaluator.map(Target.value, settings, [path[-1] for path in paths])
        given = paths[int(np.argmax(heights))], rng.spawn(1)[0]
    runs = 10 * climb.PILOT_ITERATIONS
    with evaluator.progress.stage("Running a pilot", "tuning", runs, filters.label(settings)):
        return Region.of_draws(evaluator.map(climb.pilot, settings, [given])[0], rng)


def search(
    evaluator: Evaluator,
    survey: Survey,
    mixture: Mixture,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Adaptation, Cloud, int]:
    """Adapt until the weights need no tempering, on better filters as their noise starts to tell.

    Also return the number of rounds.
    """
    size, state = evaluator.problem.size, Adaptation(mixture)
    count = importance.round_size(size) + 2 * PROBES
    with evaluator.progress.stage("Finding the posterior", "tuning", 0) as stage:
        for number in range(1, most_rounds(size) + 1):
            stage.detail = f"round {number}, {filters.label(settings)}"
            stage.expected = max(stage.expected, stage.done + count)
            state, cloud = one_round(evaluator, state, settings, rng)
            if cloud.power == 1:
                break
            # The power tends to double in each round or two.
            stage.expected = stage.done + count * (1 + 1.5 * math.log2(1 / cloud.power))
            points = cloud.pick(PROBES, rng)
            if measure.noise(cloud.power * evaluator.table(settings, points, 2, rng)) < 1:
                continue
            power, price = min(LOOK_AHEAD * cloud.power, 1), cost.of_value(settings, survey)
            costs = 1.5 * price, filters.LONGEST_STRIDE * 2 * price
            better = filters.choose_exact(evaluator, survey, points, rng, power=power, costs=costs)
            if better is not None:
                settings, state = better.settings, Adaptation(state.mixture)
                _forecast_floor(evaluator, settings, points[0])
    return state, cloud, number


def one_round(
    evaluator: Evaluator, state: Adaptation, settings: Settings, rng: np.random.Generator
) -> tuple[Adaptation, Cloud]:
    points = state.mixture.draw(importance.round_size(evaluator.problem.size), rng)
    values = evaluator.values(settings, points, rng)
    if not any(np.isfinite(v).any() for v in (values, *(r.values for r in state.rounds))):
        target = Target(evaluator.problem, settings)
        target.value(points[0])
        raise RuntimeError(
            f"Stan rejects all of {len(points)} points near the best so far: {target.error}\n"
            "Declare each parameter's bounds, or give inits= where the model can be evaluated."
        )
    return importance.adapt(state, Round(state.mixture, points, values), rng, exploring=True)


def _forecast_floor(evaluator: Evaluator, settings: Settings, x: Sequence[float] | Array) -> None:
    """Nobody should wait through a long search to learn that the run is longer still."""
    each, size = evaluator.seconds(Target.value, settings, x), evaluator.problem.size
    runs = USUAL_DRAWS + (4 + size) * importance.round_size(size)
    if (seconds := runs * each / evaluator.workers.width) > LONG:
        evaluator.progress.note(
            f"First forecast: {duration(seconds)} at the least. The search and the usual "
            f"{USUAL_DRAWS:,} draws take about {runs:,} runs of a filter, and this one "
            f"({filters.label(settings)}) takes {each:.2g} s. A better one may be needed."
        )
