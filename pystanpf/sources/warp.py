"""A change of variables that straightens the funnels of a hierarchical prior.

Given the scales, the posterior of the other coordinates is roughly normal, with the precision of
each neck plus that of the data. The warp whitens them by it, which is the non-centred form in the
neck and the centred one in the mouth. Where a neck curves, a shear first lays it on its tangent.

The necks come from the prior. The data's precision decides how far the mouth opens, and comes from
the draws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from pystanpf.density.problem import Array
from pystanpf.sources.neck import Indices, Neck, Slope, at_least, find_necks

LARGEST = 64  # Parameters. A point's warp costs their cube.
LEAST_DATA = 0.1  # The data's least share of a precision, in the first guess.
POINTS_A_COORDINATE = 50  # In a fit of the data's term.
FIT_STEPS = 12  # Each fit goes on from the last.
UNSEEN = -8.0  # The change to a row of F that leaves a child with next to no data.
CHANGE_SD = 3.0


@dataclass(frozen=True)
class _Terms:
    """The log density of the others' offsets u. That of the data is -|Fᵀu - a|² / 2."""

    factor: Array  # F
    aim: Array  # a
    gains: Array  # By neck, what its precision has been multiplied by; as are
    precisions: Array  # that precision,
    pulls: Array  # its gradient at u = 0,
    sides: Array  # the pull that would move its children by their width,
    leans: Array  # and how far a skew moves them.

    def normal(self, factors: Array) -> tuple[Array, Array]:
        """Return the precision and the mean at each point, given its necks' factors."""
        precision = self.factor @ self.factor.T + np.tensordot(factors, self.precisions, 1)
        precision *= 1 + 1e-12 * np.eye(len(self.aim))  # Rounding must leave it positive.
        pull = self.factor @ self.aim + factors @ self.pulls
        return precision, _solve(precision, pull + np.sqrt(factors) * self.leans @ self.sides)


@dataclass(frozen=True)
class Warp:
    necks: list[Neck]
    curved: list[int]  # Their places among the necks.
    others: Indices  # Each is whitened given the later ones, so children come first.
    centre: Array
    factor: Array  # The first guess at F,
    aim: Array  # and at a.
    # The log scales of F's rows, its columns and each neck's precision; each lean; and a's shift.
    # A prior that is not normal needs the necks' own, or its misfit would pass for data.
    changes: Array

    @cached_property
    def scales(self) -> Indices:
        return np.setdiff1d(np.arange(len(self.centre)), self.others)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the new variables, and the log Jacobian."""
        precision, mean = self._given(x)
        lower, z = np.linalg.cholesky(precision), x.copy()
        z[:, self.others] = np.einsum("nji,nj->ni", lower, self._offsets(x, precision) - mean)
        return z, np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)

    def inverse(self, z: Array) -> Array:
        precision, mean = self._given(z)
        upper, x = np.asarray(np.linalg.cholesky(precision), float).transpose(0, 2, 1), z.copy()
        x[:, self.others] = self.centre[self.others] + mean + _solve(upper, z[:, self.others])
        for k in reversed(self.curved):
            x += self._shear(k, x, precision)
        return x

    def refitted(self, x: Array, weights: Array, rng: np.random.Generator) -> Warp:
        """Fit the data's term to weighted points. The weights add up to their effective size.

        A mouth that is cut short yields no draws that would show it. So a weak prior has it that
        the children have no data, and that all else is as first guessed. Only a sample of the
        points takes part, and half of it leans to the mouth.
        """
        size, total = len(self.others), weights.sum()
        wide = weights / np.sqrt(self._factors(x).min(axis=1))
        chances = (weights / total + wide / wide.sum()) / 2
        counts = rng.multinomial(POINTS_A_COORDINATE * (size + 6), chances)
        x, weights = x[counts > 0], (weights * counts / counts.sum() / chances)[counts > 0]
        u, factors = self._offsets(x, self._given(x)[0]), self._factors(x)
        children = np.isin(self.others, np.hstack([neck.children for neck in self.necks]))
        unseen = np.r_[UNSEEN * children, np.zeros(len(self.changes) - size)]

        def loss(changes: Array) -> tuple[float, Array]:
            value, gradient = replace(self, changes=changes)._misfit(u, factors, weights)
            held = (changes - unseen) / CHANGE_SD**2
            return (value + (changes - unseen) @ held / 2) / total, (gradient + held) / total

        # The loss is nearly flat wherever the data count for little, so steps would not cross that.
        starts = [self.changes, *(np.where(unseen, by, self.changes) for by in (0, -2, UNSEEN))]
        found = optimize.minimize(
            loss,
            min(starts, key=lambda changes: loss(changes)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[(UNSEEN, 2)] * (len(unseen) - size) + [(None, None)] * size,
            options={"maxfun": FIT_STEPS, "ftol": 1e-5},
        )
        return replace(self, changes=found.x)

    @cached_property
    def _terms(self) -> _Terms:
        size, count = len(self.others), len(self.necks)
        rows, columns, tighter, leans, shifts = np.split(
            self.changes, np.cumsum([size, size, count, count])
        )
        precisions = np.array([n.precision[np.ix_(self.others, self.others)] for n in self.necks])
        pulls = np.array([n.precision[self.others] @ (n.point - self.centre) for n in self.necks])
        sides = [np.diag(n.precision)[n.children] ** -0.5 @ n.ties for n in self.necks]
        return _Terms(
            factor=np.exp(rows[:, None] + columns) * self.factor,
            aim=self.aim + shifts,
            gains=np.exp(tighter),
            precisions=np.exp(tighter)[:, None, None] * precisions,
            pulls=np.exp(tighter)[:, None] * pulls,
            sides=np.array(sides)[:, self.others],
            leans=leans,
        )

    def _factors(self, x: Array) -> Array:
        return np.column_stack([neck.factors(x) for neck in self.necks])

    def _given(self, x: Array) -> tuple[Array, Array]:
        return self._terms.normal(self._factors(x))

    def _misfit(self, u: Array, factors: Array, weights: Array) -> tuple[float, Array]:
        """Return the offsets' negative log-likelihood, and its gradient in the changes."""
        terms = self._terms
        precision, mean = terms.normal(factors)
        misses, middles, covariance = u - mean, (u + mean) / 2, np.linalg.inv(precision)
        each = np.einsum("ni,nij,nj->n", misses, precision, misses)
        each -= np.linalg.slogdet(precision)[1]

        # A term's precision has the slope `excess`, and its pull has the slope -`missed`.
        shares = weights * np.c_[np.ones(len(u)), factors].T
        excess = (shares[:, None] * misses.T) @ middles - np.tensordot(shares, covariance, 1) / 2
        missed = shares @ misses
        of_factor = (excess[0] + excess[0].T) @ terms.factor - np.outer(missed[0], terms.aim)
        return weights @ each / 2, np.r_[
            (of_factor * terms.factor).sum(axis=1),
            (of_factor * terms.factor).sum(axis=0),
            (excess[1:] * terms.precisions).sum(axis=(1, 2)) - np.sum(missed[1:] * terms.pulls, 1),
            -np.sum(weights * np.sqrt(factors).T @ misses * terms.sides, axis=1),
            -missed[0] @ terms.factor,
        ]

    def _offsets(self, x: Array, precision: Array) -> Array:
        """Return the others' offsets from the centre, once the necks are straight."""
        for k in self.curved:
            x = x - self._shear(k, x, precision)
        return np.asarray((x - self.centre)[:, self.others])

    def _shear(self, k: int, x: Array, precision: Array) -> Array:
        """Return how far a neck's bend moves the others' mean, given its parents."""
        neck = self.necks[k]
        free = ~np.isin(self.others, neck.parents)
        pulls = neck.bends(x) @ neck.ties[:, self.others[free]]
        pulls *= neck.factors(x)[:, None] * self._terms.gains[k]
        shifts = np.zeros_like(x)
        shifts[:, self.others[free]] = _solve(precision[:, free][:, :, free], pulls)
        return shifts


def find_warp(prior: Slope, centre: Array, covariance: Array) -> Warp | None:
    """Return a warp if the prior has a funnel. The posterior is roughly the given normal."""
    size = len(centre)
    if not 1 < size <= LARGEST or prior(centre)[0] == -np.inf:
        return None
    if not (necks := find_necks(prior, centre, covariance)):
        return None
    others = np.flatnonzero(~np.any([neck.rates for neck in necks], axis=0))
    rank = sum(1 * np.isin(others, n.parents) - np.isin(others, n.children) for n in necks)
    others = others[np.argsort(rank, kind="stable")]

    whole = np.linalg.cholesky(np.linalg.inv(covariance)[np.ix_(others, others)])
    inward = np.linalg.inv(whole) @ np.eye(size)[others]
    of_necks = inward @ sum(neck.precision for neck in necks) @ inward.T
    values, vectors = at_least(np.eye(len(others)) - of_necks, LEAST_DATA)
    factor = whole @ vectors * np.sqrt(values)
    pull = np.sum([neck.precision[others] @ (centre - neck.point) for neck in necks], axis=0)
    curved = [k for k, neck in enumerate(necks) if neck.is_curved(np.sqrt(np.diag(covariance)))]
    changes = np.zeros(3 * len(others) + 2 * len(necks))
    return Warp(necks, curved, others, centre, factor, _solve(factor, pull), changes)


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])
