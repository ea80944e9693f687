"""The necks of a hierarchical prior's funnels.

In a funnel, one coordinate s, the scale, sets the prior's precision for some others, its children,
as exp(r s) Λ. As that grows they close on a centre, which their parents may set. Draws could not
teach this, since none lie in the neck until it is known. The prior is exact there, and costs no run
of a filter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from pystanpf.density.problem import Array

Slope = Callable[[Array], tuple[float, Array]]  # The log prior, and its gradient.
Indices = NDArray[np.intp]

MOST_SCALES = 6
DEPTH = 3.0  # How far along a coordinate to look for a neck.
LEAST_GROWTH = 20.0  # Of a precision. Less makes no neck, and a mere skew can give it.
CLOSE = 0.003  # Of a neck's width in the posterior's midst. Its centre is found to within this.
MOST_STEPS = 30  # In the search for that centre.
FARTHEST = 24.0  # In the logarithm of a neck's precision. Beyond, rounding would hide the data's.
_STEP = 1e-5
_FLAT = 1e-4  # An eigenvalue of a precision with a unit diagonal. Less is rounding.


@dataclass(frozen=True)
class Neck:
    """The arrays span all the coordinates."""

    prior: Slope
    scale: int
    rates: Array  # r, for that scale and any that multiply it.
    point: Array  # On the neck's centre line, with the scales as in the posterior's midst.
    ties: Array  # The children's rows of Λ, at that point.
    children: Indices
    parents: Indices
    _bends: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def precision(self) -> Array:
        """Λ, which is exactly flat along the neck."""
        return np.asarray(self.ties.T @ np.linalg.solve(self.ties[:, self.children], self.ties))

    @cached_property
    def lean(self) -> Array:
        """How far a skewed prior seems to bend at `point`. That vanishes with the neck's width."""
        return np.asarray(self._find(self.point[None, self.parents])[0])

    @cached_property
    def _close(self) -> Array:
        return np.asarray(CLOSE / np.sqrt(np.diag(self.ties[:, self.children])))

    def factors(self, x: Array) -> Array:
        """Return what each point's scales multiply the precision by."""
        return np.asarray(np.exp(((x - self.point) @ self.rates).clip(-FARTHEST, FARTHEST)))

    def is_curved(self, sds: Array) -> bool:
        probes = self.point + 2 * sds * np.array([_askew(len(sds), k) for k in range(4)])
        return bool((np.abs(self.bends(probes)) > 2 * self._close).any())

    def bends(self, x: Array) -> Array:
        """Return how far the children's centre is from the tangent, given each point's parents."""
        rows = x[:, self.parents]
        keys = [row.tobytes() for row in rows]
        if new := [i for i, key in enumerate(keys) if key not in self._bends]:
            found = self._find(rows[new]) - self.lean
            self._bends.update(zip([keys[i] for i in new], found, strict=True))
        return np.reshape([self._bends[key] for key in keys], (len(x), len(self.children)))

    @np.errstate(all="ignore")
    def _find(self, parents: Array) -> Array:
        """Step from the tangent to where a deeper scale no longer pulls on the children.

        The first step is Newton's, which is exact for a normal prior. The rest are secants, which
        at most double the step, since a heavy tail pulls less from farther off.
        """
        covariance = np.linalg.inv(self.ties[:, self.children])
        slopes = -covariance @ self.ties[:, self.parents]
        tangent = np.tile(self.point, (len(parents), 1))
        tangent[:, self.parents] = parents
        tangent[:, self.children] += (parents - self.point[self.parents]) @ slopes.T
        deeper = np.eye(len(self.point))[self.scale] * math.log(2) / self.rates[self.scale]

        def newton(x: Array) -> Array:
            pulls = np.array([self.prior(point + deeper)[1] - self.prior(point)[1] for point in x])
            steps = pulls[:, self.children] @ covariance / self.factors(x)[:, None]
            return np.asarray(np.nan_to_num(steps, posinf=0, neginf=0))

        x, last = tangent.copy(), newton(tangent)
        steps = last.copy()
        for _ in range(MOST_STEPS):
            going = np.flatnonzero((np.abs(steps) > self._close).any(axis=1))
            if not len(going):
                break
            x[np.ix_(going, self.children)] += steps[going]
            now = newton(x[going])
            left = np.nan_to_num(now / last[going], posinf=0, neginf=0)
            steps[going] *= np.where(left < 2 / 3, left / (1 - left), 2)
            last[going] = now
        return np.asarray((x - tangent)[:, self.children])


def find_necks(prior: Slope, centre: Array, covariance: Array) -> list[Neck]:
    """The posterior is roughly the given normal."""
    size, sds = len(centre), np.sqrt(np.diag(covariance))
    gains = np.zeros(size)
    for k in range(size):
        along = sds * _askew(size) * (np.arange(size) != k)
        moved = [centre + j * DEPTH * np.eye(size)[k] for j in range(-2, 3)]
        found = np.abs([along @ _curvature(prior, x, along[None])[0] for x in moved])
        for way in -1, 1:
            # Off the neck's centre, a prior with heavy tails shows its growth only in the mouth.
            for before, gain in itertools.pairwise(np.diff(found[::way][:4])):
                if gain > 0.01 + 3 * abs(before):
                    gains[k] = max(gains[k], gain)
    strongest = np.argsort(-gains)[: min(MOST_SCALES, size - 1, np.count_nonzero(gains))]
    scales = strongest[::-1].tolist()

    def necks_of(scales: list[int]) -> list[Neck]:
        """Return their necks, up to the first that proves false."""
        others = np.setdiff1d(np.arange(size), scales)
        root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariance)[np.ix_(others, others)]))
        axes, necks = root.T @ np.eye(size)[others], list[Neck]()
        for k in scales:
            if not (neck := _neck(prior, centre, axes, k, -1) or _neck(prior, centre, axes, k, 1)):
                break
            necks.append(neck)
        return necks

    necks, dropped = list[Neck](), list[int]()
    while scales and len(necks := necks_of(scales)) < len(scales):
        dropped.append(scales.pop(len(necks)))
    for k in dropped[:-1]:  # A child that was held as a scale may have hidden a true one.
        if len(more := necks_of([k, *scales])) > len(scales):
            necks, scales = more, [k, *scales]
    return _multiplied(necks)


def _multiplied(necks: list[Neck]) -> list[Neck]:
    """Where scales multiply, each has found the same precision. Leave it with one neck alone.

    That is the one with the fewest children, or else one whose own scale does not move its centre.
    """
    kept: list[Neck] = []
    for neck in sorted(necks, key=lambda n: (len(n.children), n.lean.any())):
        taken = [child for other in kept if other.rates[neck.scale] for child in other.children]
        if not len(children := neck.children[~np.isin(neck.children, taken)]):
            continue
        ties = neck.precision[children]
        shared = [
            other.rates for other in necks if other is not neck and _acts(other, neck, children)
        ]
        rates = sum(shared, neck.rates)
        parents = np.union1d(neck.parents, np.setdiff1d(np.flatnonzero(rates), neck.scale))
        kept.append(replace(neck, rates=rates, ties=ties, children=children, parents=parents))
    return kept


def _acts(other: Neck, neck: Neck, children: Indices) -> bool:
    """Tell whether another neck's scale multiplies what this one gives to these children."""
    axes = np.eye(len(neck.point))
    along = _askew(len(children)) / np.sqrt(np.diag(neck.precision)[children]) @ axes[children]

    def gain(x: Array) -> float:
        ends = [x + way * 0.01 * axes[neck.scale] for way in (-1, 1)]
        return float(np.ptp([_curvature(neck.prior, end, along[None]) @ along for end in ends]))

    before, after = gain(neck.point), gain(neck.point + 0.01 * other.rates / sum(other.rates**2))
    return 0.009 * before < after - before < 0.011 * before


def at_least(matrix: Array, least: float) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, raised to `least`, and its eigenvectors."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.maximum(values, least), vectors


def _askew(size: int, number: int = 0) -> Array:
    """Return a direction that no model favours."""
    return np.cos(3.0 * np.arange(size) ** 2 + 2 * number)


def _curvature(prior: Slope, x: Array, axes: Array) -> Array:
    """Return the prior's negative Hessian times each axis."""
    return np.array([prior(x - _STEP * a)[1] - prior(x + _STEP * a)[1] for a in axes]) / (2 * _STEP)


def _neck(prior: Slope, centre: Array, axes: Array, k: int, way: int) -> Neck | None:
    """Return the neck of coordinate k, if a precision grows exponentially that way."""
    step = way * np.eye(len(centre))[k]

    def depth(u: Array, start: Array) -> tuple[float, Array]:
        value, gradient = prior(start + 1.5 * DEPTH * step + u @ axes)
        return min(float(u @ u) / 2 - value, 1e300), u - axes @ gradient

    # Only at the neck's own centre does a prior that is not normal scale like one.
    point, zero, sds = centre, np.zeros(len(axes)), np.linalg.norm(axes, axis=0)
    for _ in range(2):  # The tether holds the first try a little short of it.
        with np.errstate(all="ignore"):
            u = optimize.minimize(depth, zero, (point,), jac=True, method="L-BFGS-B").x
        point = point + u @ axes

    def precision(x: Array) -> Array:
        """It is in units of `sds`."""
        return np.asarray(_curvature(prior, x, np.diag(sds)) * sds)

    shallow = [precision(point + j * step) for j in range(3)]
    first, second = np.diff(np.trace(shallow, axis1=1, axis2=2))
    if not second > 1.5 * first > 1e-6:  # Less is rounding.
        return None
    deep = point + DEPTH * step  # Lesser terms, such as a truncation's, have faded there.
    deepest = precision(deep + step)
    if not (np.diag(deepest) > LEAST_GROWTH * np.abs(np.diag(shallow[0]))).any():
        return None
    gain = deepest - precision(deep)
    roots = np.sqrt(np.diag(gain).clip(min=0))
    if not (np.abs(gain) < 1.1 * np.outer(roots, roots) + 0.01 * roots.max() ** 2).all():
        return None  # That is no precision. A parent that turns a neck gives such a gain.
    tied = np.flatnonzero(roots > _FLAT * roots.max())
    units = roots[tied]
    shape = (gain + gain.T)[np.ix_(tied, tied)] / 2 / np.outer(units, units)

    # Along a curved neck a parent's precision drifts, and a child's stays. Failing that, a parent
    # has more ties than a child, or else is declared first.
    values, vectors = np.linalg.eigh(shape)
    flat, along = vectors[:, values < _FLAT], np.zeros(len(centre))
    along[tied] = flat @ flat.T @ (units * _askew(len(tied))) / units
    beside = deep + 0.01 * sds * along
    drift = np.abs(np.diag(precision(beside + step) - precision(beside))[tied] / units**2 - 1)
    chosen: list[int] = []
    for j in np.lexsort((-tied, (np.abs(shape) > _FLAT).sum(axis=1), drift.clip(min=1e-6))):
        if np.linalg.eigvalsh(shape[np.ix_([*chosen, j], [*chosen, j])])[0] > _FLAT:
            chosen.append(j)

    children, ties = tied[chosen], np.zeros((len(chosen), len(centre)))
    ties[:, tied] = shape[chosen] * np.outer((units / sds[tied])[chosen], units / sds[tied])
    ties *= first / (second / first - 1) / (units @ units)
    rates, parents = step * math.log(second / first), np.setdiff1d(tied, children)
    return Neck(prior, k, rates, point, ties, children, parents)
