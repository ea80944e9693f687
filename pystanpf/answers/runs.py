"""Unbiased filters for each series, chosen by measurement, and their runs on the workers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pystanpf.answers.axes import padded
from pystanpf.answers.fits import Draws
from pystanpf.density.problem import Array
from pystanpf.density.questions import Answer, Reply, Series, Task, ask, question, size_of, table_of
from pystanpf.density.target import Target
from pystanpf.filters import choice, cost, measure, screen
from pystanpf.filters.survey import survey
from pystanpf.program.settings import Settings
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.monitor import Stopped

MOST_PARTICLES = 2**18
MOST_WORK = 5e7  # Nominal particles times steps, in one run.
BATCH_WORK, FEWEST_BATCHES = 1e5, 16  # Cheap runs share an instance of the model, up to this work.
LONGEST_STRIDE = 8  # The most that one measurement may multiply the particles by.
HOPE = 0.8  # Particles are hoped to need only this power of the fall in variance.
BLOCKS, SHORTEST_BLOCK = 6, 20  # The stretches of a series whose noise is measured apart.
LAGGED = 2.5  # The cost of the lagged filter, against the twisted one.


@dataclass(frozen=True)
class Filter:
    settings: Settings
    lagged: int = 0  # A twist looks ahead. To filter by one, 1 redraws recent steps, and 2 all.
    variance: float = math.inf  # As measured.

    def price(self, series: Series) -> float:
        """Return the cost of a step, in nominal particles."""
        factor = (1, LAGGED, 1 + series.steps / 2)[self.lagged]
        return factor * cost.of_step(self.settings)

    def times(self, factor: float) -> Filter:
        count = min(16 * math.ceil(factor * self.settings.particles / 16), MOST_PARTICLES)
        return Filter(replace(self.settings, particles=count), self.lagged)


def label(filters: Sequence[Filter]) -> str:
    names = [choice.label(each.settings) for each in filters]
    return max(names, key=names.count) + (", or the like" if len(set(names)) > 1 else "")


def _answer(target: Target, batch: list[tuple[Array, Array, Any]]) -> list[Reply]:
    return [ask(target, *item) for item in batch]


def run(
    evaluator: Evaluator,
    points: Sequence[Array] | Array,
    tables: Sequence[Array],
    *,
    feedback: Sequence[tuple[int, int]] = (),
    partial: bool = False,
) -> list[Reply]:
    """Put each table's questions at its point. A call that the program never reached has failed."""
    if not len(tables):
        return []
    items = [(x, table, feedback) for x, table in zip(points, tables, strict=True)]
    particles, work = size_of(tables[0])
    size = int(min(max(BATCH_WORK / max(work, 1), 1), math.ceil(len(items) / FEWEST_BATCHES)))
    batches = [items[k : k + size] for k in range(0, len(items), size)]
    kind = Settings(particles=particles, tries=size)  # Tells the workers what takes as long.
    replies = [r for done in evaluator.map(_answer, kind, batches, partial=partial) for r in done]
    calls, lost = len(tables[0]), Answer(-math.inf, *[np.empty(0)] * 4)
    for answers, failure in replies:
        if len(answers) > calls or (len(answers) < calls and not failure):
            raise ValueError(
                "The number of calls of particle_loglik changes with the parameters, so the "
                "series cannot be told apart. Make the same calls at every point."
            )
        answers += [lost] * (calls - len(answers))
    return replies


def simulated(
    evaluator: Evaluator, draws: Draws, tables: list[Array], feedback: Sequence[tuple[int, int]]
) -> tuple[list[list[Array]], list[list[Array]]]:
    """Return the states and the observations, by draw and series, for as many draws as `tables`.

    A series that Stan rejects on the way is NaN, with a warning.
    """
    with evaluator.progress.stage("Simulating", "sampling", len(tables)):
        replies = run(evaluator, draws.flat[: len(tables)], tables, feedback=feedback, partial=True)
    if len(replies) < len(draws.points):
        raise Stopped
    failures = [r.failure for r in replies if any(a.loglik == -math.inf for a in r.answers)]
    if len(failures) == len(replies):
        raise RuntimeError(failures[0])
    if failures:
        evaluator.progress.warn(
            [
                f"Stan rejected {len(failures)} of {len(replies)} simulations. Those are NaN, and "
                f"the rest are no fair sample. {' '.join(failures[0].split())}"
            ]
        )
    return [[a.x for a in r.answers] for r in replies], [[a.y for a in r.answers] for r in replies]


Noise = Callable[[Array, Array], float]


def total_noise(terms: Array, _: Array) -> float:
    """Return the log-likelihood's variance. The arrays are by repeat, point and step."""
    return measure.noise(terms.sum(axis=-1)) ** 2


def local_noise(terms: Array, ess: Array) -> float:
    """Return the most variance that one stretch adds. A state's bias, in sds, is about as large."""
    parts = np.array_split(terms, min(max(terms.shape[-1] // SHORTEST_BLOCK, 1), BLOCKS), axis=-1)
    worst = max(total_noise(part, ess) for part in parts)
    return max(worst, total_noise(terms, ess) / len(parts), 0.5 / np.median(ess.min(axis=-1)))


def final_noise(terms: Array, ess: Array) -> float:
    """Likewise, for the last state alone."""
    last = np.s_[..., -max(terms.shape[-1] // BLOCKS, SHORTEST_BLOCK) :]
    return max(local_noise(terms[last], ess[last]), total_noise(terms, ess) / (2 * BLOCKS))


class _Ladder:
    """Tries ever dearer filters on one series, and always the one that promises the least cost."""

    def __init__(self, series: Series, first: list[Filter], wanted: float, most: float) -> None:
        self.series, self._wanted = series, wanted
        self._most = min(most, MOST_WORK / max(series.steps, 1))
        within = [first[0], *(each for each in first if each.price(series) <= self._most)]
        self._waiting = {each: each.price(series) for each in within}
        self._measured: list[tuple[Filter, Array]] = []
        self.best = first[0] if series.steps else replace(first[0], variance=0.0)

    def next(self) -> Filter | None:
        if self.best.variance <= self._wanted or not self._waiting:
            return None
        return min(self._waiting, key=self._waiting.__getitem__)

    def record(self, tried: Filter, variance: float, logliks: Array) -> None:
        """A filter that misses a mode can look steady. But it falls short of the others, and an
        unbiased filter falls short by half its variance."""
        del self._waiting[tried]
        means = logliks.clip(min=-1e100).mean(axis=0)
        for other, theirs in self._measured:
            error = math.sqrt((variance + other.variance) / logliks.size)
            variance = max(variance, float(np.median(theirs - means)) - 4 * error - 0.1)
        self._measured.append((replace(tried, variance=variance), means))
        self.best = min(self.best, self._measured[-1][0], key=lambda each: each.variance)
        excess = min(variance, measure.COLLAPSED**2) / self._wanted
        larger = tried.times(min(max(1.2 * excess**HOPE, 1.5), LONGEST_STRIDE))
        if larger.settings != tried.settings and larger.price(self.series) <= self._most:
            self._waiting[larger] = tried.price(self.series) * max(excess**HOPE, 1.5)
        self._waiting = {
            f: v for f, v in self._waiting.items() if f.price(self.series) <= self._most
        }


class Chooser:
    """Knows which filters each series can have. `points` are typical parameter values."""

    def __init__(
        self, evaluator: Evaluator, calls: list[Series], points: Array, rng: np.random.Generator
    ) -> None:
        self.evaluator, self.calls, self._rng = evaluator, calls, rng
        self._custom = any("custom" in series.proposals for series in calls)
        if self._custom:
            program = survey(evaluator, list(points[:4]), [])
            checked = screen.without_false_proposal(evaluator, program, [], rng)
            self._custom = "custom" in checked.proposals

    def cheapest(self, series: Series, *, filtering: bool = False) -> list[Filter]:
        """Return the smallest filter of each kind that is worth a try, from the cheapest."""
        names = ["optimal" if "optimal" in series.proposals else "bootstrap"]
        names += ["custom"] * (self._custom and "custom" in series.proposals)
        found = [Filter(Settings.exact(choice.FEWEST, proposal=name)) for name in names]
        if "twisted" in series.proposals:
            count = choice.FEWEST if series.discrete or filtering else choice.FEWEST_STEERED
            twisted = Settings.exact(count, proposal="twisted")
            found += [Filter(twisted, lag) for lag in ((1, 2) if filtering else (0,))]
        return found

    def rows(
        self, filters: Sequence[Filter | None], task: Task, last: float = math.inf, **more: int
    ) -> Array:
        """Return each series' question. One that has no filter is skipped."""
        return np.array(
            [
                question(task, f.settings, lagged=f.lagged, last=min(series.steps, last), **more)
                if f
                else question(Task.SKIP)
                for f, series in zip(filters, self.calls, strict=True)
            ]
        )

    def choose(
        self,
        points: Array,
        wanted: float,
        *,
        noise: Noise = total_noise,
        filtering: bool = False,
        most: Sequence[float] | None = None,
        after: Sequence[Filter] | None = None,
    ) -> list[Filter]:
        """Return each series' cheapest filter whose `noise` is as `wanted`, or else its best.

        With `filtering`, its weights at a step depend on no later observation. `most` bounds each
        price. The search goes on `after` an earlier choice, which was for more noise.
        """
        ladders = []
        for k, series in enumerate(self.calls):
            first = self.cheapest(series, filtering=filtering)
            if after:
                ours = Filter(after[k].settings, after[k].lagged)
                others = [f for f in first if f.settings.proposal != ours.settings.proposal]
                first = [ours] + [f for f in others if f.settings.proposal == "twisted"]
            ladders.append(_Ladder(series, first, wanted, most[k] if most else math.inf))
        repeats = max(3, 8 // len(points))
        while any(trials := [ladder.next() for ladder in ladders]):
            for ladder, tried, table in zip(
                ladders, trials, self._measure(trials, points, repeats), strict=True
            ):
                if tried:
                    ladder.record(tried, noise(*table), table[0].sum(axis=-1))
        return [ladder.best for ladder in ladders]

    def meeting_rare_events(self, filters: list[Filter], points: Array) -> list[Filter]:
        """Exchange each filter that one with many tries at a surprising step far outdoes.

        An event that no particle draws adds nothing to a filter's noise, so only this can show it.
        """
        witnesses = []
        for series, ours in zip(self.calls, filters, strict=True):
            tries = 2 * ours.price(series) * series.steps / screen.TRYING_PARTICLES
            settings = replace(
                self.cheapest(series)[0].settings,
                particles=screen.TRYING_PARTICLES,
                tries=int(min(max(tries, 256), screen.MOST_TRIES)),
            )
            witnesses.append(Filter(settings))
        usual, found = self._measure(filters, points, 2), self._measure(witnesses, points, 1)
        chosen = []
        for ours, witness, a, b in zip(filters, witnesses, usual, found, strict=True):
            bar = a[0].sum(axis=-1).max(axis=0) + screen.RARE_GAIN + 4 * math.sqrt(ours.variance)
            chosen.append(witness if (b[0].sum(axis=-1) > bar).any() else ours)
        return chosen

    def _measure(
        self, filters: Sequence[Filter | None], points: Array, repeats: int
    ) -> list[tuple[Array, Array]]:
        """Return each series' terms and ESS, by repeat, point and step."""
        rows = self.rows(filters, Task.LIKELIHOOD)
        tiled = np.tile(points, (repeats, 1))
        detail = label([f for f in filters if f])
        with self.evaluator.progress.stage("Measuring", "tuning", len(tiled), detail):
            replies = run(self.evaluator, tiled, [table_of(rows, self._rng) for _ in tiled])
        tables = []
        for k, series in enumerate(self.calls):
            answers, shape = [r.answers[k] for r in replies], (repeats, len(points), series.steps)
            terms = padded([a.terms for a in answers], series.steps, -np.inf)
            ess = padded([a.ess for a in answers], series.steps, 1.0)
            tables.append((terms.reshape(shape), ess.reshape(shape)))
        return tables


def too_noisy(filters: Sequence[Filter], wanted: float, result: str) -> list[str]:
    """Return a warning if the best filter of some series is far noisier than wanted."""
    k = int(np.argmax([each.variance for each in filters]))
    if filters[k].variance <= 4 * wanted:
        return []
    where = f"series {k + 1}" if len(filters) > 1 else "the data"
    return [
        f"No filter of ordinary size follows {where} well: with {label([filters[k]])}, the "
        f"log-likelihood has an sd of {math.sqrt(filters[k].variance):.2g}. So {result} may be "
        "off. An outlier, a vague initial_rng or poor parameter values may be the cause."
    ]
