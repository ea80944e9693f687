"""Sorting and ranking, by counting: each particle may need another order, so nothing branches."""

from __future__ import annotations

from functools import partial

from .. import indexing
from ..context import Context
from ..ir.graph import Node
from ..values import Tensor, Value, Variable, build
from .containers import GROUP
from .table import builtin, elementwise


def _order(sign: int, ctx: Context, x: Tensor) -> Tensor:
    """The indices, from 1, that sort x. Ties keep their order."""
    g, n = ctx.g, x.shape[0]
    out = Variable(ctx, [n], "int", fill=1)

    def place(i: Node) -> None:
        here = sign * x.at(i)

        def count(so_far: Node, j: Node) -> Node:
            there = sign * x.at(j)
            return so_far + g.select((there < here) | (there.eq(here) & (j < i)), 1, 0)

        out.set(i + 1, ctx.fold(0, n, 0, count))

    ctx.each(0, n, place)
    return out.read()


def _sorted(sign: int, ctx: Context, x: Tensor) -> Tensor:
    ctx.each(0, x.shape[0], lambda k: ctx.check(x.at(k).eq(x.at(k))))
    order = _order(sign, ctx, x)
    return build(ctx, x.shape, lambda k: x.at(order.at(k) - 1), x.kind)


for _name, _sign in ("asc", 1), ("desc", -1):
    builtin(GROUP, f"sort_{_name}")(partial(_sorted, _sign))
    builtin(GROUP, f"sort_indices_{_name}")(partial(_order, _sign))


@builtin(GROUP, "rank")
def _rank(ctx: Context, x: Tensor, index: Node) -> Node:
    chosen = x.at(indexing.single(ctx, index, x.shape[0], "the first argument of rank").position())
    return ctx.fold(0, x.shape[0], 0, lambda n, k: n + ctx.g.select(x.at(k) < chosen, 1, 0))


@builtin(GROUP, "quantile")
def _quantile(ctx: Context, x: Tensor, levels: Value) -> Value:
    g, ordered, last = ctx.g, _sorted(1, ctx, x), x.shape[0] - 1

    def one(p: Node) -> Node:
        ctx.check(p >= 0, p <= 1)
        k = g.op("whole", p * last)
        low, high = ordered.at(k), ordered.at(g.select(k < last, k + 1, k))
        return low + (p * last - k) * (high - low)

    return elementwise(ctx, "quantile", one, [levels])
