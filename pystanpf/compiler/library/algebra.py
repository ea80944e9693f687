"""Small matrix algebra, written as scalar loops. These unroll where the sizes are known."""

from __future__ import annotations

from ..context import Context
from ..ir.graph import Node
from ..values import Tensor, Value, Variable, build, common_shape, each_index, item, shape_of
from . import elementary
from .containers import as_matrix, transpose
from .reductions import total
from .table import FUNCTIONS, builtin

GROUP = "Matrix algebra"
_SYMMETRY = 1e-8  # Stan's tolerance.


def square_size(ctx: Context, a: Tensor, name: str) -> Node:
    return ctx.same_size(a.shape[0], a.shape[1], f"{name} needs a square matrix")


def all_finite(ctx: Context, x: Value) -> Node:
    so_far = ctx.cell(True)
    each_index(
        ctx, shape_of(x), lambda *k: ctx.set(so_far, so_far.value & ctx.g.finite(item(x, *k)))
    )
    return so_far.value


def product(ctx: Context, a: Tensor, b: Tensor) -> Value:
    """Sums over the last index of ``a`` and the first of ``b``."""
    inner, split = ctx.same_size(a.shape[-1], b.shape[0], "multiplying"), len(a.shape) - 1

    def at(*index: Node) -> Node:
        return ctx.total(0, inner, lambda k: a.at(*index[:split], k) * b.at(k, *index[split:]))

    shape = (*a.shape[:-1], *b.shape[1:])
    return build(ctx, shape, at) if shape else at()


def matrix_product(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
    result = product(ctx, a, b)
    assert isinstance(result, Tensor)
    return result


@builtin(elementary.OPERATORS, "Times__", "multiply")
def multiply(ctx: Context, a: Value, b: Value) -> Value:
    if isinstance(a, Node) or isinstance(b, Node):
        return FUNCTIONS["EltTimes__"].lower(ctx, a, b)
    return (
        product(ctx, as_matrix(a), as_matrix(b)) if a.type.base == "vector" else product(ctx, a, b)
    )


@builtin(GROUP, "cholesky_decompose")
def cholesky(ctx: Context, a: Tensor, *, checked: bool = True) -> Tensor:
    n, g = square_size(ctx, a, "cholesky_decompose"), ctx.g
    factor = Variable(ctx, (n, n), name="factor", fill=0.0)

    def rest(i: Node, j: Node) -> Node:
        return a.at(i, j) - ctx.total(0, j, lambda k: factor.get(i, k) * factor.get(j, k))

    def column(j: Node) -> None:
        pivot = rest(j, j)
        root = g.sqrt(pivot)
        factor.set(root, j, j)
        ctx.each(j + 1, n, lambda i: factor.set(rest(i, j) * g.inv(root), i, j))
        if checked:
            ctx.check(pivot > 0)
            ctx.each(0, j, lambda i: ctx.check(g.op("fabs", a.at(i, j) - a.at(j, i)) <= _SYMMETRY))

    ctx.each(0, n, column)
    return factor.read()


def solve_triangular(ctx: Context, a: Tensor, b: Tensor, *, lower: bool = True) -> Tensor:
    """``a \\ b`` for a vector or a matrix ``b``, reading one triangle of ``a``."""
    n = ctx.same_size(square_size(ctx, a, "solving"), b.shape[0], "solving")
    x = Variable(ctx, (n, *b.shape[1:]))

    def entry(step: Node, *column: Node) -> None:
        i = step if lower else n - 1 - step
        start, stop = (ctx.g.node(0), i) if lower else (i + 1, n)
        known = ctx.total(start, stop, lambda k: a.at(i, k) * x.get(k, *column))
        x.set((b.at(i, *column) - known) * ctx.g.inv(a.at(i, i)), i, *column)

    each_index(ctx, x.shape, entry)
    return x.read()


def _eliminate(ctx: Context, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Node]:
    """Gaussian elimination with swaps: an upper triangle, ``b`` to match, and the swaps' sign."""
    g, n = ctx.g, ctx.same_size(square_size(ctx, a, "solving"), b.shape[0], "solving")
    left, right = Variable(ctx, (n, n)).assign(a.at), Variable(ctx, (n, *b.shape[1:])).assign(b.at)
    sign = ctx.cell(1.0)

    def clear(k: Node, i: Node) -> None:
        here, there = left.get(k, k), left.get(i, k)
        swap = g.op("fabs", there) > g.op("fabs", here)
        pivot = g.select(swap, there, here)
        ratio = g.select(pivot.eq(0), 0.0, g.select(swap, here, there) / pivot)
        ctx.set(sign, g.select(swap, -sign.value, sign.value))

        def combine(rows: Variable, *column: Node) -> None:
            upper, under = rows.get(k, *column), rows.get(i, *column)
            kept = g.select(swap, under, upper)
            rows.set(kept, k, *column)
            rows.set(g.select(swap, upper, under) - ratio * kept, i, *column)

        ctx.each(k, n, lambda j: combine(left, j))
        each_index(ctx, right.shape[1:], lambda *column: combine(right, *column))

    ctx.each(0, n, lambda k: ctx.each(k + 1, n, lambda i: clear(k, i)))
    return left.read(), right.read(), sign.value


@builtin(elementary.OPERATORS, "LDivide__")
@builtin(GROUP, "mdivide_left")
def _solve(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
    upper, right, _ = _eliminate(ctx, a, b)
    return solve_triangular(ctx, upper, right, lower=False)


@builtin(GROUP, "mdivide_left_spd")
def _solve_spd(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
    factor = cholesky(ctx, a)
    return solve_triangular(
        ctx, transpose(ctx, factor), solve_triangular(ctx, factor, b), lower=False
    )


@builtin(elementary.OPERATORS, "Divide__", "divide")
@builtin(GROUP, "mdivide_right")
def _divide(ctx: Context, a: Value, b: Value) -> Value:
    if isinstance(a, Node) or isinstance(b, Node):
        return elementary.divide(ctx, a, b)
    return transpose(ctx, _solve(ctx, transpose(ctx, b), transpose(ctx, a)))


def identity(ctx: Context, like: Tensor) -> Tensor:
    return Tensor(like.shape, "real", lambda i, j: ctx.g.select(i.eq(j), 1.0, 0.0))


def _pivots(ctx: Context, a: Tensor) -> tuple[Tensor, Node]:
    upper, _, sign = _eliminate(ctx, a, a.view((a.shape[0], ctx.g.node(0)), a.at))
    return upper.view(upper.shape[:1], lambda k: upper.at(k, k)), sign


@builtin(GROUP, "determinant")
def _determinant(ctx: Context, a: Tensor) -> Node:
    pivots, sign = _pivots(ctx, a)
    return ctx.fold(0, pivots.shape[0], sign, lambda so_far, k: so_far * pivots.at(k))


@builtin(GROUP, "log_determinant")
def _log_determinant(ctx: Context, a: Tensor) -> Node:
    pivots, _ = _pivots(ctx, a)
    return ctx.total(0, pivots.shape[0], lambda k: ctx.g.log(ctx.g.op("fabs", pivots.at(k))))


builtin(GROUP, "mdivide_left_tri_low")(lambda ctx, a, b: solve_triangular(ctx, a, b))
builtin(GROUP, "inverse")(lambda ctx, a: _solve(ctx, a, identity(ctx, a)))
builtin(GROUP, "inverse_spd")(lambda ctx, a: _solve_spd(ctx, a, identity(ctx, a)))
builtin(GROUP, "crossprod")(lambda ctx, a: product(ctx, transpose(ctx, a), a))
builtin(GROUP, "tcrossprod")(lambda ctx, a: product(ctx, a, transpose(ctx, a)))
builtin(GROUP, "trace")(
    lambda ctx, a: ctx.total(0, square_size(ctx, a, "trace"), lambda k: a.at(k, k))
)


@builtin(GROUP, "multiply_lower_tri_self_transpose")
def _lower_square(ctx: Context, a: Tensor) -> Value:
    lower = a.view(a.shape, lambda i, j: ctx.g.select(j <= i, a.at(i, j), 0.0))
    return product(ctx, lower, transpose(ctx, lower))


@builtin(GROUP, "quad_form")
def _quad_form(ctx: Context, a: Tensor, b: Tensor) -> Value:
    return product(ctx, transpose(ctx, b), matrix_product(ctx, a, b))


@builtin(GROUP, "quad_form_sym")
def _quad_form_sym(ctx: Context, a: Tensor, b: Tensor) -> Value:
    def symmetric(i: Node, j: Node) -> None:
        ctx.check(i.eq(j) | (ctx.g.op("fabs", a.at(i, j) - a.at(j, i)) <= _SYMMETRY))

    each_index(ctx, a.shape, symmetric)
    return _quad_form(ctx, a, b)


@builtin(GROUP, "trace_quad_form")
def _trace_quad_form(ctx: Context, a: Tensor, b: Tensor) -> Node:
    mapped = matrix_product(ctx, a, b)
    return total(ctx, build(ctx, mapped.shape, lambda *k: b.at(*k) * mapped.at(*k)))


@builtin(GROUP, "trace_gen_quad_form")
def _trace_gen_quad_form(ctx: Context, d: Tensor, a: Tensor, b: Tensor) -> Value:
    return FUNCTIONS["trace"].lower(ctx, product(ctx, d, _quad_form(ctx, a, b)))  # type: ignore[arg-type]


@builtin(GROUP, "matrix_power")
def _matrix_power(ctx: Context, a: Tensor, exponent: Node) -> Tensor:
    """By repeated squaring."""
    n = square_size(ctx, a, "matrix_power")
    ctx.check(exponent >= 0, all_finite(ctx, a))
    out, square = Variable(ctx, (n, n)).assign(identity(ctx, a).at), Variable(ctx, (n, n))
    square.assign(a.at)
    left, go = ctx.cell(exponent), ctx.cell(exponent > 0)

    def digit(_: Node) -> None:
        half = ctx.g.op("quotient", left.value, 2)
        ctx.branch(
            left.value > 2 * half,
            lambda: out.assign(matrix_product(ctx, out.read(), square.read()).at),
        )
        square.assign(matrix_product(ctx, square.read(), square.read()).at)
        ctx.set(left, half)
        ctx.set(go, half > 0)

    ctx.loop(ctx.g.node(32), digit, go)
    return out.read()


@builtin(GROUP, "rows_dot_product")
def _rows_dot(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
    a, b = as_matrix(a), as_matrix(b)
    rows, columns = common_shape(ctx, "rows_dot_product or columns_dot_product", a.shape, b.shape)
    return build(ctx, [rows], lambda i: ctx.total(0, columns, lambda j: a.at(i, j) * b.at(i, j)))


@builtin(GROUP, "columns_dot_product")
def _columns_dot(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
    return _rows_dot(ctx, *(transpose(ctx, as_matrix(x)) for x in (a, b)))


builtin(GROUP, "rows_dot_self")(lambda ctx, a: _rows_dot(ctx, a, a))
builtin(GROUP, "columns_dot_self")(lambda ctx, a: _columns_dot(ctx, a, a))


@builtin(GROUP, "chol2inv")
def _chol2inv(ctx: Context, factor: Tensor) -> Value:
    check_factor(ctx, "chol2inv", factor)
    inverse = solve_triangular(ctx, factor, identity(ctx, factor))
    return product(ctx, transpose(ctx, inverse), inverse)


@builtin(GROUP, "log_determinant_spd")
def _log_determinant_spd(ctx: Context, a: Tensor) -> Node:
    factor = cholesky(ctx, a)
    return 2 * ctx.total(0, factor.shape[0], lambda k: ctx.g.log(factor.at(k, k)))


builtin(GROUP, "mdivide_right_spd")(
    lambda ctx, b, a: transpose(ctx, _solve_spd(ctx, a, transpose(ctx, b)))
)
builtin(GROUP, "mdivide_right_tri_low")(
    lambda ctx, b, a: transpose(
        ctx, solve_triangular(ctx, transpose(ctx, a), transpose(ctx, b), lower=False)
    )
)


@builtin(GROUP, "symmetrize_from_lower_tri")
def _symmetrize(ctx: Context, a: Tensor) -> Tensor:
    n = square_size(ctx, a, "symmetrize_from_lower_tri")
    return a.view((n, n), lambda i, j: ctx.g.select(j <= i, a.at(i, j), a.at(j, i)))


@builtin(GROUP, "diag_pre_multiply")
def _scale_rows(ctx: Context, v: Tensor, a: Tensor) -> Tensor:
    rows = ctx.same_size(v.shape[0], a.shape[0], "multiplying by a diagonal")
    return build(ctx, (rows, a.shape[1]), lambda i, j: v.at(i) * a.at(i, j))


@builtin(GROUP, "diag_post_multiply")
def _scale_columns(ctx: Context, a: Tensor, v: Tensor) -> Tensor:
    return transpose(ctx, _scale_rows(ctx, v, transpose(ctx, a)))


builtin(GROUP, "quad_form_diag")(lambda ctx, a, v: _scale_columns(ctx, _scale_rows(ctx, v, a), v))


@builtin(GROUP, "add_diag")
def _add_diag(ctx: Context, a: Tensor, d: Value) -> Tensor:
    if isinstance(d, Tensor):
        shorter = ctx.g.select(a.shape[0] < a.shape[1], *a.shape)
        ctx.same_size(shorter, d.shape[0], "add_diag")
    return build(ctx, a.shape, lambda i, j: a.at(i, j) + ctx.g.select(i.eq(j), item(d, i), 0.0))


def check_factor(ctx: Context, name: str, factor: Tensor, *vectors: Tensor) -> Node:
    """The size that a Cholesky factor and its vectors share."""
    n = square_size(ctx, factor, name)
    for vector in vectors:
        n = ctx.same_size(n, vector.shape[0], name)
    ctx.each(0, n, lambda j: ctx.each(0, j, lambda i: ctx.check(factor.at(i, j).eq(0))))
    return n
