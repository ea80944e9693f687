"""The shared parameters' density in a large panel, as a smooth fit to noisy estimates.

To keep the noise of J units' estimates near 1 costs J². But so many units make the density close to
normal, and one regression averages the noise of all the draws. So each estimate may be several nats
off, and the cost stays close to J. The fit's own error falls as the root of the draws.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.panels.units import Units
from pystanpf.running.evaluator import Seeds
from pystanpf.sources.regression import ridge

CUBIC = 8  # Parameters. With more, the fit leaves out the products of three.
KNOTS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])  # In sds, of a spline in each coordinate.
REACH = 3.0  # How far beyond a typical point's radius the fit holds.
MISFIT = 1.3  # The residuals' variance, over the noise's, at which the fit has failed.


@dataclass
class Smoothed:
    """The units' tries must be halved."""

    units: Units
    _points: list[Array] = field(default_factory=list)
    _values: list[Array] = field(default_factory=list)
    _seeds: list[int] = field(default_factory=list)
    error: float = math.nan  # The fit's standard error, in nats or in posterior sds.
    fits: bool = False  # Whether the noise explains its residuals.

    def values(self, points: Array, seeds: Seeds, *, partial: bool = False) -> Array:
        values = self.units.values(points, seeds, partial=partial)
        self._points.append(points[: len(values)])
        self._values.append(values)
        self._seeds += seeds[: len(values)].tolist()
        return self.fitted(self._points[-1], values)

    def fitted(self, points: Array, values: Array) -> Array:
        """Return the fit to all the estimates so far. Far out, a point keeps its own `values`."""
        known, seen = np.concatenate(self._points), np.concatenate(self._values)
        size = known.shape[1]
        high = known[seen >= np.quantile(seen, 0.2, method="higher")]
        centre, root = high.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(high.T)))

        def design(x: Array, estimates: Array) -> tuple[Any, Array, Array]:
            z, each = np.linalg.solve(root, (x - centre).T).T, (x - centre) / high.std(axis=0)
            inside = (np.linalg.norm(z, axis=1) < math.sqrt(size) + REACH) & np.isfinite(estimates)
            orders = [itertools.combinations_with_replacement(range(size), k) for k in range(4)]
            terms = [[z[:, list(index)].prod(axis=1) for index in order] for order in orders]
            splines = np.abs(each[..., None] - KNOTS).reshape(len(x), -1).T ** 3 / 4
            extra = [*splines, *(terms[3] if size <= CUBIC else ())]
            return inside, np.vstack(terms[:3]).T, np.array(extra).T

        inside, plain, extra = design(known, seen)
        fit = ridge(plain[inside], extra[inside], seen[inside])
        residuals = seen[inside] - np.hstack([plain, extra])[inside] @ fit
        noise = np.mean([self.units.kept[s].variances.sum() for s in np.array(self._seeds)[inside]])
        self.error = math.sqrt(residuals.var() / inside.sum())
        self.fits = bool(residuals.var() <= MISFIT * noise + 0.05)
        inside, plain, extra = design(points, values)
        return np.where(inside, np.hstack([plain, extra]) @ fit, values)

    def larger(self, factor: int) -> Smoothed:
        return self

    def stage(self, name: str, account: str, runs: float) -> contextlib.AbstractContextManager[Any]:
        return self.units.stage(name, account, runs)
