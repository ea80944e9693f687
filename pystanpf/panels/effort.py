"""Sharing the work among a panel's units: each gets its own tries, each call its own filter.

The variances of the units' estimates add up. So whichever doubling removes the most variance for
its cost comes first, until the total is low enough. One hard series then sets only its own price.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array
from pystanpf.density.target import FilterCall, Target, calls_in
from pystanpf.filters import cost, screen
from pystanpf.filters.survey import LARGEST_TWISTED_STATE
from pystanpf.panels.tries import Effort, Estimate
from pystanpf.panels.units import SETTINGS, Units
from pystanpf.program.settings import CHOICES, Settings
from pystanpf.running.evaluator import fresh_seeds

FEWEST_PARTICLES, MOST_PARTICLES, MOST_TRIES = 32, 65536, 256
CALL = 500.0  # Particle-steps: the fixed cost of one call.
LEFT_BY_PARTICLES, LEFT_BY_TRIES = 0.42, 0.45  # Of a variance, after a doubling. Lattices beat 1/2.
COLLAPSED = 4.0  # What a variance reads where an estimate is zero.
MOST_OF_ONE = 0.03  # A unit's variance, if its logarithm is to be corrected for bias.
ROUNDS, REPEATS = 6, 3
# A check with so many times the tries, or the particles, finds what a unit misses if its estimate
# rises by this many nats, beyond its noise.
CHECK_TRIES, CHECK_PARTICLES, CHECK_POINTS, MISSED = 16, 8, 4, 0.1


def first_effort(tries: int, units: int, calls: int) -> Effort:
    codes = np.ones(calls, int)
    return Effort(
        np.full(units, tries), np.zeros(units, bool), FEWEST_PARTICLES * codes, codes, True
    )


@dataclass(frozen=True, eq=False)
class _Runs:
    """A task: each call's estimates at a whole point."""

    effort: Effort

    def __call__(self, target: Target, x: Array) -> Array:
        rng = np.random.default_rng(target.seed)
        tables = [self.effort.orders(rng) for _ in range(REPEATS)]
        for orders in tables:
            target.under(x, orders)
        return np.array(tables)[..., 0]


@dataclass(frozen=True, eq=False)
class _Watched:
    """A task: which calls have an estimate at a whole point, their report, and the last failure."""

    effort: Effort
    only: int | None = None

    def __call__(self, target: Target, x: Array) -> tuple[Array, str, str]:
        running = True if self.only is None else np.arange(len(self.effort.particles)) == self.only
        orders = self.effort.orders(np.random.default_rng(target.seed), running)
        report = target.report(x, orders)
        return orders[:, 0], report, target.failure or target.error


def _variances(table: Array) -> Array:
    """Pool over the points, which come first, the variance across the repeats, which come next."""
    with np.errstate(invalid="ignore"):
        each = np.nan_to_num(table.var(axis=1, ddof=1), nan=COLLAPSED, posinf=COLLAPSED)
    return np.asarray(each.clip(max=COLLAPSED).mean(axis=0))


class Tuner:
    """`points` are values of the shared parameters, like the posterior's."""

    def __init__(self, units: Units, points: Array, rng: np.random.Generator) -> None:
        self.units, self._points, self._rng = units, points, rng
        self._structure = units.tries.structure
        self._measure()
        self.calls = self._watch()

    @property
    def effort(self) -> Effort:
        return self.units.tries.effort

    def use(self, effort: Effort) -> None:
        self.units.tries = replace(self.units.tries, effort=effort)
        self._measure()

    def _measure(self) -> None:
        points = np.repeat(self._points, 2, axis=0)
        with self.units.stage("Measuring", "tuning", 1.5 * len(points)):
            found = self.units.estimates(points, fresh_seeds(self._rng, len(points)))
            found, points = self._valid(found, points)
            self.whole = self._structure.joined(points, np.array([e.kept for e in found]))[::2]
            self._values = np.array([e.values for e in found]).reshape(len(self.whole), 2, -1)
            self.of_units, self._of_calls = _variances(self._values), self._call_noise(self.effort)

    @staticmethod
    def _valid(found: list[Estimate], points: Array) -> tuple[list[Estimate], Array]:
        """Keep the pairs that lie in the prior's support."""
        valid = np.repeat(np.isfinite([e.rest for e in found]).reshape(-1, 2).all(axis=1), 2)
        if not valid.any():
            raise RuntimeError("Stan rejects every point near the best so far. Declare the bounds.")
        return [e for e, kept in zip(found, valid, strict=True) if kept], points[valid]

    def _call_noise(self, effort: Effort) -> Array:
        seeds = fresh_seeds(self._rng, len(self.whole))
        return _variances(
            np.array(self.units.evaluator.map(_Runs(effort), SETTINGS, self.whole, seeds))
        )

    def watched(self) -> list[list[FilterCall | None]]:
        """Return each call's record at a few points, or None where it had no estimate."""
        seeds = fresh_seeds(self._rng, CHECK_POINTS)
        points = self.whole[np.arange(CHECK_POINTS) % len(self.whole)]
        rows = []
        for values, report, _ in self.units.evaluator.map(
            _Watched(self.effort), SETTINGS, points, seeds
        ):
            records = iter(calls_in(report))
            rows.append([next(records) if np.isfinite(value) else None for value in values])
        return rows

    def _watch(self) -> list[FilterCall]:
        """Return a record of each call. Any that needs more particles to give one gets them."""
        while True:
            records = [next(filter(None, each), None) for each in zip(*self.watched(), strict=True)]
            dead = np.array([record is None for record in records])
            if not dead.any():
                return [record for record in records if record]
            if (worst := self.effort.particles[dead].max()) >= MOST_PARTICLES:
                call = int(np.flatnonzero(dead & (self.effort.particles == worst))[0])
                task = _Watched(self.effort, call)
                [(*_, failure)] = self.units.evaluator.map(task, SETTINGS, self.whole[:1])
                name = self._structure.name(int(self._structure.unit_of[call]))
                raise RuntimeError(f"The model cannot produce the data of {name}: {failure}")
            particles = np.minimum(self.effort.particles * np.where(dead, 8, 1), MOST_PARTICLES)
            self.units.tries = replace(
                self.units.tries, effort=replace(self.effort, particles=particles)
            )

    def _price(self, call: int, particles: int, code: int) -> float:
        settings = Settings.exact(int(particles), proposal=CHOICES["proposal"][code - 1])
        record = self.calls[call]
        return CALL + len(record.ess) * cost.of_step(settings)

    def prices(self, effort: Effort) -> Array:
        """Return the nominal cost of one run of each call."""
        keys = [
            (len(c.ess), *f)
            for c, *f in zip(self.calls, effort.particles, effort.proposals, strict=True)
        ]
        known = {key: call for call, key in enumerate(keys)}
        each = {key: self._price(call, *key[1:]) for key, call in known.items()}
        return np.array([each[key] for key in keys])

    def cost(self, effort: Effort) -> float:
        return float(self.prices(effort) @ effort.tries[self._structure.unit_of])

    def choose_proposals(self) -> None:
        """Give each call the proposal with the least variance × cost, if that is plain."""
        effort, best = self.effort, self._of_calls * self.prices(self.effort)
        for name in "optimal", "twisted":
            able = [
                name in c.proposals and c.state_size <= LARGEST_TWISTED_STATE for c in self.calls
            ]
            code = CHOICES["proposal"].index(name) + 1
            tried = replace(self.effort, proposals=np.where(able, code, self.effort.proposals))
            if any(able):
                with self.units.stage("Measuring", "tuning", len(self.whole)):
                    losses = 2 * self._call_noise(tried) * self.prices(tried)
                better = able & (losses < best)
                effort = replace(effort, proposals=np.where(better, code, effort.proposals))
                best = np.where(better, losses, best)
        if (effort.proposals != self.effort.proposals).any():
            self.use(effort)

    def planned(self, variance: float) -> Effort:
        """Return the effort that should bring the total variance down to this."""
        effort, unit_of = self.effort, self._structure.unit_of
        tries, particles, prices = effort.tries.copy(), effort.particles.copy(), self.prices(effort)
        noise = self._of_calls / tries[unit_of]  # Each call's part in its unit's variance.
        misfit = np.maximum(self.of_units - np.bincount(unit_of, noise), 0.1 * self.of_units)
        misfit *= self._structure.real.any(axis=1)
        members = np.split(np.argsort(unit_of, kind="stable"), np.cumsum(np.bincount(unit_of))[:-1])

        def best_doubling(unit: int) -> tuple[float, int, int]:
            """Return its loss for each cost, the unit, and the call, or -1 for the tries."""
            calls = members[unit]
            own = misfit[unit] + noise[calls].sum()
            options = [(0.0, unit, -2)]
            if tries[unit] < MOST_TRIES and misfit[unit] > 0:
                options.append((-(1 - LEFT_BY_TRIES) * own / prices[calls].sum(), unit, -1))
            for call in calls[particles[calls] < MOST_PARTICLES]:
                added = (
                    self._price(call, 2 * particles[call], effort.proposals[call]) - prices[call]
                )
                options.append((-(1 - LEFT_BY_PARTICLES) * noise[call] / added, unit, call))
            gain, _, call = min(options)
            urgent = effort.halved and own > MOST_OF_ONE and call > -2
            return -np.inf if urgent else gain / tries[unit], unit, call

        waiting = sorted(map(best_doubling, range(len(tries))))
        while waiting[0][0] == -np.inf or (
            waiting[0][0] < 0 and misfit.sum() + noise.sum() > variance
        ):
            _, unit, call = waiting[0]
            if call == -1:
                tries[unit] *= 2
                misfit[unit] *= LEFT_BY_TRIES
                noise[members[unit]] /= 2
            else:
                particles[call] *= 2
                noise[call] *= LEFT_BY_PARTICLES
                prices[call] = self._price(call, particles[call], effort.proposals[call])
            heapq.heapreplace(waiting, best_doubling(unit))
        return replace(effort, tries=tries, particles=particles)

    def reach(self, variance: float) -> None:
        """Go part of the way at a time, since a variance can fall much faster than is planned."""
        for _ in range(ROUNDS):
            total = self.of_units.sum()
            effort = self.planned(max(variance, total / 6))
            if self.cost(effort) > 1.05 * self.cost(self.effort):
                self.use(effort)
            if total <= 6 * variance and self.of_units.sum() <= 1.3 * variance:
                return

    def defend(self) -> None:
        """Look for mass that a unit's proposal or its filters never meet, such as a second mode."""
        effort, owning = self.effort, np.asarray(self._structure.real.any(axis=1))
        blind = replace(
            effort, tries=np.where(owning, CHECK_TRIES, 1) * effort.tries, defended=owning
        )
        larger = replace(
            effort, particles=np.minimum(CHECK_PARTICLES * effort.particles, MOST_PARTICLES)
        )
        modes = self._gains(blind) & owning if owning.any() else owning
        events = self._gains(larger)[self._structure.unit_of]
        if modes.any() or events.any():
            tries = np.where(modes, blind.tries // 4, effort.tries)
            particles = np.where(events, larger.particles, effort.particles)
            self.use(replace(effort, tries=tries, defended=modes, particles=particles))

    def _gains(self, effort: Effort) -> NDArray[np.bool_]:
        """Tell which units' estimates are plainly higher with this effort."""
        points = self.whole[:CHECK_POINTS, self._structure.shared]
        witness = Units(
            self.units.evaluator, replace(self.units.tries, effort=effort, learning=True)
        )
        with witness.stage("Looking for rare events", "tuning", len(points)):
            found = witness.estimates(points, fresh_seeds(self._rng, len(points)))
        ours = np.logaddexp.reduce(self._values[: len(points)], axis=1) - np.log(2)
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(np.array([e.values for e in found]) - ours).clip(-10, 10)
        return np.asarray(gains.mean(axis=0) > MISSED + 3 * np.sqrt(self.of_units / len(points)))

    def faults(self) -> list[str]:
        """Say what the watched filters show, and name the series."""
        rows = [[call for call in row if call] for row in self.watched() if all(row)]
        return screen.outlier(rows) + screen.rejected_particles(rows)
