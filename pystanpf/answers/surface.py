"""The log-likelihood as a function of the free parameters, and the way to its top.

The search that `sample` uses finds the posterior's modes, on ever better filters. From each, the
ascent climbs the likelihood alone: first on a rough filter, and then on a fine one.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pystanpf.answers import ascent
from pystanpf.answers.ascent import Summit
from pystanpf.answers.runs import Chooser, Filter, label, run, too_noisy
from pystanpf.density.prior import Prior
from pystanpf.density.problem import Array
from pystanpf.density.questions import Task, describe, table_of
from pystanpf.density.subspace import Subspace
from pystanpf.density.total import Total
from pystanpf.running.evaluator import Seeds, fresh_seeds
from pystanpf.sources import search
from pystanpf.sources.locate import CANDIDATES, MANY, NEAR
from pystanpf.sources.search import Cloud

SEARCHING, ROUGH, FINEST = 2.0, 1.0, 0.3  # Variances of one run.
FINE = 0.03  # Likewise, for each parameter. Few parameters take few runs, which can be better ones.
FEW = 12  # Parameters, up to which the search starts from all its clouds.
FLAT_SD = 1.5  # The cloud's usual limit, on the unconstrained scale.
MOST_MODES, MOST_MOVING = 3, 60  # The second counts the parameters that move one series.


@dataclass
class Surface:
    """A `Density` of the coordinates that move the likelihood: its logarithm, plus any `prior`."""

    chooser: Chooser
    total: Total
    space: Subspace
    base: Array  # The free coordinates. Those that move nothing stay there.
    moving: Any  # The others, among the free.
    supports: list[Any]  # By part, among the moving.
    part_of: Any  # By call.
    filters: list[Filter]
    prior: Prior | None = None

    @classmethod
    def of(cls, chooser: Chooser, total: Total, space: Subspace, x: Array, sds: Array) -> Surface:
        """Find by experiment which coordinates move which calls."""
        base, calls = x[space.free], len(chooser.calls)
        here = base + 0.05 * sds[space.free] * np.cos(np.arange(len(base)))

        def keys(z: Array) -> Array:
            try:
                described = describe(space.problem, space.point(z))
            except RuntimeError:
                return np.array([np.nan])
            found = [0 if np.isnan(series.y).all() else series.key for series in described]
            if len(found) != calls:
                return np.array([np.nan])
            return np.array([*found, round(total(space.point(z), -np.ones(calls)), 8)])

        before, steps = keys(here), np.diag(0.05 * sds[space.free])
        moves = np.ones((len(base), calls + 1), bool)
        for row, step in zip(moves, steps, strict=True):
            if np.isfinite(before).all() and np.isfinite(after := keys(here + step)).all():
                row[:] = after != before
        moving = np.flatnonzero(moves.any(axis=1))
        patterns, part_of = np.ones((1, len(moving)), bool), np.zeros(calls, int)
        if total.plain and len(moving):
            patterns, part_of = np.unique(moves[moving, :-1].T, axis=0, return_inverse=True)
            patterns[:, 0] |= ~patterns.any(axis=1)  # A constant part needs something to fit.
        supports = list(map(np.flatnonzero, patterns))
        if (most := max(map(len, supports))) > MOST_MOVING:
            raise ValueError(
                f"{most} parameters act on one series, but the limit is {MOST_MOVING}. Hold some "
                "with fixed=, or use pystanpf.sample."
            )
        filters = [chooser.cheapest(series)[0] for series in chooser.calls]
        return cls(chooser, total, space, base, moving, supports, part_of.ravel(), filters)

    def within(self, space: Subspace, x: Array, filters: list[Filter]) -> Surface:
        """Return the surface near `x` in a subspace that ties one more coordinate."""
        kept = np.isin(self.coordinates, space.free)
        places = np.cumsum(kept) - 1
        supports = [places[s[kept[s]]] for s in self.supports]
        return replace(
            self,
            space=space,
            base=x[space.free],
            moving=np.flatnonzero(np.isin(space.free, self.coordinates)),
            supports=[s if len(s) else np.zeros(1, int) for s in supports],
            filters=filters,
        )

    def point(self, z: Array) -> Array:
        free = self.base.copy()
        free[self.moving] = z
        return self.space.point(free)

    @property
    def coordinates(self) -> Any:
        """The moving ones, among all the program's."""
        return self.space.free[self.moving]

    def parts(self, points: Array, seeds: Seeds) -> Array:
        whole = np.array([self.point(z) for z in points])
        allowed = np.flatnonzero(~np.isnan(whole).any(axis=1))
        rows = self.chooser.rows(self.filters, Task.LIKELIHOOD)
        tables = [table_of(rows, np.random.default_rng(seed)) for seed in seeds[allowed]]
        table = np.full((len(points), len(self.supports)), -np.inf)
        for i, reply in zip(
            allowed, run(self.chooser.evaluator, whole[allowed], tables), strict=True
        ):
            values = np.array([answer.loglik for answer in reply.answers])
            plain = self.total.plain
            table[i] = np.bincount(self.part_of, values) if plain else self.total(whole[i], values)
        return table

    def values(self, points: Array, seeds: Seeds, *, partial: bool = False) -> Array:
        values = self.parts(points, seeds).sum(axis=1)
        if self.prior:
            values += self.prior.values(np.nan_to_num([self.point(z) for z in points]))
        return np.asarray(values)

    def larger(self, factor: int) -> Surface:
        return replace(self, filters=[each.times(factor) for each in self.filters])

    def stage(self, name: str, account: str, runs: float) -> contextlib.AbstractContextManager[Any]:
        name = name.replace("the posterior", "the modes")
        return self.chooser.evaluator.progress.stage(name, account, runs, label(self.filters))

    def tune(
        self,
        mean: Array,
        root: Array,
        wanted: float,
        rng: np.random.Generator,
        most: float = math.inf,
    ) -> bool:
        """Choose the filters near a cloud's centre, at up to `most` times their present price."""
        before, calls = [each.settings for each in self.filters], self.chooser.calls
        near = mean + rng.standard_normal((4, len(mean))) @ root.T / 3
        points = np.array([self.point(z) for z in (mean, *near)])
        self.filters = self.chooser.choose(
            points[~np.isnan(points).any(axis=1)][:4],
            wanted / np.bincount(self.part_of).max(),
            most=[most * f.price(series) for f, series in zip(self.filters, calls, strict=True)],
            after=self.filters,
        )
        return [each.settings for each in self.filters] != before

    def climb(self, start: Summit, rng: np.random.Generator, **options: Any) -> Summit:
        def parts(points: Array) -> Array:
            return self.parts(points, fresh_seeds(rng, len(points)))

        expected = max(3 * options["fewest"], 10 * ascent.coefficients(self.supports))
        with self.stage("Climbing", "sampling", expected):
            return ascent.ascend(parts, self.supports, start, rng, **options)

    @property
    def fine(self) -> float:
        return min(FINE * max(map(len, self.supports)), FINEST)


class Climber:
    """Holds the best `summit` so far, for a call that runs out of time."""

    def __init__(self, surface: Surface, rng: np.random.Generator) -> None:
        self.surface, self._rng = surface, rng
        self.summit: Summit | None = None

    def _keep(self, summit: Summit) -> None:
        self.summit = summit

    def from_prior(self, prior: Prior, inits: Sequence[Array]) -> None:
        surface, rng = self.surface, self._rng
        centre, sds = (v[surface.coordinates] for v in prior.mode_and_sds)
        given = [x[surface.coordinates] for x in inits]
        if max(map(len, surface.supports)) < len(sds) > MANY:  # Only the ascent knows the units.
            modes = [Cloud(z, np.diag(sds / 5)) for z in given or [centre]]
        else:
            modes = self._modes(prior, centre, sds, given)
        summits = []
        for mode in modes[:MOST_MODES]:
            limits = np.maximum(FLAT_SD, 2 * np.linalg.norm(mode.root, axis=1))
            summits.append(self._roughly(Summit(mode.mean, mode.root * ascent.WIDEST, limits)))
            self._keep(max(summits, key=lambda summit: summit.level))
        assert self.summit is not None
        surface.tune(self.summit.mean, self.summit.root, surface.fine, rng)
        ours = np.array([surface.point(self.summit.mean)])
        surface.filters = surface.chooser.meeting_rare_events(surface.filters, ours)
        surface.chooser.evaluator.progress.warn(too_noisy(surface.filters, ROUGH, "the maximum"))
        fewest = max(400, 6 * ascent.coefficients(surface.supports))
        rounds = 30 if max(map(len, surface.supports)) <= ascent.QUARTIC else 12
        surface.climb(
            self.summit, rng, tolerance=0.003, fewest=fewest, rounds=rounds, report=self._keep
        )

    def _roughly(self, start: Summit) -> Summit:
        """A filter that is chosen far from the top is dearer than the top needs, or too noisy."""
        surface, rng = self.surface, self._rng
        report = self._keep if self.summit is None or not self.summit.arrived else id
        for _ in range(ascent.MOST_ROUNDS // 10):
            surface.tune(
                start.mean, start.root, ROUGH, rng, NEAR if start.curvature is not None else 2
            )
            start = surface.climb(start, rng, tolerance=0.1, fewest=50, rounds=10, report=report)
            if start.arrived:
                break
        return start

    def _modes(self, prior: Prior, centre: Array, sds: Array, given: list[Array]) -> list[Cloud]:
        surface, rng = self.surface, self._rng
        guided = prior.value(surface.point(centre)) > -math.inf
        surface.prior = prior if guided else None
        points = np.vstack([centre, centre + sds * rng.standard_normal((CANDIDATES, len(sds)))])
        with surface.stage("Finding a start", "tuning", len(points)):
            for _ in range(3):
                values = surface.values(
                    np.vstack([points, *given]), fresh_seeds(rng, len(points) + len(given))
                )
                if np.isfinite(values).any():
                    break
                surface.filters = surface.larger(8).filters
            else:
                rows = table_of(surface.chooser.rows(surface.filters, Task.LIKELIHOOD), rng)
                [reply] = run(surface.chooser.evaluator, [surface.point(centre)], [rows])
                raise RuntimeError(
                    f"Stan rejects every starting point tried: {reply.failure}\n"
                    "If neither the data nor the model is at fault, give inits=."
                )
            ranked = list(points[np.argsort(-values[: len(points)])])
            clouds = search.first_clouds(surface, centre, sds, given, ranked, rng)
        if len(sds) > FEW:  # Each cloud is dear, so only the likeliest start.
            clouds = [clouds[0], *clouds[1 + 2 * search.PAIRS :]][: 2 + len(given)]
        again = False
        while True:
            clouds, again = search.with_mass(search.search(surface, clouds, rng, again=again)), True
            self._keep(Summit(clouds[0].mean, clouds[0].root, sds))
            if not surface.tune(clouds[0].mean, clouds[0].root, SEARCHING, rng, NEAR / 4):
                return clouds
