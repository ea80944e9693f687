"""The integral of the prior as the program writes it, which the evidence must be divided by.

A bound, a `reject` or a `unit_vector` leaves a prior's mass at something other than 1. The standard
factors of that mass are known. A lone coordinate's comes by quadrature, and that of any that are
tied together by the same search and mixture as the posterior's.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate

from pystanpf.density.prior import Prior
from pystanpf.density.problem import Array
from pystanpf.population import evidence, importance
from pystanpf.population.evidence import Evidence
from pystanpf.population.weights import Weights
from pystanpf.program.names import as_in_stan
from pystanpf.running.evaluator import Evaluator, Seeds
from pystanpf.running.monitor import Stopped
from pystanpf.sources import search
from pystanpf.sources.adaptation import Adaptation
from pystanpf.sources.warp import find_warp

DRAWS = 10_000
NEGLIGIBLE = 25.0  # Nats below the integrand's top.
CUT_SHORT = 8.0  # Nats below it, within which the integrand's last value still matters.
FARTHEST = 80  # In the inverse sinh of the distance.
SATURATED = 30.0  # Past this, a transform to a bounded range loses all its digits.


def prior_mass(evaluator: Evaluator, points: Array, rng: np.random.Generator) -> Evidence:
    """`points` are a few posterior draws."""
    prior = Prior(evaluator.problem)
    if lines := prior.unclear(points[0]):
        return Evidence(
            note=f"The statement at {lines[0]} may be part of the prior or of the likelihood. Give "
            "each density a statement of its own, whose variate is a parameter or is data."
        )
    factors = prior.factorise(points)
    base = prior.value(factors.point)
    log_mass, variance = factors.known + base, 0.0
    alike: dict[bytes, Evidence] = {}
    for group in factors.groups:
        part = _Part(evaluator, prior, factors.point, group, base)
        found = _lone(part, alike) if len(group) == 1 else _by_mixture(part, rng)
        if not math.isfinite(found.log_value):
            names = [as_in_stan(evaluator.problem.stan.param_unc_names()[i]) for i in group[:3]]
            return Evidence(
                note=f"The prior of {', '.join(names)}{', ...' * (len(group) > 3)} is improper, or "
                "too diffuse to integrate, so there is no marginal likelihood. Give a proper one."
            )
        log_mass, variance = log_mass + found.log_value, variance + found.error**2
    return Evidence(log_mass, math.sqrt(variance))


@dataclass(frozen=True)
class _Part:
    """The prior in a group of coordinates, over its value at `point`. It is a `Density`."""

    evaluator: Evaluator
    prior: Prior
    point: Array
    group: NDArray[np.intp]
    base: float

    def _whole(self, points: Array) -> Array:
        if self.evaluator.workers.budget.spent:
            raise Stopped
        whole = np.tile(self.point, (len(points), 1))
        whole[:, self.group] = points
        return whole

    def values(self, points: Array, seeds: Seeds | None = None, *, partial: bool = False) -> Array:
        return self.prior.values(self._whole(points)) - self.base

    def slope(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.prior.value_and_gradient(self._whole(x[None])[0])
        return value - self.base, gradient[self.group]

    def slopes(self, points: Array, seeds: Seeds) -> tuple[Array, Array]:
        values, gradients = zip(*map(self.slope, points), strict=True)
        return np.array(values), np.array(gradients)

    def larger(self, factor: int) -> _Part:
        return self

    def stage(self, name: str, account: str, runs: float) -> contextlib.AbstractContextManager[Any]:
        return self.evaluator.progress.stage("Normalising the prior", "correction", runs)


def _lone(part: _Part, alike: dict[bytes, Evidence]) -> Evidence:
    """The elements of a variable often have one prior, and then share one integral."""
    level, *others = part.values(np.array([[0.1], [-1.3], [0.7], [2.1]]))
    if not np.isfinite([level, *others]).all():
        return _by_quadrature(part)
    key = part.prior.owners[part.group].tobytes() + np.round(others - level, 6).tobytes()
    if key not in alike:
        alike[key] = _by_quadrature(part).over(Evidence(level, 0))
    return alike[key].over(Evidence(-level, 0))


def _by_quadrature(part: _Part) -> Evidence:
    """Integrate over t, where the coordinate is centre + scale × sinh(t)."""
    [i] = part.group
    centre, scale = part.point[i], min(part.prior.width(part.point, i), 1.0)

    def log_integrand(t: float) -> float:
        value = part.values(np.array([[centre + scale * math.sinh(t)]]))[0]
        return float(value + math.log(scale * math.cosh(t)))

    top, ends = log_integrand(0), []
    for side in -1, 1:
        last = top
        for t in range(side, side * FARTHEST, side):
            value = log_integrand(t)
            top = max(top, value)
            if value < top - NEGLIGIBLE:
                break
            last = value
        # A density that ends only where its transform overflows has no end of its own.
        edge = max(abs(centre + scale * math.sinh(t - side)), SATURATED)
        overflows = part.prior.is_bounded(i) and value == -math.inf and last > top - CUT_SHORT
        overflows = overflows and part.values(np.array([[side * edge]]))[0] > top - NEGLIGIBLE
        if value >= top - NEGLIGIBLE or overflows:
            return Evidence()
        ends.append(t)
    mass, error, *_ = integrate.quad(
        lambda t: math.exp(min(log_integrand(t) - top, 700)),
        *ends,
        points=range(ends[0] + 1, ends[1]),
        limit=400,
        epsabs=0,
        epsrel=1e-5,
        full_output=True,
    )
    return Evidence(top + math.log(mass), error / mass)


def _by_mixture(part: _Part, rng: np.random.Generator) -> Evidence:
    sds = np.array([min(part.prior.width(part.point, i), 100) for i in part.group])
    start = search.Cloud(part.point[part.group], np.diag(sds))
    modes = search.search(part, [start], rng, part.slopes if len(sds) > 12 else None)
    warp = find_warp(part.slope, modes[0].mean, modes[0].root @ modes[0].root.T)
    state = Adaptation(search.mixture_of(modes).under(warp, rng)).settled(part, rng)
    log_weights = importance.draw(part, state, (1, DRAWS), rng, wanted=0, fewest=DRAWS)[
        0
    ].log_weights
    return Evidence() if Weights.of(log_weights).heavy_tailed else evidence.of_weights(log_weights)
