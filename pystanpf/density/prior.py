"""The program's prior alone, which costs no run of a filter: its support, its mode, its factors."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.sparse import csgraph, lil_array

from pystanpf.compiler import mir
from pystanpf.compiler.terms import Density, Term, find_terms
from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import NotOurs, Target
from pystanpf.program.built import Built, translation_of
from pystanpf.program.names import declared_as, split
from pystanpf.program.settings import Settings

STAN_SD = 1.2  # Of Stan's own initial values, which are uniform from -2 to 2.
WIDEST = 2.0  # In an unconstrained sd. Beyond, a prior says little of where to look.
FLAT = 30.0  # The sd of a normal that gives an improper prior a mode.
FAR = 1.5  # From the start, for a coordinate to be suspected of a neck.
MEASURED = 20  # Elements of a variable.
DROP = 5.0  # Nats: the fall that `width` looks for.

_SYMMETRIC = {"normal", "std_normal", "student_t", "cauchy", "double_exponential", "logistic"}
_REAL = _SYMMETRIC | {"gumbel", "skew_normal", "exp_mod_normal", "multi_normal"}
_REAL |= {"multi_normal_cholesky", "multi_normal_prec", "multi_student_t"}
_POSITIVE = {"lognormal", "gamma", "exponential", "inv_gamma", "chi_square", "inv_chi_square"}
_POSITIVE |= {"scaled_inv_chi_square", "weibull", "frechet", "rayleigh"}


@functools.lru_cache(maxsize=16)
def _density_of(model: Built) -> Density:
    output = translation_of(model)
    return find_terms(mir.parse(output.mir), output.cpp)


@dataclass(frozen=True)
class Factors:
    """The prior's mass is exp(`known`) times its integrals over the groups of coordinates."""

    known: float
    point: Array  # Where the coordinates outside a group stay.
    groups: list[NDArray[np.intp]]


class Prior:
    def __init__(self, problem: Problem) -> None:
        if problem.size == 0:
            raise NotOurs("the program has no parameters; use model.sample(fixed_param=True)")
        self.problem, self._density = problem, _density_of(problem.model)
        self._target = Target(problem, Settings(), one_thread=True)
        terms = self._density.terms
        self._statements = np.zeros((1 + max((t.number for t in terms), default=0), 3))
        self._statements[[t.number for t in terms if t.role == "likelihood"], 0] = 1
        self.owners = np.array([declared_as(name) for name in problem.stan.param_unc_names()])

    def values(self, points: Array) -> Array:
        self._statements[:, 1:] = 0
        with self._target.without_filters(self._statements):
            return np.array([self._target.value(x) for x in points])

    def value(self, x: Array) -> float:
        return float(self.values(x[None])[0])

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        with self._target.without_filters(self._statements):
            return self._target.value_and_gradient(x)

    def width(self, x: Array, i: int) -> float:
        """Estimate one coordinate's conditional sd at a point."""
        peak, step = self.value(x), 0.3 * np.eye(1, len(x), i)[0]
        for _ in range(20 if peak > -math.inf else 0):
            drop = peak - self.values(np.array([x + step, x - step])).mean()
            step *= math.sqrt(DROP / min(max(drop, DROP / 25), 20 * DROP))
            if DROP / 2 < drop < 2 * DROP or step[i] > 1e6:
                break
        return float(step[i] / math.sqrt(2 * DROP))

    def widths(self, x: Array) -> Array:
        """The later elements of a long variable are taken to be like its first few."""
        sds = np.empty(len(x))
        for name in dict.fromkeys(self.owners):
            own = np.flatnonzero(self.owners == name)
            first = [self.width(x, i) for i in own[:MEASURED]]
            sds[own] = np.r_[first, np.full(len(own) - len(first), np.median(first))]
        return sds

    @functools.cached_property
    def mode_and_sds(self) -> tuple[Array, Array]:
        """Where to look for the posterior. Where the prior does not say, Stan's defaults serve.

        A hierarchical prior is highest deep in its neck, so a coordinate that leads there is held.
        """
        start = self._inside()
        mode = self._climb(start, np.zeros(len(start), bool))
        sds, held = self.widths(mode), np.zeros(len(start), bool)
        for k in np.flatnonzero(np.abs(mode - start) > FAR)[:MEASURED]:
            back = self.widths(np.where(np.arange(len(mode)) == k, start, mode))
            held[k] = np.delete(np.log(back / sds), k).max(initial=0) > 1
        if held.any():
            mode = self._climb(start, held)
            sds = self.widths(mode)
        lost = held | (np.abs(mode - start) > FLAT / 2) & (sds > WIDEST) | (sds < 1e-8)
        return np.where(lost, start, mode), np.where(lost, STAN_SD, np.minimum(sds, WIDEST))

    def _climb(self, start: Array, held: NDArray[np.bool_]) -> Array:
        worst = 1e3 + 2 * abs(np.nan_to_num(self.value(start), neginf=0))

        def objective(x: Array) -> tuple[float, Array]:
            value, gradient = self.value_and_gradient(x)
            shift = (x - start) / FLAT
            # The line search gives up at an infinite value, and backs away from a merely bad one.
            return min(float(shift @ shift) / 2 - value, worst), (shift / FLAT - gradient) * ~held

        with np.errstate(all="ignore"):
            return np.asarray(optimize.minimize(objective, start, jac=True, method="L-BFGS-B").x)

    def _inside(self) -> Array:
        """Return a point of the support, which may be far narrower than the declared bounds."""

        def progress(x: Array) -> float:
            if self.value(x) > -math.inf:
                return math.inf
            return float(self._statements[np.isfinite(self._statements[:, 2]), 1].sum())

        x = np.zeros(self.problem.size)
        # A statement holds only if all its elements do, so whole variables move first.
        parts = [self.owners == name for name in dict.fromkeys(self.owners)]
        parts += [np.arange(len(x)) == i for i in range(min(len(x), 50))]
        for part in parts * 2:
            if progress(x) == math.inf:
                break
            tried = [np.where(part, value, x) for value in self._likely_values]
            scores = np.array([progress(point) for point in tried])
            if scores.max() > progress(x):
                best = np.flatnonzero(scores == scores.max())
                x = tried[min(best, key=lambda k: abs(self._likely_values[k]))]
        return x

    @functools.cached_property
    def _likely_values(self) -> Array:
        """Numbers between those that the program and its data state, on each usual scale."""
        text = re.findall(r"(?<![\w.])\d*\.?\d+(?:e[-+]?\d+)?", self.problem.model.code())
        small = [np.ravel(v) for v in self.problem.data.values() if np.size(v) <= 20]
        stated = np.hstack([np.array(text, float), *(v for v in small if v.dtype.kind in "if")])
        stated = np.unique(np.r_[stated, -stated, 0, 1e-4, 1e4])
        between = (stated[1:] + stated[:-1]) / 2
        with np.errstate(all="ignore"):
            values = np.r_[between, np.log(between), np.log(between / (1 - between))]
        grid = np.geomspace(0.01, 100, 100)
        return np.unique(np.r_[values[np.isfinite(values)], grid, -grid])

    def is_bounded(self, i: int) -> bool:
        """Tell whether a coordinate's transform is other than linear."""
        kind = str(self._density.bounds[self.owners[i]][0])
        return not re.match("Identity|Offset|Multiplier|UnitVector|SumToZero", kind)

    def unclear(self, x: Array) -> list[str]:
        """Return the lines that run at `x`, and are not plainly prior or likelihood."""
        return [term.line for term in self._running(x) if term.role == "unclear"]

    def _running(self, x: Array) -> list[Term]:
        self.value(x)
        return [term for term in self._density.terms if self._statements[term.number, 1]]

    def factorise(self, points: Array) -> Factors:
        """Mute the statements whose mass is known, and split the coordinates that remain.

        `points` are a few of the support's, far apart.
        """
        x, known, free = points[0].copy(), 0.0, np.ones(self.problem.size, bool)
        for term, log_mass in list(self._leaves(x)):
            assert term.direct is not None
            own = self.owners == term.direct.parameter
            x[own], free[own] = 0, False
            known += log_mass * own.sum()
            self._statements[term.number, 0] = 1

        linked = lil_array((len(x), len(x)), dtype=bool)
        for other in points[1:]:
            here = np.where(free, other, x)
            before = self.value_and_gradient(here)[1]
            for i in np.flatnonzero(free):
                after = self.value_and_gradient(np.where(np.arange(len(x)) == i, x, here))[1]
                linked[i, free & ~np.isclose(after, before, rtol=1e-7, atol=1e-9)] = True
        for wall in self._density.walls:  # No gradient shows these.
            tied = np.flatnonzero(free & np.isin(self.owners, list(wall)))
            linked[tied[:-1], tied[1:]] = True
        labels = csgraph.connected_components(linked, directed=False)[1]
        return Factors(known, x, [np.flatnonzero(labels == k) for k in np.unique(labels[free])])

    def _leaves(self, x: Array) -> Iterator[tuple[Term, float]]:
        """Yield the standard priors that nothing else rests on, from the bottom of a hierarchy up.

        With each comes an element's log mass, less the log Jacobian where its coordinate is 0.
        """
        left = [term for term in self._running(x) if term.role == "prior"]
        # A statement that waits on a parameter's value is prior wherever it does run.
        left += [
            t for t in self._density.terms if t.role == "prior" and t.guarded and t not in left
        ]
        while True:
            for term in left:
                if (log_mass := self._log_mass(term)) is None or term.direct is None:
                    continue
                name = term.direct.parameter
                if name not in self._density.cut and sum(name in t.parameters for t in left) == 1:
                    yield term, log_mass
                    left.remove(term)
                    break
            else:
                return

    def _log_mass(self, term: Term) -> float | None:
        if (direct := term.direct) is None:
            return None
        names = [
            n for n in self.problem.stan.param_unc_names() if declared_as(n) == direct.parameter
        ]
        rows = {split(name)[1][: direct.loops] for name in names}
        if self._statements[term.number, 1] != len(rows):
            return None
        bounds = self._density.bounds[direct.parameter]
        if bounds == ("Identity",) and direct.family in _REAL:
            return 0.0
        if bounds == ("Lower", 0) and direct.family in _POSITIVE:
            return 0.0
        if bounds == ("Lower", 0) and direct.family in _SYMMETRIC and direct.centred:
            return math.log(0.5)
        if bounds == ("LowerUpper", 0, 1) and direct.family in ("beta", "beta_proportion"):
            return math.log(4)
        return None
