"""Ordinary differential equations, and the matrix exponential.

Each particle chooses its own steps, and a Pack runs until its last particle is done. Derivatives
come from the reverse of those very steps, with their lengths held fixed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from .. import indexing
from ..context import Context
from ..ir.graph import Node
from ..values import Tensor, Value, Variable, build, common_shape, each_index
from . import algebra
from .algebra import identity, matrix_product, square_size
from .elementary import fmax, fmin
from .table import builtin

GROUP = "Differential equations"
TOLERANCE = 1e-6  # Stan's.
FIRST_STEP = 0.2  # Two steps can then span a unit of time.
# Trials between two output times. Stan allows a million, for which a filter would wait minutes.
MOST_STEPS = 10_000
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 5.0
SMALL_NORM, TAYLOR_TERMS = 0.25, 12  # The series is then exact to rounding.


@dataclass(frozen=True)
class Tableau:
    """An embedded pair of orders 5 and 4. ``lower`` also weighs the slope at the step's end."""

    stages: tuple[tuple[float, ...], ...]
    higher: tuple[float, ...]
    lower: tuple[float, ...]


DORMAND_PRINCE = Tableau(
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    ),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    (5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40),
)
CASH_KARP = Tableau(
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (3 / 10, -9 / 10, 6 / 5),
        (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
        (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
    ),
    (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771),
    (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4, 0),
)


class _Solver:
    def __init__(
        self,
        ctx: Context,
        tableau: Tableau,
        slope: Callable[[Node, Tensor], Tensor],
        start: Tensor,
        time: Node,
        tolerances: tuple[Node, Node],
    ) -> None:
        self._ctx, self._tableau, self._slope, self._tolerances = ctx, tableau, slope, tolerances
        self.y = Variable(ctx, start.shape, name="y").assign(start.at)
        self._dy = Variable(ctx, start.shape, name="dy").assign(slope(time, self.y.read()).at)
        self._time, self._length = ctx.cell(time), ctx.cell(FIRST_STEP)

    def advance(self, end: Node, most_steps: Node) -> None:
        ctx = self._ctx
        ctx.check(ctx.g.finite(end), end >= self._time.value)
        arrived = ctx.cell(end.eq(self._time.value))
        go = ctx.cell(ctx.among_live(~arrived.value, ends_loop=True))

        def trial(_: Node) -> None:
            before = self._time.value
            ctx.set(arrived, self._try_step(end))
            stalled = (before + self._length.value).eq(before)
            ctx.set(go, ~arrived.value & ~stalled)

        ctx.loop(most_steps, trial, go)
        ctx.check(arrived.value)

    def _try_step(self, end: Node) -> Node:
        """Take one step if its error allows, and return whether that reached the end."""
        ctx, g, tableau = self._ctx, self._ctx.g, self._tableau
        time, y, slopes = self._time.value, self.y.read(), [self._dy.read()]
        last = time + self._length.value >= end
        h = g.select(last, end - time, self._length.value)

        def mixed(weights: Sequence[float], d: Node) -> Node:
            terms = [w * k.at(d) for w, k in zip(weights, slopes, strict=True) if w]
            return h * sum(terms[1:], terms[0])

        # A long trial may leave the function's domain. That shortens the step, and kills nothing.
        with ctx.trying() as valid:
            for weights in (*tableau.stages, tableau.higher):
                point = build(ctx, y.shape, lambda d, w=weights: y.at(d) + mixed(w, d))
                slopes.append(self._slope(time + h * math.fsum(weights), point))
        gaps = [a - b for a, b in zip((*tableau.higher, 0), tableau.lower, strict=True)]
        relative, absolute = self._tolerances

        def worst(so_far: Node, d: Node) -> Node:
            size = g.op("fabs", y.at(d)) + g.op("fabs", h * slopes[0].at(d))
            ratio = g.op("fabs", mixed(gaps, d)) / (absolute + relative * size)
            return g.select(ratio.eq(ratio), g.select(ratio > so_far, ratio, so_far), math.inf)

        error = g.op("hold", g.select(valid.value, ctx.fold(0, y.shape[0], 0.0, worst), math.inf))
        good = error <= 1
        factor = SAFETY * g.exp(-0.2 * g.log(error))
        factor = fmin(g, fmax(g, factor, g.node(LEAST_FACTOR)), g.node(MOST_FACTOR))
        # A step that was cut short to land on the end says little of the next.
        planned = g.select(good & last, fmax(g, self._length.value, h * factor), h * factor)
        ctx.set(self._length, g.op("hold", planned))
        ctx.set(self._time, g.select(good, g.select(last, end, time + h), time))
        self.y.assign(lambda d: g.select(good, point.at(d), y.at(d)))
        self._dy.assign(lambda d: g.select(good, slopes[-1].at(d), slopes[0].at(d)))
        return good & last


def _solve_to(
    tableau: Tableau,
    ctx: Context,
    function: Callable[..., Tensor],
    start: Tensor,
    time: Node,
    times: Tensor,
    relative: Node,
    absolute: Node,
    most_steps: Node,
    *args: Value,
) -> Tensor:
    def slope(t: Node, y: Tensor) -> Tensor:
        result = function(t, y, *args)
        return build(ctx, common_shape(ctx, "an ODE's function", y.shape, result.shape), result.at)

    ctx.check(ctx.g.finite(time), times.at(ctx.g.node(0)) > time, relative > 0, absolute > 0)
    each_index(ctx, start.shape, lambda d: ctx.check(ctx.g.finite(start.at(d))))
    solver = _Solver(ctx, tableau, slope, start, time, (relative, absolute))
    out = Variable(ctx, (*times.shape, *start.shape))

    def output(k: Node) -> None:
        solver.advance(times.at(k), most_steps)
        indexing.assign(ctx, out, [indexing.Axis(None, lambda: k)], solver.y.read())

    ctx.each(0, times.shape[0], output, unroll=1)
    return out.read()


def _solve(tableau: Tableau, ctx: Context, *args: Value) -> Tensor:
    limits = map(ctx.g.node, (TOLERANCE, TOLERANCE, MOST_STEPS))
    return _solve_to(tableau, ctx, *args[:4], *limits, *args[4:])  # type: ignore[arg-type]


for _name, _tableau in ("ode_rk45", DORMAND_PRINCE), ("ode_ckrk", CASH_KARP):
    builtin(GROUP, _name)(partial(_solve, _tableau))
    builtin(GROUP, f"{_name}_tol")(partial(_solve_to, _tableau))


@builtin(GROUP, "matrix_exp")
def _matrix_exp(ctx: Context, a: Tensor) -> Tensor:
    """Taylor's series of a / 2^s, squared s times."""
    g, n = ctx.g, square_size(ctx, a, "matrix_exp")

    def row_sum(i: Node) -> Node:
        return ctx.total(0, n, lambda j: g.op("fabs", a.at(i, j)))

    norm = g.op("hold", ctx.fold(0, n, SMALL_NORM, lambda top, i: fmax(g, top, row_sum(i))))
    halvings = g.op("whole", g.op("ceil", g.op("log2", norm / SMALL_NORM)))
    small = build(ctx, (n, n), lambda i, j: a.at(i, j) * g.op("exp2", -halvings))
    one = identity(ctx, small)
    power = Variable(ctx, (n, n), name="power").assign(one.at)

    def horner(k: Node) -> None:
        term, share = matrix_product(ctx, small, power.read()), g.inv(TAYLOR_TERMS - k)
        power.assign(lambda i, j: one.at(i, j) + term.at(i, j) * share)

    ctx.loop(g.node(TAYLOR_TERMS), horner)
    ctx.loop(halvings, lambda _: power.assign(matrix_product(ctx, power.read(), power.read()).at))
    return power.read()


@builtin(GROUP, "matrix_exp_multiply")
def _exp_multiply(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
    ctx.check(algebra.all_finite(ctx, a))
    return matrix_product(ctx, _matrix_exp(ctx, a), b)


builtin(GROUP, "scale_matrix_exp_multiply")(
    lambda ctx, t, a, b: _exp_multiply(ctx, algebra.multiply(ctx, t, a), b)  # type: ignore[arg-type]
)
