"""Functions that measure, make, cut, join and reshape containers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .. import indexing
from ..context import Context
from ..ir.graph import Node
from ..values import Tensor, Value, Variable, build, choose, common_shape, count, item, shape_of
from . import integers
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


@builtin(GROUP, "dims")
def _dims(ctx: Context, x: Value) -> Tensor:
    sizes = as_matrix(x).shape if isinstance(x, Tensor) and not x.type.arrays else shape_of(x)
    if isinstance(x, Tensor) and x.type.arrays and x.type.base.endswith("vector"):
        last = (sizes[-1], ctx.g.node(1))
        sizes = (*sizes[:-1], *(last if x.type.base == "vector" else last[::-1]))
    return Tensor((ctx.g.node(len(sizes)),), "int", lambda k: choose(ctx, sizes, k, "int"))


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


builtin(GROUP, "zeros_int_array")(lambda ctx, n: _repeat(ctx, ctx.g.node(0), n))
builtin(GROUP, "ones_int_array")(lambda ctx, n: _repeat(ctx, ctx.g.node(1), n))


@builtin(GROUP, "uniform_simplex")
def _uniform_simplex(ctx: Context, n: Node) -> Tensor:
    ctx.check(n > 0)
    return _repeat(ctx, ctx.g.inv(n), n)


@builtin(GROUP, *(f"one_hot_{form}" for form in ("vector", "row_vector", "array", "int_array")))
def _one_hot(ctx: Context, n: Node, place: Node) -> Tensor:
    ctx.check(place >= 1, place <= n)
    return Tensor(_sizes(ctx, n), "int", lambda k: ctx.g.select(place.eq(k + 1), 1, 0))


@builtin(GROUP, *(f"linspaced_{form}" for form in ("vector", "row_vector", "array")))
def _linspaced(ctx: Context, n: Node, low: Node, high: Node) -> Tensor:
    g = ctx.g
    ctx.check(g.finite(low), g.finite(high), high >= low)
    step = (high - low) / g.select(n > 1, n - 1, 1)
    return Tensor(_sizes(ctx, n), "real", lambda k: g.select(n.eq(k + 1), high, low + k * step))


@builtin(GROUP, "linspaced_int_array")
def _linspaced_integers(ctx: Context, n: Node, low: Node, high: Node) -> Tensor:
    """Even strides that may stop short of ``high``, or else even repeats, as Eigen makes them."""
    g, span = ctx.g, high - low
    ctx.check(span >= 0)
    stride, repeats = g.op("quotient", span, n - 1), g.op("quotient", n + span, span + 1)

    def at(k: Node) -> Node:
        offset = g.select(span + 1 < n, g.op("quotient", k, repeats), k * stride)
        return g.select(n.eq(1), high, low + offset)

    return Tensor(_sizes(ctx, n), "int", at)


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
    source = transpose(ctx, x) if x.type.base == "matrix" else x

    def at(k: Node) -> Node:
        index: list[Node] = []
        for width in source.shape[:0:-1]:
            outer = ctx.g.op("quotient", k, width)
            index, k = [k - outer * width, *index], outer
        return source.at(k, *index)

    return x.view([count(ctx, x.shape)], at)


@builtin(GROUP, "to_matrix", "to_array_2d")
def _to_matrix(ctx: Context, x: Tensor, *sizes: Node) -> Tensor:
    if not sizes:
        return as_matrix(x)
    flat, shape = _flatten(ctx, x), _sizes(ctx, *sizes[:2])
    by_rows = sizes[2].eq(0) if len(sizes) > 2 else False
    ctx.same_size(flat.shape[0], count(ctx, shape), "to_matrix")
    return x.view(
        shape, lambda i, j: flat.at(ctx.g.select(by_rows, i * shape[1] + j, j * shape[0] + i))
    )


def _cut(ctx: Context, name: str, x: Tensor, *runs: tuple[Node, Node]) -> Value:
    label = f"the first argument of {name}"
    for (first, length), size in zip(runs, x.shape, strict=False):
        ctx.require(length >= 0, f"{name} is asked for {{}} entries.", length)
        if name not in ("head", "tail"):  # Stan checks these even where it takes no entry.
            indexing.single(ctx, first, size, label)
        if name == "block":
            indexing.single(ctx, first + length - 1, size, label)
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


@builtin(GROUP, "sub_row")
def _sub_row(ctx: Context, x: Tensor, i: Node, j: Node, n: Node) -> Value:
    return _cut(ctx, "sub_row or sub_col", _row(ctx, x, i), (j, n))  # type: ignore[arg-type]


builtin(GROUP, "sub_col")(lambda ctx, x, i, j, n: _sub_row(ctx, transpose(ctx, x), j, i, n))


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
        ctx.set(total, integers.arithmetic(ctx, "add", total.value, x.at(k)))
        return total.value

    return build(ctx, x.shape, at, x.kind)
