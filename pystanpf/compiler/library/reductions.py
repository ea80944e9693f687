"""Functions that take a container to a number, and the softmax family."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from ..context import Context
from ..errors import Unsupported
from ..ir.graph import Node, Operand
from ..values import Tensor, Value, build, count, each_index, item
from . import elementary, integers
from .table import builtin, elementwise, summed

GROUP = "Reductions"


def _fold(ctx: Context, x: Tensor, first: Operand, step: Callable[[Node, Node], Node]) -> Node:
    cell = ctx.cell(first)
    each_index(ctx, x.shape, lambda *k: ctx.set(cell, step(cell.value, x.at(*k))))
    return cell.value


def total(ctx: Context, x: Tensor) -> Node:
    return _fold(ctx, x, 0 if x.kind == "int" else 0.0, lambda a, b: a + b)


@builtin(GROUP, "sum")
def _sum(ctx: Context, x: Tensor) -> Node:
    return _fold(ctx, x, 0 if x.kind == "int" else 0.0, partial(integers.arithmetic, ctx, "add"))


def sum_of_squares(ctx: Context, x: Tensor) -> Node:
    return _fold(ctx, x, 0.0, lambda a, b: a + b * b)


@builtin(GROUP, "prod")
def _product(ctx: Context, x: Tensor) -> Node:
    return _fold(ctx, x, 1 if x.kind == "int" else 1.0, partial(integers.arithmetic, ctx, "mul"))


@builtin(GROUP, "mean")
def _mean(ctx: Context, x: Tensor) -> Node:
    return total(ctx, x) / count(ctx, x.shape)


@builtin(GROUP, "variance")
def _variance(ctx: Context, x: Tensor) -> Node:
    mean, n = _mean(ctx, x), count(ctx, x.shape)
    return _fold(ctx, x, 0.0, lambda a, b: a + (b - mean) * (b - mean)) / ctx.g.select(
        n > 1, n - 1, 1
    )


builtin(GROUP, "sd")(lambda ctx, x: ctx.g.sqrt(_variance(ctx, x)))


def _extreme(sign: int, ctx: Context, x: Value, y: Node | None = None) -> Node:
    def pick(a: Node, b: Node) -> Node:
        return ctx.g.select((sign * b > sign * a) | ~b.eq(b), b, a)

    if isinstance(x, Node):
        assert y is not None
        return pick(x, y)
    return _fold(ctx, x, -sign * (2**31 if x.kind == "int" else math.inf), pick)


builtin(GROUP, "max")(partial(_extreme, 1))
builtin(GROUP, "min")(partial(_extreme, -1))


@builtin(GROUP, "dot_product")
def _dot(ctx: Context, a: Tensor, b: Tensor) -> Node:
    return summed(ctx, "dot_product", lambda x, y: x * y, [a, b])


@builtin(GROUP, "squared_distance")
def _squared_distance(ctx: Context, a: Value, b: Value) -> Node:
    if isinstance(a, Node) and isinstance(b, Node):
        ctx.check(ctx.g.finite(a), ctx.g.finite(b))
    return summed(ctx, "squared_distance", lambda x, y: (x - y) * (x - y), [a, b])


builtin(GROUP, "dot_self")(lambda ctx, x: _dot(ctx, x, x))
builtin(GROUP, "norm2")(lambda ctx, x: ctx.g.sqrt(_dot(ctx, x, x)))
builtin(GROUP, "norm1")(lambda ctx, x: summed(ctx, "norm1", partial(ctx.g.op, "fabs"), [x]))
builtin(GROUP, "distance")(lambda ctx, a, b: ctx.g.sqrt(_squared_distance(ctx, a, b)))


@builtin(GROUP, "log_sum_exp")
def log_sum_exp(ctx: Context, x: Value, y: Value | None = None) -> Value:
    g = ctx.g
    if y is not None:
        pair = partial(elementary.log_sum_exp, g)
        return elementwise(ctx, "log_sum_exp", lambda a, b: pair(g.real(a), g.real(b)), [x, y])
    assert isinstance(x, Tensor)
    top = g.op("hold", _extreme(1, ctx, x))
    value = top + g.log(_fold(ctx, x, 0.0, lambda a, b: a + g.exp(b - top)))
    return g.select(g.finite(top), value, top)


@builtin(GROUP, "log_softmax")
def log_softmax(ctx: Context, x: Tensor) -> Tensor:
    norm = item(log_sum_exp(ctx, x))
    return build(ctx, x.shape, lambda k: x.at(k) - norm)


@builtin(GROUP, "softmax")
def softmax(ctx: Context, x: Tensor) -> Tensor:
    logs = log_softmax(ctx, x)
    return build(ctx, x.shape, lambda k: ctx.g.exp(logs.at(k)))


@builtin(GROUP, "log_mix")
def _log_mix(ctx: Context, share: Value, a: Value, b: Node | None = None) -> Value:
    g = ctx.g
    if isinstance(share, Node) and isinstance(a, Node) and b is not None:
        ctx.check(share >= 0, share <= 1, a.eq(a), b.eq(b))
        return elementary.log_sum_exp(g, g.log(share) + a, elementary.log1m(g, share) + b)
    if isinstance(a, Tensor) and len(a.shape) > 1:
        raise Unsupported("log_mix on an array of vectors")

    def term(p: Node, log_density: Node) -> Node:
        ctx.check(p >= 0, p <= 1, g.finite(log_density))
        return g.log(p) + log_density

    return log_sum_exp(ctx, elementwise(ctx, "log_mix", term, [share, a]))
