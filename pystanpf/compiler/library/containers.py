"""Functions that measure, make, cut, join and reshape containers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .. import indexing
from ..context import Context
from ..errors import Unsupported
from ..ir.graph import Node
from ..values import Tensor, Value, Variable, build, common_shape, count, item, shape_of
from .table import builtin

GROUP = "Containers"


def as_matrix(x: Tensor) -> Tensor:
    """A vector as one column, a row vector as one row, and a matrix as it is."""
    if len(x.shape) == 2:
        return x
    one = x.shape[0].graph.node(1)
    if x.type.base == "row_vector":
        return x.view((one, x.shape[0]), lambda i, j: x.at(j))
    return x.view((x.shape[0], one), lambda i, j: x.at(i))


@builtin("Operators", "Transpose__")
@builtin(GROUP, "transpose")
def transpose(ctx: Context, x: Tensor) -> Tensor:
    return x.view(x.shape[::-1], lambda *k: x.at(*k[::-1]))


@builtin(GROUP, "size")
def size(ctx: Context, x: Value) -> Node:
    return x.shape[0] if isinstance(x, Tensor) and x.type.arrays else count(ctx, shape_of(x))


builtin(GROUP, "num_elements")(lambda ctx, x: count(ctx, shape_of(x)))
builtin(GROUP, "rows")(lambda ctx, x: as_matrix(x).shape[0])
builtin(GROUP, "cols")(lambda ctx, x: as_matrix(x).shape[1])


def _sizes(ctx: Context, *sizes: Node) -> tuple[Node, ...]:
    ctx.check(*(n >= 0 for n in sizes))
    return tuple(ctx.shared(ctx.g.select(n < 0, 0, n)) for n in sizes)


@builtin(GROUP, "rep_array", "rep_vector", "rep_row_vector")
def _repeat(ctx: Context, x: Value, *sizes: Node) -> Tensor:
    shape, memory = _sizes(ctx, *sizes), x.memory if isinstance(x, Tensor) else frozenset()
    return Tensor((*shape, *shape_of(x)), x.kind, lambda *k: item(x, *k[len(shape) :]), memory)


@builtin(GROUP, "rep_matrix")
def _repeat_matrix(ctx: Context, x: Value, *sizes: Node) -> Tensor:
    repeated = _repeat(ctx, x, *sizes)
    return (
        transpose(ctx, repeated) if isinstance(x, Tensor) and x.type.base == "vector" else repeated
    )


for _fill, _stem in ((0.0, "zeros"), (1.0, "ones")):
    builtin(GROUP, *(f"{_stem}_{form}" for form in ("vector", "row_vector", "array")))(
        partial(lambda fill, ctx, n: _repeat(ctx, ctx.g.node(fill), n), _fill)
    )


@builtin(GROUP, "diag_matrix")
def _diag_matrix(ctx: Context, x: Tensor) -> Tensor:
    return x.view(x.shape * 2, lambda i, j: ctx.g.select(i.eq(j), x.at(i), 0.0))


builtin(GROUP, "identity_matrix")(
    lambda ctx, n: _diag_matrix(ctx, _repeat(ctx, ctx.g.node(1.0), n))
)


@builtin(GROUP, "diagonal")
def _diagonal(ctx: Context, x: Tensor) -> Tensor:
    rows, columns = x.shape
    return x.view([ctx.g.select(rows < columns, rows, columns)], lambda k: x.at(k, k))


@builtin(GROUP, "to_vector", "to_row_vector", "to_array_1d")
def _flatten(ctx: Context, x: Tensor) -> Tensor:
    """Matrices go by columns, arrays with their last index fastest."""
    if len(x.shape) == 1:
        return x
    if len(x.shape) > 2:
        raise Unsupported("flattening a container of three or more dimensions")
    source = transpose(ctx, x) if x.type.base == "matrix" else x
    width = source.shape[1]

    def at(k: Node) -> Node:
        outer = ctx.g.op("quotient", k, width)
        return source.at(outer, k - outer * width)

    return x.view([count(ctx, x.shape)], at)


@builtin(GROUP, "to_matrix", "to_array_2d")
def _to_matrix(ctx: Context, x: Tensor, *sizes: Node) -> Tensor:
    if not sizes:
        return as_matrix(x)
    if len(sizes) != 2:
        raise Unsupported("to_matrix with a storage order")
    flat, shape = _flatten(ctx, x), _sizes(ctx, *sizes)
    ctx.same_size(flat.shape[0], count(ctx, shape), "to_matrix")
    return x.view(shape, lambda i, j: flat.at(j * shape[0] + i))


def _cut(ctx: Context, name: str, x: Tensor, *runs: tuple[Node, Node]) -> Value:
    ctx.check(*(length >= 0 for _, length in runs))
    label = f"the first argument of {name}"
    return indexing.read(
        x, [indexing.run(ctx, *r, n, label) for r, n in zip(runs, x.shape, strict=False)]
    )


builtin(GROUP, "head")(lambda ctx, x, n: _cut(ctx, "head", x, (ctx.g.node(1), n)))
builtin(GROUP, "tail")(lambda ctx, x, n: _cut(ctx, "tail", x, (x.shape[0] - n + 1, n)))
builtin(GROUP, "segment")(lambda ctx, x, i, n: _cut(ctx, "segment", x, (i, n)))
builtin(GROUP, "block")(lambda ctx, x, i, j, m, n: _cut(ctx, "block", x, (i, m), (j, n)))


@builtin(GROUP, "row")
def _row(ctx: Context, x: Tensor, i: Node) -> Value:
    return indexing.read(x, [indexing.single(ctx, i, x.shape[0], "the matrix in row or col")])


builtin(GROUP, "col")(lambda ctx, x, j: _row(ctx, transpose(ctx, x), j))


@builtin(GROUP, "reverse")
def _reverse(ctx: Context, x: Tensor) -> Tensor:
    return x.view(x.shape, lambda k, *rest: x.at(x.shape[0] - 1 - k, *rest))


@builtin(GROUP, "append_array")
def _append(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
    inner = common_shape(ctx, "appending", a.shape[1:], b.shape[1:])
    kind = a.kind if a.kind == b.kind else "real"
    out = Variable(ctx, (a.shape[0] + b.shape[0], *inner), kind)
    indexing.assign(ctx, out, [indexing.Axis(a.shape[0], lambda k: k)], a)
    indexing.assign(ctx, out, [indexing.Axis(b.shape[0], lambda k: a.shape[0] + k)], b)
    return out.read()


def _join(
    along: str, turn: Callable[[Context, Tensor], Tensor], ctx: Context, a: Value, b: Value
) -> Tensor:
    """Scalars and containers of the type ``along`` join end to end; the rest join as matrices."""
    if all(isinstance(x, Node) or x.type.base == along for x in (a, b)):
        one = ctx.g.node(1)
        return _append(ctx, *(x if isinstance(x, Tensor) else _repeat(ctx, x, one) for x in (a, b)))
    assert isinstance(a, Tensor) and isinstance(b, Tensor)
    return turn(ctx, _append(ctx, turn(ctx, as_matrix(a)), turn(ctx, as_matrix(b))))


builtin(GROUP, "append_row")(partial(_join, "vector", lambda ctx, x: x))
builtin(GROUP, "append_col")(partial(_join, "row_vector", transpose))


@builtin(GROUP, "cumulative_sum")
def _cumulative_sum(ctx: Context, x: Tensor) -> Tensor:
    total = ctx.cell(0 if x.kind == "int" else 0.0)

    def at(k: Node) -> Node:
        ctx.set(total, total.value + x.at(k))
        return total.value

    return build(ctx, x.shape, at, x.kind)
