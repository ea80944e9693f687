"""The bridge from a source's draws to the exact posterior: q^(1 - β) p̂^β, for β from 0 to 1.

Where the weights are even, that is one step, which is importance sampling. Where they are not, the
steps are smaller and a sweep of moves follows each (Duan and Fulop, 2015). Where the filter's noise
is to blame, the members first exchange their estimates for those of a larger one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pystanpf.filters.estimator import Density
from pystanpf.population import checks, moves
from pystanpf.population.checks import Mixing, Tail
from pystanpf.population.members import Population, Source
from pystanpf.population.weights import Weights
from pystanpf.running.budget import if_time_allows
from pystanpf.running.monitor import Stopped
from pystanpf.sources.adaptation import largest_power
from pystanpf.sources.mixture import Mixture

EVEN = 0.2  # The weights' effective size, as a share of the draws kept, that makes one step enough.
STEP_K = 0.4  # The k̂ that the first of several steps aims at.
MORE_PARTICLES = 4  # The factor, at an exchange.
CHECKED = 8  # The sweep that only checks moves one member in so many,
FEWEST_CHECKED = 100  # and can tell nothing from fewer than this.
# Sweeps go on until the ESS is the first share of the draws and, if any mass was missed, the second
# has moved; or until one sweep moves less than the third.
ESS_SHARE, RENEWED, FEWEST_MOVED = 0.15, 0.8, 0.02


@dataclass(frozen=True)
class Bridged:
    raw: Population  # The source's draws.
    members: Population  # Of equal weight.
    density: Density  # Whose estimates they all hold.
    weights: Weights  # Of the last step.
    mixing: Mixing
    tail: Tail = field(default_factory=Tail)
    shifting: bool = False  # Whether the last sweep showed missed mass.
    exchanges: int = 0
    steps: int = 1
    sweeps: int = 0
    effort: float = 1.0  # Scales the effective size that is asked of the members.

    @property
    def even(self) -> bool:
        wanted = EVEN * self.effort * self.members.values.size
        return not self.weights.heavy_tailed and self.weights.ess >= wanted

    @property
    def mixed(self) -> bool:
        """Whether more sweeps would be of little use."""
        wanted = ESS_SHARE * self.effort * self.members.values.size
        short = self.members.values.shape[1] * ESS_SHARE < checks.ESS_A_CHAIN
        return self.mixing.ess >= wanted and (short or self.mixing.r_hat <= checks.R_HAT)


def bridge(
    raw: Population,
    source: Source,
    density: Density,
    mixture: Mixture,
    draws: int,
    rng: np.random.Generator,
    *,
    exchanges: int,
    sweeps: int,
    checked: bool = True,
    effort: float = 1.0,
) -> Bridged:
    """Return `draws` members of each sub-population, with up to so many exchanges and sweeps.

    If the time runs out, it returns the last population that had reached the posterior.
    """
    result = replace(_in_one_step(raw, density, draws, rng), effort=effort)
    if not checked:
        return result
    with if_time_allows():
        for better in _exchanging(result, exchanges, rng):
            result = better
        for better in _moving(result, source, mixture, sweeps, rng):
            result = better
    return result


def _in_one_step(
    raw: Population, density: Density, draws: int, rng: np.random.Generator
) -> Bridged:
    weights = Weights.of(raw.log_weights)
    members = raw.resampled(weights.smoothed, draws, rng)
    return Bridged(raw, members, density, weights, Mixing.of(members.points))


def _exchanging(result: Bridged, most: int, rng: np.random.Generator) -> Iterator[Bridged]:
    """At β = 0 an estimate has no say in a member's weight, so an exchange adds no noise."""
    while True:
        yield (result := replace(result, tail=checks.examine_tail(result.raw, result.density, rng)))
        if result.exchanges == most or not result.tail.lacks_particles(even=result.even):
            return
        old, density = result.raw, result.density.larger(MORE_PARTICLES)
        with density.stage("Weighing with more particles", "correction", old.values.size):
            raw = Population.scored(density, old.points, old.proposed, rng, old.origins)
        if raw.values.shape != old.values.shape:
            raise Stopped
        again = _in_one_step(raw, density, result.members.values.shape[1], rng)
        result = replace(again, exchanges=result.exchanges + 1, effort=result.effort)


def _moving(
    result: Bridged, source: Source, mixture: Mixture, most: int, rng: np.random.Generator
) -> Iterator[Bridged]:
    density, members, total = result.density, result.members, result.members.values.size
    if total < FEWEST_CHECKED:
        return
    if result.even or most < 2:
        stride = min(
            max(CHECKED * total // result.raw.values.size, CHECKED), total // FEWEST_CHECKED
        )
        stride = min(stride, members.values.shape[1] // 2)
        if stride == 0:
            return
        with density.stage("Checking by moves", "correction", total / stride):
            moved = moves.sweep(members, 1, source, density, mixture, rng, stride=stride)[0]
        result = replace(result, shifting=checks.shifted(members, moved, mixture, stride))
        yield result
        if result.mixed and not result.shifting:
            return
    else:
        result, mixture = _in_small_steps(result, source, mixture, most // 2, rng)

    history = [result.members]
    renewal = RENEWED if result.shifting or result.steps > 1 or not result.even else 0
    while result.sweeps < most:
        members = result.members
        with density.stage("Moving the draws", "correction", total):
            moved, mixture = moves.sweep(members, 1, source, density, mixture, rng)
        history.append(moved)
        # Missed mass comes in slowly, so the test spans the later half of the sweeps.
        shifting = checks.shifted(history[len(history) // 2 - 1], moved, mixture)
        settled = not shifting and np.mean(moved.seeds != history[0].seeds) > renewal
        result = replace(
            result,
            members=moved,
            mixing=Mixing.of(moved.points),
            shifting=shifting,
            sweeps=result.sweeps + 1,
        )
        yield result
        if (settled and result.mixed) or np.mean(moved.seeds != members.seeds) < FEWEST_MOVED:
            return


def _in_small_steps(
    result: Bridged, source: Source, mixture: Mixture, most: int, rng: np.random.Generator
) -> tuple[Bridged, Mixture]:
    """Take the largest steps that keep half the effective size, and a sweep between any two."""
    members, power, draws = result.raw, 0.0, result.members.values.shape[1]
    longest = STEP_K / np.nan_to_num(result.weights.pareto_k, nan=1).clip(STEP_K, 4)
    steps: list[Weights] = []
    while power < 1:
        log_weights = (1 - power) * members.log_weights
        share = min(largest_power(log_weights, np.isfinite(log_weights).sum() / 2), longest)
        share, longest = 1.0 if len(steps) == most else share, 1.0
        steps.append(Weights.of(share * log_weights))
        members = members.resampled(steps[-1].smoothed, draws, rng)
        power = 1.0 if share == 1 else power + share * (1 - power)
        if power < 1:
            with result.density.stage(
                f"Bridging, at {power:.2g}", "correction", members.values.size
            ):
                members, mixture = moves.sweep(members, power, source, result.density, mixture, rng)
    # An earlier step's faults are mended by the sweeps that follow it.
    count = len(steps)
    return replace(
        result, members=members, weights=steps[-1], steps=count, sweeps=count - 1
    ), mixture
