"""An unbiased estimate of the shared parameters' density, by a few tries of each unit's own.

    p(y | s) = ∏ⱼ ∫ p(uⱼ | s) p(yⱼ | uⱼ, s) duⱼ

A unit's proposal is the product of two normals: its prior at this very s, and a learnt stand-in for
its likelihood. So it follows a funnel down the neck. One evaluation of the program tries a value of
every unit at once, since each call reports its own estimate. One try of each unit is kept, in
proportion to its weight, and is then an exact draw of that unit's parameters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pystanpf.density.prior import WIDEST
from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.panels.structure import Indices, Structure

TAIL = 0.015  # A standard proposal is z + TAIL z³, for a normal z.
FLAT = 0.25  # The precision to propose with, in a direction that has none.
PRIOR_TRIES = 16  # For the mass of a unit's prior, if that is not normal.
NEWTON_STEPS, BISECTIONS = 4, 16  # Likewise, to find its top.
_NODES, _NODE_WEIGHTS = special.roots_sh_legendre(3)
_STEP = 1e-3


@dataclass(frozen=True)
class Sites:
    """By unit, a quadratic in u that stands in for its log-likelihood. Its slope is linear in s."""

    anchor: Array  # The s, and
    centres: Array  # the u, that it is expanded about.
    slopes: Array  # By unit, (1, s - anchor) and component.
    precisions: Array

    @classmethod
    def blank(cls, anchor: Array, centres: Array) -> Sites:
        units, width = centres.shape
        slopes = np.zeros((units, 1 + len(anchor), width))
        return cls(anchor, centres, slopes, np.zeros((units, width, width)))


@dataclass(frozen=True)
class Effort:
    tries: Indices  # By unit, as is
    defended: NDArray[np.bool_]  # whether every other try comes from the prior.
    particles: Indices  # By call, as are
    proposals: Indices  # the codes of the proposals.
    halved: bool  # Whether the tries form two independent sets, which show their own variance.

    def orders(self, rng: np.random.Generator, running: Any = True) -> Array:
        """A call that the evaluation never reaches has no estimate."""
        count = len(self.particles)
        values = np.where(running, -np.inf, np.zeros(count))
        seeds = rng.integers(2**53, size=count)
        return np.column_stack([values, self.particles * running, seeds, self.proposals])


class Estimate(NamedTuple):
    rest: float  # The log density is this, plus the sum of
    values: Array  # these, by unit.
    variances: Array  # Of each, relative, if the tries were halved.
    logliks: Array  # Each unit's marginal log-likelihood.
    kept: Array  # By unit and component.
    lessons: list[Array]  # By try and unit: the tries, their log-likelihoods and their log weights.


@dataclass(frozen=True, eq=False)
class Tries:
    """A task: the estimate at a value of the shared parameters."""

    structure: Structure
    sites: Sites
    effort: Effort
    learning: bool

    def __call__(self, target: Target, shared: Array) -> Estimate:
        structure, sites, effort = self.structure, self.sites, self.effort
        rng, units = np.random.default_rng(target.seed), np.arange(len(structure.own))
        prior = _Prior(target, structure, shared, sites.centres)
        if prior.value == -math.inf:
            zeros = np.zeros(len(units))
            return Estimate(-math.inf, zeros, zeros, zeros, sites.centres, [])
        guided = prior.guided(sites)
        z = _standard(effort.tries, structure.own.shape[1], 1 + effort.halved, rng)
        numbers = np.arange(len(z))[:, None]
        steps = guided.draw(z)
        proposed = guided.log_density(steps)
        if effort.defended.any():
            blind = effort.defended & (numbers // (1 + effort.halved) % 2 == 1)
            plain = prior.law
            steps = np.where(blind[..., None], plain.draw(z), steps)
            either = np.logaddexp(guided.log_density(steps), plain.log_density(steps))
            proposed = np.where(effort.defended, either - math.log(2), proposed)

        logliks = np.empty(proposed.shape)
        for step, running, row in zip(steps, numbers < effort.tries, logliks, strict=True):
            orders = effort.orders(rng, running[structure.unit_of])
            target.under(structure.joined(shared, prior.centres + step * running[:, None]), orders)
            row[:] = np.where(running, np.bincount(structure.unit_of, orders[:, 0]), -np.inf)
        changes = prior.changes(steps)
        log_weights = changes + logliks - proposed
        values = np.logaddexp.reduce(log_weights) - np.log(effort.tries)
        with np.errstate(invalid="ignore"):  # A unit with no try alive has no variance.
            first = np.logaddexp.reduce(log_weights[::2]) - np.log(effort.tries) - values
            variances = np.nan_to_num((2 * np.exp(first) - 1) ** 2) * effort.halved

        # The program has the last word on the kept tries, so no error in `changes` can bias them.
        chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=0), units
        kept = prior.centres + steps[chosen]
        with target.without_filters():
            rest = target.value(structure.joined(shared, kept)) - changes[chosen].sum()
        if self.learning:
            return Estimate(
                rest, values, variances, values, kept, [prior.centres + steps, logliks, log_weights]
            )
        return Estimate(rest, values, variances, values - prior.log_masses(rng), kept, [])


def shared_sds(target: Target, structure: Structure, centre: Array, sds: Array) -> Array:
    """Widen the prior's sds, which are for all else fixed, to those with the units integrated out.

    Given the levels of J units, their mean is known √J times too well.
    """

    def marginal(shared: Array) -> float:
        prior = _Prior(target, structure, shared, structure.own_of(centre))
        if prior.value == -math.inf:
            return prior.value
        return float(prior.value + prior.log_masses(np.random.default_rng(0)).sum())

    middle, found = centre[structure.shared], sds[structure.shared].copy()
    level = marginal(middle)
    for k, axis in enumerate(np.eye(len(middle))):
        while 2 * found[k] <= WIDEST:
            step = 2 * found[k] * axis
            if not level - (marginal(middle + step) + marginal(middle - step)) / 2 < 0.5:
                break
            found[k] *= 2
    return found


def _standard(tries: Indices, width: int, sets: int, rng: np.random.Generator) -> Array:
    """Return normals by try, unit and component. In each, a set of tries is evenly spaced."""
    z = np.zeros((tries.max(), len(tries), width))
    for count in np.unique(tries):
        shape = count // sets, sets, int((tries == count).sum()), width
        strata = np.broadcast_to(np.arange(shape[0])[:, None, None, None], shape)
        shares = (rng.permuted(strata, axis=0) + rng.random(shape[1:])) / shape[0]
        z[:count, tries == count] = special.ndtri(shares).reshape(count, *shape[2:])
    return z.clip(-8, 8)


class _Law:
    """By unit, a normal with these natural parameters, whose tails are made somewhat heavier."""

    def __init__(self, precisions: Array, slopes: Array, structure: Structure) -> None:
        self._real = structure.real
        width = self._real.shape[1]
        padded = precisions + ~self._real[:, None] * np.eye(width)
        values, axes = np.linalg.eigh(padded) if width else (np.zeros(slopes.shape), padded)
        self.proper = (values > 1e-12).all(axis=1)
        values = np.where(values > 1e-12, values, FLAT)
        # Symmetric roots keep a unit's padding apart from its parameters.
        self._root, self._whiten = (
            axes * values[:, None] ** power @ axes.swapaxes(1, 2) for power in (-0.5, 0.5)
        )
        self.sds = np.linalg.norm(self._root, axis=-1)
        self.log_volumes = -np.log(values).sum(axis=1) / 2
        self.means = _times(self._root, _times(self._root, slopes))

    def draw(self, z: Array) -> Array:
        return self.means + _times(self._root, (z + TAIL * z**3) * self._real)

    def log_density(self, steps: Array) -> Array:
        scale = math.sqrt(3 * TAIL)
        z = (
            2
            / scale
            * np.sinh(np.arcsinh(1.5 * scale * _times(self._whiten, steps - self.means)) / 3)
        )
        each = -(z**2) / 2 - np.log1p(3 * TAIL * z**2) - math.log(2 * math.pi) / 2
        return np.asarray((each * self._real).sum(axis=-1) - self.log_volumes)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices * vectors[..., None, :]).sum(axis=-1))


class _Prior:
    """The density without its filters, at one s, as a function of each unit's step from a centre.

    Its value is a sum over the units, but its gradient tells them apart.
    """

    def __init__(self, target: Target, structure: Structure, shared: Array, centres: Array) -> None:
        self._target, self._structure, self._shared = target, structure, shared
        self._expand(centres, np.full(centres.shape, _STEP))

    def _expand(self, centres: Array, steps: Array) -> None:
        self.centres, width = centres, centres.shape[1]
        self.value, self.slopes = self._at(0 * centres)
        self.precisions = np.zeros((*centres.shape, width))
        for k, axis in enumerate(np.eye(width)):
            self.precisions[:, k] = (self.slopes - self._at(steps * axis)[1]) / steps[:, k, None]
        self.precisions = (self.precisions + self.precisions.swapaxes(1, 2)) / 2

    def _at(self, steps: Array) -> tuple[float, Array]:
        x = self._structure.joined(self._shared, self.centres + steps)
        with self._target.without_filters():
            if not steps.size:
                return self._target.value(x), steps
            value, gradient = self._target.value_and_gradient(x)
        return value, self._structure.own_of(gradient)

    @property
    def law(self) -> _Law:
        return _Law(self.precisions, self.slopes, self._structure)

    def guided(self, sites: Sites) -> _Law:
        """Move the centres to the top of the prior times the sites, and return the law there.

        From anywhere else, a narrow prior's changes would be lost in rounding.
        """
        pulls = np.r_[1, self._shared - sites.anchor] @ sites.slopes

        def slopes(steps: Array, own: Array) -> Array:
            return own + pulls - _times(sites.precisions, self.centres + steps - sites.centres)

        def here() -> _Law:
            precisions = self.precisions + sites.precisions
            return _Law(precisions, slopes(0 * self.centres, self.slopes), self._structure)

        law = here()
        if self._structure.normal:
            self.centres = self.centres + law.means
            self.slopes = self.slopes - _times(self.precisions, law.means)
            return here()
        for _ in range(NEWTON_STEPS):
            # Newton's step can far overshoot such a prior, so each unit bisects along its own.
            way, share = law.means, np.ones((len(self.centres), 1))
            first = (slopes(0 * way, self.slopes) * way).sum(axis=1, keepdims=True)
            if first.max() < 0.1:
                break
            for k in range(1, BISECTIONS):
                along = (slopes(share * way, self._at(share * way)[1]) * way).sum(1, keepdims=True)
                off = (np.abs(along) > first / 2) & ((along < 0) | (share < 1))
                if not off.any():
                    break
                share += off * np.sign(along) / 2**k
            if self._at(share * way)[0] == -math.inf:
                break
            self._expand(self.centres + share * way, law.sds / 10)
            law = here()
        return law

    def changes(self, steps: Array) -> Array:
        """Return the change in each unit's term, by try: the integral of its gradient."""
        changes = ((self.slopes - _times(self.precisions, steps) / 2) * steps).sum(axis=-1)
        for k, step in enumerate(() if self._structure.normal else steps):
            values, slopes = zip(*(self._at(node * step) for node in _NODES), strict=True)
            if np.isfinite(values).all():
                changes[k] = (np.tensordot(_NODE_WEIGHTS, slopes, 1) * step).sum(axis=-1)
        return np.asarray(changes)

    def log_masses(self, rng: np.random.Generator) -> Array:
        """Return the integral of each unit's term, or NaN if it is improper."""
        structure, law = self._structure, self.law
        if structure.normal:
            masses = (self.slopes * law.means + math.log(2 * math.pi) * structure.real).sum(axis=1)
            return np.where(law.proper, masses / 2 + law.log_volumes, np.nan)
        counts = np.full(len(law.means), PRIOR_TRIES)
        steps = law.draw(_standard(counts, law.means.shape[1], 1, rng))
        return np.logaddexp.reduce(self.changes(steps) - law.log_density(steps)) - np.log(counts)
