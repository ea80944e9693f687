"""Finds by experiment whether a program is a panel, and which parameters belong to which unit.

A unit is a set of calls of the filter, with the parameters that move the arguments of those calls
and of no others. Given the rest, which are shared, the density must be a product over the units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import Target
from pystanpf.program.settings import Settings
from pystanpf.sources.locate import MANY

Indices = NDArray[np.intp]

FEWEST_UNITS = 4
MOST_OWN = 6  # Parameters of one unit. A few tries cannot cover more.
SPLITS = 12  # Each has an even chance of showing a tie between any two units.


class NoPanel(Exception):
    """The message says why the program's parameters are sampled together."""


@dataclass(frozen=True)
class Structure:
    size: int
    shared: Indices
    own: Indices  # By unit. Rows are padded with `size`, a coordinate that the program lacks.
    unit_of: Indices  # By call.
    normal: bool = False  # Whether the rest of the density is normal in each unit's parameters.

    @property
    def real(self) -> NDArray[np.bool_]:
        """Which entries of `own` are no padding."""
        return self.own < self.size

    def joined(self, shared: Array, own: Array) -> Array:
        """Return whole points. Any leading axes are kept."""
        x = np.zeros((*shared.shape[:-1], self.size + 1))
        x[..., self.shared], x[..., self.own] = shared, own
        return x[..., :-1]

    def own_of(self, x: Array) -> Array:
        return np.concatenate([x, np.zeros((*x.shape[:-1], 1))], axis=-1)[..., self.own]

    def name(self, unit: int) -> str:
        calls = np.flatnonzero(self.unit_of == unit) + 1
        return f"unit {unit + 1} (call{'s' * (len(calls) > 1)} {', '.join(map(str, calls))})"


def find_structure(problem: Problem, centre: Array, sds: Array) -> Structure:
    """The prior has roughly this centre and these sds.

    Raises:
        NoPanel: The density does not factor, or has too few units for that to pay.
    """
    target, rng = Target(problem, Settings.exact(64), one_thread=True), np.random.default_rng(0)
    x = centre + 0.1 * sds * rng.standard_normal(len(sds))
    count = target.under(x, np.zeros((1, 4)))[1]
    if count < FEWEST_UNITS:
        raise NoPanel(f"there are fewer than {FEWEST_UNITS} series")

    def arguments(point: Array) -> Array:
        orders = np.tile([0.0, -1, 0, 0], (count, 1))
        value, calls = target.under(point, orders)
        if value == -math.inf or calls != count:
            raise NoPanel("the calls of the filter come and go with the parameters")
        return orders[:, 0]

    before, steps = arguments(x), 0.1 * sds
    moved = [
        np.flatnonzero(arguments(x + steps * (np.arange(len(x)) == i)) != before)
        for i in range(len(x))
    ]
    found = _units(moved, count)

    def slopes(point: Array) -> Array:
        with target.without_filters():
            return found.own_of(target.value_and_gradient(point)[1])

    normal = True
    for _ in range(SPLITS):
        here = centre + 0.1 * sds * rng.standard_normal(len(sds))
        still = np.asarray(rng.random(len(found.own)) < 0.5)
        step = found.own_of(0.3 * sds * rng.standard_normal(len(sds))) * ~still[:, None]
        there, half = (here + found.joined(0 * here[found.shared], k * step) for k in (1, 0.5))
        if (arguments(here) != arguments(there))[still[found.unit_of]].any():
            raise NoPanel("one unit's parameters reach another's series")
        ends = slopes(here), slopes(there)
        if not np.allclose(ends[0][still], ends[1][still], rtol=1e-7, atol=1e-9):
            raise NoPanel("the prior ties the units together")
        normal &= np.allclose(2 * slopes(half), ends[0] + ends[1], rtol=1e-7, atol=1e-7)
        orders = np.column_stack([-10 * rng.random(count), np.zeros((count, 3))])
        change = target.under(here, orders)[0] - target.under(here, 0 * orders)[0]
        if not math.isclose(change, orders.sum(), rel_tol=1e-7):
            raise NoPanel("the density is not a sum of the filter's calls")
    return Structure(found.size, found.shared, found.own, found.unit_of, bool(normal))


def _units(moved: list[Indices], count: int) -> Structure:
    """`moved` has the calls that each coordinate moves.

    Those that move few calls are the units' own. How few is chosen to leave the fewest dimensions.
    """
    size, reach = len(moved), np.array(list(map(len, moved)))
    options = []
    for most in np.unique([0, *reach[reach <= count // FEWEST_UNITS]]):
        local = np.flatnonzero((reach > 0) & (reach <= most))
        pairs = np.array([(moved[i][0], call) for i in local for call in moved[i]], int)
        ties = sparse.coo_array((np.ones(len(pairs)), pairs.reshape(-1, 2).T), (count, count))
        units, unit_of = csgraph.connected_components(ties, directed=False)
        rows: list[list[int]] = [[] for _ in range(units)]
        for i in local:
            rows[unit_of[moved[i][0]]].append(i)
        width = max(map(len, rows))
        own = np.array([row + [size] * (width - len(row)) for row in rows], int).reshape(
            units, width
        )
        shared = np.setdiff1d(np.arange(size), local)
        if units >= FEWEST_UNITS and width <= MOST_OWN and 0 < len(shared) <= MANY:
            options.append(Structure(size, shared, own, unit_of))
    if not options:
        raise NoPanel(
            f"no split leaves 1 to {MANY} shared parameters and {MOST_OWN} a unit or fewer"
        )
    return min(options, key=lambda s: len(s.shared) + s.own.shape[1])
