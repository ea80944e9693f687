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
class Data:
    """All that is not a neck, as the log density -|Fᵀu - a|² / 2 of the others' offsets u."""

    factor: Array  # F
    aim: Array  # a

    def changed(self, by: Array) -> Data:
        """Scale the rows of F and its columns, and shift a."""
        rows, columns, shifts = np.split(by, 3)
        return Data(np.exp(rows[:, None] + columns) * self.factor, self.aim + shifts)


@dataclass(frozen=True)
class Warp:
    necks: list[Neck]
    curved: list[Neck]
    others: Indices  # Each is whitened given the later ones, so children come first.
    centre: Array
    guess: Data
    changes: Array  # To the guess.

    @cached_property
    def data(self) -> Data:
        return self.guess.changed(self.changes)

    @cached_property
    def scales(self) -> Indices:
        return np.setdiff1d(np.arange(len(self.centre)), self.others)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the new variables, and the log Jacobian."""
        precision, mean = _normal(self.data, *self._of_necks(x))
        lower, z = np.linalg.cholesky(precision), x.copy()
        z[:, self.others] = np.einsum("nji,nj->ni", lower, self._offsets(x, precision) - mean)
        return z, np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)

    def inverse(self, z: Array) -> Array:
        precision, mean = _normal(self.data, *self._of_necks(z))
        upper, x = np.linalg.cholesky(precision).transpose(0, 2, 1), z.copy()
        x[:, self.others] = self.centre[self.others] + mean + _solve(upper, z[:, self.others])
        for neck in reversed(self.curved):
            x += self._shear(neck, x, precision)
        return x

    def refitted(self, x: Array, weights: Array, rng: np.random.Generator) -> Warp:
        """Fit the data's term by maximum likelihood. The weights add up to their effective size.

        A mouth that is cut short yields no draws that would show it. So a weak prior has it that
        the children have no data, and that all else is as first guessed. Only a sample of the
        points takes part, and half of it leans to the mouth.
        """
        size, total = len(self.others), weights.sum()
        wide = weights / np.sqrt(np.min([neck.factors(x) for neck in self.necks], axis=0))
        chances = (weights / total + wide / wide.sum()) / 2
        counts = rng.multinomial(POINTS_A_COORDINATE * (size + 6), chances)
        x, weights = x[counts > 0], (weights * counts / counts.sum() / chances)[counts > 0]
        of_necks = self._of_necks(x)
        u = self._offsets(x, _normal(self.data, *of_necks)[0])
        children = np.isin(self.others, np.hstack([neck.children for neck in self.necks]))
        unseen = np.r_[UNSEEN * children, np.zeros(2 * size)]

        def loss(by: Array) -> tuple[float, Array]:
            data = self.guess.changed(by)
            precision, mean = _normal(data, *of_necks)
            misses = u - mean
            each = np.einsum("ni,nij,nj->n", misses, precision, misses)
            each -= np.linalg.slogdet(precision)[1]
            excess = (weights * u.T) @ u - (weights * mean.T) @ mean
            excess -= np.tensordot(weights, np.linalg.inv(precision), 1)
            slopes = (excess @ data.factor - np.outer(weights @ misses, data.aim)) * data.factor
            gradient = np.r_[
                slopes.sum(axis=1), slopes.sum(axis=0), -weights @ misses @ data.factor
            ]
            held = (by - unseen) / CHANGE_SD**2
            return (weights @ each + (by - unseen) @ held) / 2 / total, (gradient + held) / total

        # The loss is nearly flat wherever the data count for little, so steps would not cross that.
        starts = [self.changes, *(np.where(unseen, by, self.changes) for by in (0, -2, UNSEEN))]
        found = optimize.minimize(
            loss,
            min(starts, key=lambda by: loss(by)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[(UNSEEN, 2)] * 2 * size + [(None, None)] * size,
            options={"maxfun": FIT_STEPS, "ftol": 1e-5},
        )
        return replace(self, changes=found.x)

    def _of_necks(self, x: Array) -> tuple[Array, Array]:
        """Return the necks' precision at each point's scales, and their pull at the centre."""
        factors = np.column_stack([neck.factors(x) for neck in self.necks])
        precisions = [neck.precision[np.ix_(self.others, self.others)] for neck in self.necks]
        pulls = [neck.precision[self.others] @ (neck.point - self.centre) for neck in self.necks]
        return np.tensordot(factors, precisions, 1), factors @ pulls

    def _offsets(self, x: Array, precision: Array) -> Array:
        """Return the others' offsets from the centre, once the necks are straight."""
        for neck in self.curved:
            x = x - self._shear(neck, x, precision)
        return np.asarray((x - self.centre)[:, self.others])

    def _shear(self, neck: Neck, x: Array, precision: Array) -> Array:
        """Return how far a neck's bend moves the others' mean, given its parents."""
        free = ~np.isin(self.others, neck.parents)
        pulls = neck.bends(x) @ neck.ties[:, self.others[free]]
        pulls *= neck.factors(x)[:, None]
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
    pull = sum(neck.precision[others] @ (centre - neck.point) for neck in necks)
    guess = Data(factor, np.linalg.solve(factor, pull))
    curved = [neck for neck in necks if neck.is_curved(np.sqrt(np.diag(covariance)))]
    return Warp(necks, curved, others, centre, guess, np.zeros(3 * len(others)))


def _normal(data: Data, precision: Array, pull: Array) -> tuple[Array, Array]:
    """Return the others' precision and mean at each point, from the necks' terms and the data's."""
    precision = precision + data.factor @ data.factor.T
    diagonal = np.arange(len(data.aim))
    precision[:, diagonal, diagonal] *= 1 + 1e-12  # Rounding must leave it positive.
    return precision, _solve(precision, pull + data.factor @ data.aim)


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]
