"""A panel's posterior: a population in the shared parameters, with a kept try of each unit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density.prior import Prior
from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.filters.estimator import Density
from pystanpf.panels.effort import Tuner, first_effort
from pystanpf.panels.smoothing import Smoothed
from pystanpf.panels.structure import NoPanel, Structure, find_structure
from pystanpf.panels.tries import Sites, Tries, shared_sds
from pystanpf.panels.units import SETTINGS, Units
from pystanpf.population import evidence, importance
from pystanpf.population.bridge import bridge
from pystanpf.population.checks import Mixing
from pystanpf.population.members import Population
from pystanpf.population.outcome import SWEEPS, Outcome, Panel, normalised
from pystanpf.program.names import declared_as
from pystanpf.program.settings import CHOICES, Settings
from pystanpf.running.budget import if_time_allows
from pystanpf.running.evaluator import Evaluator, fresh_seeds
from pystanpf.sources import search
from pystanpf.sources.adaptation import Adaptation
from pystanpf.sources.region import POINTS
from pystanpf.sources.request import Request
from pystanpf.sources.search import Cloud

# The total variance of an estimate that is used as it is, and of one that is smoothed.
EXACT_VARIANCE, SMOOTHED_VARIANCE = 0.6, 4.0
# Estimates are smoothed if there are this many units, and an exact one would cost this many
# particle-steps. Below the last cost, more draws are worth their time.
MANY_UNITS, DEAR, CHEAP = 100, 4e6, 1e5
# The weights' effective size, as a share of the draws. The least ESS among many lies well below it.
EFFECTIVE_SHARE, CHEAP_SHARE, FEWEST_EFFECTIVE = 0.42, 0.75, 1200
FIRST_TRIES = 8  # For each of a unit's parameters.


@dataclass(frozen=True)
class Found:
    """A panel whose shared parameters have been located, and whose units have been tuned."""

    tuner: Tuner
    cloud: Cloud
    smoothed: bool

    @property
    def typical(self) -> Settings:
        """A filter that would serve most of the calls."""
        effort = self.tuner.effort
        proposal = CHOICES["proposal"][int(effort.proposals.min()) - 1]
        count = max(int(np.median(effort.particles)), SETTINGS.particles)
        return Settings.exact(count, proposal=proposal if len(set(effort.proposals)) == 1 else None)


def locate_panel(
    evaluator: Evaluator, prior: Prior, known: Array | None, rng: np.random.Generator
) -> Found:
    """`known` points are the user's initial values, or an earlier fit's draws.

    Raises:
        NoPanel: The parameters must be sampled together.
    """
    centre, sds = prior.mode_and_sds
    with evaluator.progress.stage("Finding the units", "tuning", 0):
        structure = find_structure(evaluator.problem, centre, sds)
        sds = sds.copy()
        sds[structure.shared] = shared_sds(
            Target(evaluator.problem, SETTINGS), structure, centre, sds
        )
    side = np.zeros(len(sds))
    side[structure.shared] = rng.choice([-0.7, 0.7], len(structure.shared)) * sds[structure.shared]
    starts = [(centre + side, sds / 2), (centre - side, sds / 2)]
    if known is not None and len(known) > POINTS:
        starts = [(known.mean(axis=0), 1.5 * known.std(axis=0))]
    elif known is not None:
        starts.insert(0, (known[0], sds / 10))

    ends: list[tuple[Cloud, Units]] = []
    for start, spread in starts:
        units = _untuned(evaluator, structure, start)
        cloud = Cloud(start[structure.shared], np.diag(spread[structure.shared]))
        for _ in range(2):  # The sites learn where the units lie before the cloud takes a step.
            units.values(cloud.draw(POINTS, rng), fresh_seeds(rng, POINTS))
        ends += [
            (mode, units) for mode in search.search(units, [cloud], rng, known=[c for c, _ in ends])
        ]
    ends.sort(key=lambda end: -end[0].log_mass)
    if sum(cloud.arrived for cloud in search.with_mass([cloud for cloud, _ in ends])) > 1:
        raise NoPanel("the shared parameters have several modes")
    cloud, units = ends[0]
    units.values(cloud.draw(4 * POINTS, rng), fresh_seeds(rng, 4 * POINTS))
    units.tries = replace(units.tries, learning=False)

    tuner = Tuner(units, cloud.draw(POINTS, rng), rng)
    tuner.choose_proposals()
    tuner.defend()
    many = len(structure.own) >= MANY_UNITS
    # Learning the sites took more tries than most units need, and a plan only adds.
    tuner.use(replace(tuner.effort, tries=tuner.effort.tries // (2 - tuner.effort.defended)))
    if many:
        tuner.reach(SMOOTHED_VARIANCE)
    smoothed = many and tuner.cost(tuner.planned(EXACT_VARIANCE)) > DEAR
    if not smoothed:
        tries = np.where(structure.real.any(axis=1), tuner.effort.tries, 1)
        tuner.use(replace(tuner.effort, tries=tries, halved=False))
        tuner.reach(EXACT_VARIANCE)
    evaluator.progress.warn(tuner.faults())
    # With less noise, the search finds the shape better.
    cloud = search.search(
        units, [cloud], rng, variance=min(tuner.of_units.sum(), SMOOTHED_VARIANCE)
    )[0]
    if checkpoint := evaluator.workers.checkpoint:
        checkpoint.keep_draws(tuner.whole)
    return Found(tuner, cloud, smoothed)


def _untuned(evaluator: Evaluator, structure: Structure, start: Array) -> Units:
    count, width = structure.own.shape
    tries = 1 << math.ceil(math.log2(max(FIRST_TRIES * width**0.5, 2)))
    effort = first_effort(tries, count, len(structure.unit_of))
    sites = Sites.blank(start[structure.shared], structure.own_of(start))
    return Units(evaluator, Tries(structure, sites, effort, learning=True))


def draw_panel(
    found: Found, request: Request, generating: float, rng: np.random.Generator
) -> Outcome:
    """`generating` is the time that one draw's derived quantities will take."""
    tuner, units = found.tuner, found.tuner.units
    evaluator, structure, budget = (
        units.evaluator,
        units.tries.structure,
        units.evaluator.workers.budget,
    )
    smoothed = Smoothed(units) if found.smoothed else None
    density: Density = smoothed or units
    state = Adaptation(search.mixture_of([found.cloud])).settled(density, rng)
    share = CHEAP_SHARE if tuner.cost(tuner.effort) < CHEAP else EFFECTIVE_SHARE
    wanted = max(share * request.total, min(request.total, FEWEST_EFFECTIVE))
    each = evaluator.seconds(units.tries, SETTINGS, found.cloud.mean)
    runs = round(
        min(wanted / state.rounds[-1].efficiency, importance.MOST_PROPOSED * request.total)
    )
    later = wanted * generating
    evaluator.workers.forecast(f"{runs:,} weighted draws ({units.label})", runs * each + later)
    budget.allot(runs * each, later)
    shape = request.chains, request.options.draws
    raw, source = importance.draw(density, state, shape, rng, wanted=wanted, fewest=0)

    draws = min(shape[1], raw.values.shape[1]) if budget.cut else shape[1]
    if smoothed:
        values = smoothed.fitted(raw.flat_points, _own_values(units, raw)).reshape(raw.values.shape)
        raw = replace(raw, values=values)
    remedies = 0 if smoothed else request.remedies
    given = raw, source, density, source.mixture, draws, rng
    bridged = bridge(*given, exchanges=remedies, sweeps=SWEEPS * remedies, checked=not smoothed)

    def whole(members: Population) -> Population:
        kept = np.array([units.kept[seed].kept for seed in members.seeds.ravel().tolist()])
        points = structure.joined(members.flat_points, kept)
        return replace(members, points=points.reshape(*members.values.shape, -1))

    members, names = whole(bridged.members), evaluator.problem.stan.param_unc_names()
    logliks = [[units.kept[seed].logliks for seed in row] for row in members.seeds.tolist()]
    panel = Panel(
        shared=tuple(dict.fromkeys(declared_as(names[i]) for i in structure.shared)),
        own=tuple(dict.fromkeys(declared_as(names[i]) for i in structure.own[structure.real])),
        logliks=np.array(logliks),
        smoothing_error=smoothed.error if smoothed else 0.0,
    )
    evaluator.progress.warn(_misgivings(tuner, smoothed))
    exact = replace(
        tuner.calls[0].settings,
        particles=found.typical.particles,
        proposal=found.typical.proposal or "bootstrap",
        seed=1,
    )
    expanded = replace(
        bridged, raw=whole(bridged.raw), members=members, mixing=Mixing.of(members.points)
    )
    outcome = Outcome(
        evaluator, None, expanded, exact, math.sqrt(tuner.of_units.sum()), panel=panel
    )
    with if_time_allows():
        total = evidence.of_weights(bridged.raw.log_weights)
        if bridged.sweeps:
            moved = bridged.members
            total = evidence.of_members(bridged.density, moved.points, moved.values, None, rng)
        total = replace(total, error=math.hypot(total.error, panel.smoothing_error))
        return normalised(outcome, total, rng)
    return outcome


def _own_values(units: Units, raw: Population) -> Array:
    found = [units.kept[seed] for seed in raw.seeds.ravel().tolist()]
    return np.array([e.rest + (e.values + e.variances / 2).sum() for e in found])


def _misgivings(tuner: Tuner, smoothed: Smoothed | None) -> list[str]:
    found, worst = [], int(tuner.of_units.argmax())
    if not tuner.of_units[worst] <= 1:
        found.append(
            f"The likelihood of {tuner.units.tries.structure.name(worst)} has sd "
            f"{math.sqrt(tuner.of_units[worst]):.2g} across seeds, however many particles and "
            "tries it gets. Check that series, or give the observation density heavier tails."
        )
    if smoothed and not smoothed.fits:
        found.append(
            "The shared parameters' density is not the smooth function that so many units should "
            'give, so the draws may be off. Reparameterise them, or use sampler="nuts".'
        )
    return found
