"""Log tail probabilities of the standard distributions, of which the families are made.

``side`` is ``LOWER`` for log P(X <= x), or ``UPPER`` for log P(X > x).
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..context import Context
from ..ir.graph import Graph, Node, Operand
from .elementary import lbeta, lchoose, log1m, log1m_exp, log1p_exp, log_sum_exp

LOWER, UPPER = -1, 1
_NO_ROUNDING = -36.0  # Below this logarithm of h, 1 - exp(-h) is h.


def clipped(side: int, below: Node, above: Node, inside: Node) -> Node:
    """``inside``, except where the point has all the mass on one side of it."""
    at_foot, at_top = (-math.inf, 0.0)[::-side]
    return inside.graph.select(below, at_foot, inside.graph.select(above, at_top, inside))


def normal(side: int, z: Node) -> Node:
    return z.graph.op("log_Phi", -side * z)


def logistic(side: int, z: Node) -> Node:
    return -log1p_exp(z.graph, side * z)


def _symmetric(upper: Callable[[Graph, Node], Node]) -> Callable[[int, Node], Node]:
    """From the upper tail at a point that is not negative."""

    def tail(side: int, z: Node) -> Node:
        g, outwards = z.graph, side * z
        small = upper(g, g.select(outwards > 0, outwards, -outwards))
        return g.select(outwards > 0, small, log1m(g, g.exp(small)))

    return tail


cauchy = _symmetric(lambda g, z: g.log(g.op("atan2", 1.0, z)) - math.log(math.pi))
double_exponential = _symmetric(lambda g, z: -z - math.log(2))


def exponential(side: int, log_x: Node) -> Node:
    """Of a unit exponential, at exp(``log_x``)."""
    g = log_x.graph
    if side == UPPER:
        return -g.exp(log_x)
    return g.select(log_x < _NO_ROUNDING, log_x, log1m_exp(g, -g.exp(log_x)))


def gamma(side: int, x: Node, shape: Node) -> Node:
    return x.graph.op("log_gamma_tail", shape, x, side)


def beta(side: int, x: Node, rest: Node, a: Operand, b: Operand) -> Node:
    """``rest`` is 1 - x."""
    return x.graph.op("log_inc_beta", *((a, b, x, rest) if side == LOWER else (b, a, rest, x)))


def student_t(side: int, t: Node, nu: Node) -> Node:
    """(1 + t / sqrt(nu + t²)) / 2 is a symmetric beta variable."""
    g = t.graph
    root = g.sqrt(nu + t * t)
    small = 0.5 * nu / (root * (root + g.select(t > 0, t, -t)))
    x, rest = g.select(t > 0, 1 - small, small), g.select(t > 0, small, 1 - small)
    return beta(side, x, rest, 0.5 * nu, 0.5 * nu)


def skew_normal(side: int, z: Node, shape: Node) -> Node:
    return z.graph.op("log_skew_normal_cdf", -side * z, -side * shape)


def delayed_normal(z: Node, rate: Node) -> Node:
    """The chance that a standard normal is below z, and an exponential then carries it above."""
    return rate * (0.5 * rate - z) + normal(LOWER, z - rate)


def exp_mod_normal(side: int, z: Node, rate: Node) -> Node:
    plain, carried = normal(side, z), delayed_normal(z, rate)
    g = z.graph
    upper = log_sum_exp(g, normal(UPPER, z), carried)
    if side == UPPER:
        return g.select(upper < -1, upper, log1m(g, g.exp(normal(LOWER, z)) - g.exp(carried)))
    return g.select(upper < -1, log1m(g, g.exp(upper)), plain + log1m_exp(g, carried - plain))


def skew_double_exponential(side: int, z: Node, tau: Node) -> Node:
    g = z.graph
    small = g.select(z > 0, log1m(g, tau) - 2 * tau * z, g.log(tau) + 2 * (1 - tau) * z)
    return g.select(z > 0 if side == UPPER else z <= 0, small, log1m_exp(g, small))


def beta_binomial(ctx: Context, side: int, k: Node, n: Node, a: Node, b: Node) -> Node:
    g = ctx.g

    def add(so_far: Node, j: Node) -> Node:
        return log_sum_exp(g, so_far, lchoose(g, n, j) + lbeta(g, j + a, n - j + b))

    split, stop = (g.select((k >= 0) & (k < n), end + 1, 0) for end in (k, n))
    odds = ctx.fold(split, stop, -math.inf, add) - ctx.fold(0, split, -math.inf, add)
    return clipped(side, k < 0, k >= n, logistic(side, -odds))
