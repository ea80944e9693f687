"""The parameters' posterior given the first n observations, for n from the end back to the start.

One run of a filter estimates the likelihood of every prefix without bias. So one pool of points
serves many n, under different weights. The first points are like the fit's. When too few of them
count, a new round is drawn near those that do (Bürkner, Gabry and Vehtari 2020), and runs only as
far as n. All rounds together are one sample from the average of their proposals.

In a panel, a point holds the shared parameters, and each unit adds a few tries of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from pystanpf.answers.axes import padded, widths_of
from pystanpf.answers.fits import Draws
from pystanpf.answers.runs import Chooser, label, run, too_noisy
from pystanpf.density.prior import Prior
from pystanpf.density.problem import Array
from pystanpf.density.questions import Series, Task, table_of
from pystanpf.density.target import Target
from pystanpf.panels import sites as learning
from pystanpf.panels.structure import NoPanel, Structure, find_structure
from pystanpf.panels.tries import Effort, Estimate, Sites, Tries
from pystanpf.program.settings import Settings
from pystanpf.running.evaluator import Evaluator, fresh_seeds
from pystanpf.sources.adaptation import largest_power, least_ess, round_size
from pystanpf.sources.mixture import Mixture, effective_size
from pystanpf.sources.regression import ridge
from pystanpf.sources.warp import find_warp

WANTED_ESS, PANEL_ESS, UNIT_ESS = 300, 80, 200  # Of points; of a panel's; and of a unit's tries.
TRIES, LESSONS = 8, 24  # A unit's at one point, and the points of a round that only teaches them.
NOISE, UNIT_NOISE = 0.4, 0.25  # The variance of a run: in all, and for one series of a panel.
SMOOTHED = 1.0  # The variance of a panel's log weights, past which a quadratic replaces them.
MOST_ROUNDS = 12  # For one step.


@dataclass(frozen=True)
class Round:
    proposal: Mixture
    points: Array  # By point, as are the rest.
    logliks: Array  # Also by try, unit and n.
    ratios: Array  # By try and unit: the log of a try's prior over its proposal.
    rest: Array  # The log density, apart from the units.
    tried: Array  # By try, unit and component.
    terms: Array  # By try, call and step.
    drawn: Array  # By try, call, step from the first, replicate and component.

    def by_try(self, n: int) -> Array:
        return self.ratios + self.logliks[..., n]


@dataclass(frozen=True)
class Step:
    """What the past says of one observation. The arrays are by point, try and call."""

    number: int
    weights: Array  # They sum to 1 for each call.
    terms: Array
    drawn: Array  # Also by replicate and component.
    ess: float
    reliable: bool


class _NoRuns(Effort):
    def orders(self, rng: np.random.Generator, running: Any = True) -> Array:
        return np.zeros((len(self.particles), 4))


class History:
    def __init__(
        self,
        evaluator: Evaluator,
        calls: list[Series],
        draws: Draws,
        replicates: int,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._calls, self._rng = evaluator, calls, rng
        self._replicates, self._rounds = replicates, list[Round]()
        problem, points = evaluator.problem, draws.flat
        self._target = Target(problem, Settings(), one_thread=True)
        centre, sds = points.mean(axis=0), points.std(axis=0) + 1e-6
        self._sites: Sites | None = None
        try:
            self._structure = structure = find_structure(problem, centre, sds)
        except NoPanel:
            everything, nothing = np.arange(problem.size), np.zeros((1, 0), int)
            self._structure = structure = Structure(
                problem.size, everything, nothing, np.zeros(len(calls), int)
            )
        shared, warp = points[:, structure.shared], None
        if structure.own.size:
            blank = Sites.blank(shared.mean(axis=0), structure.own_of(centre))
            halves = structure.real / (2 * structure.own_of(sds) ** 2 + ~structure.real)
            self._sites = replace(blank, precisions=halves[:, None] * np.eye(halves.shape[1]))
        else:
            covariance = np.atleast_2d(np.cov(points.T)) + np.diag(1e-3 * sds**2)
            warp = find_warp(Prior(problem).value_and_gradient, centre, covariance)
        self._mixture = Mixture.of_draws(shared, rng, warp)
        self._wanted = PANEL_ESS if self._sites else WANTED_ESS

        self._chooser = Chooser(evaluator, calls, draws.typical, rng)
        noise = UNIT_NOISE if self._sites else NOISE / len(calls)
        filters = self._chooser.choose(draws.typical, noise, filtering=True)
        evaluator.progress.warn(too_noisy(filters, max(noise, NOISE), "the scores"))
        self._filters = self._chooser.meeting_rare_events(filters, draws.typical)

    def steps(self, first: int) -> Iterator[Step]:
        """Yield the steps from the last back to `first`."""
        self._first, last = first, max(series.steps for series in self._calls)
        if self._sites:
            for _ in range(2):
                self._teach([self._round(LESSONS, last)], last)
        self._add_round(last)
        for t in range(last, first - 1, -1):
            # A surprising observation shifts the posterior, so both sides of it need cover.
            for n in (t, t - 1) if t == last else (t - 1,):
                for _ in range(MOST_ROUNDS):
                    if self._coverage(n) >= 1:
                        break
                    self._adapt(n)
                    self._add_round(t)
            yield self._step(t)

    def _add_round(self, last: int) -> None:
        count = max(round_size(len(self._structure.shared)), 3 * self._wanted // 2)
        self._rounds.append(self._round(count, last))
        self._points = np.concatenate([r.points for r in self._rounds])
        each = [r.proposal.log_density(self._points) for r in self._rounds]
        self._proposed = logsumexp(each, axis=0)

    def _round(self, count: int, last: int) -> Round:
        structure, calls, rng = self._structure, self._calls, self._rng
        points = self._mixture.draw(count, rng)
        rest, tried, ratios = self._tries(points)
        tries = tried.shape[1]
        whole = structure.joined(np.repeat(points[:, None], tries, axis=1), tried)
        running = np.repeat(np.isfinite(rest), tries)
        more = {"first": self._first, "draws": self._replicates}
        rows = self._chooser.rows(self._filters, Task.PREDICT, last=last, **more)
        detail = f"up to step {last}; {label(self._filters)}"
        with self._evaluator.progress.stage("Predicting", "sampling", running.sum(), detail):
            flat = whole.reshape(len(running), -1)[running]
            replies = run(self._evaluator, flat, [table_of(rows, rng) for _ in flat])

        terms, widths = np.zeros((len(running), len(calls), last)), widths_of(calls)
        shape = last - self._first + 1, self._replicates
        drawn = np.full((len(running), len(calls), *shape, max(widths)), np.nan)
        for k, (series, width) in enumerate(zip(calls, widths, strict=True)):
            answers, end = [reply.answers[k] for reply in replies], min(series.steps, last)
            terms[running, k, :end] = padded([a.terms for a in answers], end, -np.inf)
            values = padded([a.y for a in answers], math.prod(shape) * width, np.nan)
            drawn[running, k, ..., :width] = values.reshape(len(answers), *shape, width)
        logliks = np.zeros((len(running), len(structure.own), last + 1))
        for k, unit in enumerate(structure.unit_of):
            logliks[:, unit, 1:] += terms[:, k].cumsum(axis=-1)
        logliks, terms, drawn = (
            a.reshape(count, tries, *a.shape[1:]) for a in (logliks, terms, drawn)
        )
        return Round(self._mixture, points, logliks, ratios, rest, tried, terms, drawn)

    def _tries(self, points: Array) -> tuple[Array, Array, Array]:
        """Return a round's `rest`, `tried` and `ratios`. No filter runs."""
        units, width = self._structure.own.shape
        if not self._sites:
            with self._target.without_filters():
                rest = np.array([self._target.value(x) for x in points])
            return rest, np.zeros((len(points), 1, units, 0)), np.zeros((len(points), 1, units))
        none = np.zeros(len(self._calls), int)
        effort = _NoRuns(np.full(units, TRIES), np.zeros(units, bool), none, none, halved=True)
        task = Tries(self._structure, self._sites, effort, learning=True)
        results = self._evaluator.map(task, Settings(), points, fresh_seeds(self._rng, len(points)))
        tried, ratios = (
            np.zeros((len(points), TRIES, units, width)),
            np.zeros((len(points), TRIES, units)),
        )
        estimates = [Estimate(*result) for result in results]
        for i, estimate in enumerate(estimates):
            if estimate.lessons:
                tried[i], _, ratios[i] = estimate.lessons
        return np.array([estimate.rest for estimate in estimates]), tried, ratios

    def _weights(self, n: int) -> tuple[Array, Array]:
        """Return the points' log weights, and each try's share of its unit."""
        by_try = np.concatenate([r.by_try(n) for r in self._rounds])
        with np.errstate(all="ignore"):
            by_unit = np.logaddexp.reduce(by_try, axis=1)
            shares = np.nan_to_num(np.exp(by_try - by_unit[:, None]))
        values = np.concatenate([r.rest for r in self._rounds]) + by_unit.sum(axis=1)
        if not np.isfinite(values).any():
            raise RuntimeError(f"No filter can explain the first {n} steps near the fit's draws.")
        if self._sites:  # The tries form two independent halves.
            variances = ((2 * shares[:, ::2].sum(axis=1) - 1) ** 2).sum(axis=1)
            if np.median(variances) > SMOOTHED:
                values = self._smoothed(values + variances / 2)
        return values - self._proposed, shares

    def _smoothed(self, values: Array) -> Array:
        """So many units make the shared parameters close to normal, and their weights noisy."""
        usual = values > np.quantile(values[np.isfinite(values)], 0.9) - 12 - self._points.shape[1]
        z = (self._points - self._points[usual].mean(axis=0)) / self._points[usual].std(axis=0)
        a, b = np.triu_indices(z.shape[1])
        plain = np.column_stack([np.ones(len(z)), z, z[:, a] * z[:, b]])
        if usual.sum() < 3 * plain.shape[1]:
            return values
        extra = np.hstack([z**3, z**4])
        fitted = np.hstack([plain, extra]) @ ridge(plain[usual], extra[usual], values[usual])
        return np.where(usual, np.minimum(fitted, values + 6), values)

    def _coverage(self, n: int) -> float:
        """Return the effective size, as a share of what is wanted."""
        log_weights, shares = self._weights(n)
        found = effective_size(log_weights) / self._wanted
        if self._sites:
            squares = ((softmax(log_weights)[:, None, None] * shares) ** 2).sum(axis=(0, 1))
            found = min(found, 1 / np.quantile(squares, 0.9) / UNIT_ESS)
        return found

    def _adapt(self, n: int) -> None:
        """Aim the next round at the earliest posterior that the pool can still show."""
        least = min(least_ess(len(self._structure.shared)), len(self._points) / 4)
        stride = 1
        while (earlier := max(n - stride, self._first - 1)) < n:
            if effective_size(self._weights(earlier)[0]) < 1.5 * least:
                break
            n, stride = earlier, 2 * stride if earlier > 2 * stride else 1
        log_weights = self._weights(n)[0]
        tempered = largest_power(log_weights, least) * log_weights
        self._mixture = self._mixture.refitted(self._points, tempered, self._rng)
        if self._sites:
            self._teach(self._rounds[-1:], n)

    def _teach(self, rounds: list[Round], n: int) -> None:
        assert self._sites is not None
        [taught], nothing = rounds, np.empty(0)
        alive = np.flatnonzero(np.isfinite(taught.rest))
        lessons = zip(taught.tried, taught.logliks[..., n], taught.by_try(n), strict=True)
        estimates = [
            Estimate(0, nothing, nothing, nothing, nothing, list(each)) for each in lessons
        ]
        self._sites = learning.refitted(
            self._sites, taught.points[alive], [estimates[i] for i in alive]
        )

    def _step(self, t: int) -> Step:
        log_weights, shares = self._weights(t - 1)
        return Step(
            number=t,
            weights=softmax(log_weights)[:, None, None] * shares[..., self._structure.unit_of],
            terms=np.concatenate([r.terms[..., t - 1] for r in self._rounds]),
            drawn=np.concatenate([r.drawn[:, :, :, t - self._first] for r in self._rounds]),
            ess=effective_size(log_weights),
            reliable=self._coverage(t - 1) >= 0.25,
        )
