"""Distributions of vectors and matrices, the ordered models, and the regression forms.

Their draws have twins in stan/autodiff/vector_families.hpp.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from .. import indexing
from ..context import Context
from ..ir.graph import Node
from ..values import Tensor, Value, Variable, build, each_index, item
from . import densities, draws, tails
from .algebra import (
    all_finite,
    check_factor,
    cholesky,
    matrix_product,
    product,
    solve_triangular,
    square_size,
)
from .containers import as_matrix, transpose
from .densities import check_simplex, multi_normal_cholesky, nonnegative, positive, times_log
from .elementary import lbeta, lgamma, lmgamma, log1m_exp
from .reductions import log_softmax, softmax, sum_of_squares, total
from .table import apply, broadcast_shape, builtin

DENSITIES, DRAWS = densities.GROUP, draws.GROUP


def _entry(x: Value, k: Node, rank: int) -> Value:
    """Item k of an array of containers of that rank. One such container stands for all."""
    if isinstance(x, Tensor) and len(x.shape) > rank:
        return indexing.read(x, [indexing.Axis(None, lambda: k)])
    return x


def _length(ctx: Context, name: str, ranked: list[tuple[Value, int]]) -> Node | None:
    arrays = [x for x, rank in ranked if isinstance(x, Tensor) and len(x.shape) > rank]
    shape = broadcast_shape(ctx, name, [x.view(x.shape[:1], x.at) for x in arrays])
    return shape[0] if shape else None


def _summed(ctx: Context, name: str, one: Callable[..., Node], *ranked: tuple[Value, int]) -> Node:
    """Adds up ``one`` over arrays of its arguments, each of which comes with its own rank."""
    if (count := _length(ctx, name, list(ranked))) is None:
        return one(*(x for x, _ in ranked))
    return ctx.total(0, count, lambda k: one(*(_entry(x, k, rank) for x, rank in ranked)))


def _drawn(ctx: Context, one: Callable[[Tensor], Tensor], mu: Tensor) -> Tensor:
    """One vector, or one for each of an array of means."""
    if len(mu.shape) == 1:
        return one(mu)
    out = Variable(ctx, mu.shape)

    def row(k: Node) -> None:
        drawn = one(mu.view(mu.shape[1:], lambda j: mu.at(k, j)))
        indexing.assign(ctx, out, [indexing.Axis(None, lambda: k)], drawn)

    ctx.each(0, mu.shape[0], row)
    return out.read()


def _check_diagonal(ctx: Context, factor: Tensor) -> None:
    ctx.each(0, factor.shape[0], lambda k: ctx.check(factor.at(k, k) > 0))


def _log_diagonal(ctx: Context, factor: Tensor) -> Node:
    _check_diagonal(ctx, factor)
    return ctx.total(0, factor.shape[0], lambda k: ctx.g.log(factor.at(k, k)))


def _difference(ctx: Context, name: str, factor: Tensor, y: Tensor, mu: Tensor) -> Tensor:
    n = check_factor(ctx, name, factor, y, mu)
    ctx.each(0, n, lambda k: ctx.check(y.at(k).eq(y.at(k)), ctx.g.finite(mu.at(k))))
    return build(ctx, [n], lambda k: y.at(k) - mu.at(k))


# Normal and Student-t vectors


def _normal(ctx: Context, y: Tensor, mu: Tensor, factor: Tensor) -> Node:
    one = partial(multi_normal_cholesky, ctx, factor=factor)
    return _summed(ctx, "multi_normal_lpdf", one, (y, 1), (mu, 1))


def _student_t(ctx: Context, y: Tensor, nu: Node, mu: Tensor, factor: Tensor) -> Node:
    g, name, half = ctx.g, "multi_student_t_lpdf", 0.5 * (nu + factor.shape[0])
    ctx.check(positive(nu))
    constant = lgamma(g, half) - lgamma(g, 0.5 * nu) - 0.5 * factor.shape[0] * g.log(math.pi * nu)

    def one(y: Tensor, mu: Tensor) -> Node:
        white = solve_triangular(ctx, factor, _difference(ctx, name, factor, y, mu))
        spread = g.op("log1p", sum_of_squares(ctx, white) / nu)
        return constant - _log_diagonal(ctx, factor) - half * spread

    return _summed(ctx, name, one, (y, 1), (mu, 1))


@builtin(DENSITIES, "multi_normal_prec_lpdf")
def _normal_by_precision(ctx: Context, y: Tensor, mu: Tensor, precision: Tensor) -> Node:
    name, factor = "multi_normal_prec_lpdf", cholesky(ctx, precision)
    constant = _log_diagonal(ctx, factor) - 0.5 * math.log(2 * math.pi) * factor.shape[0]

    def one(y: Tensor, mu: Tensor) -> Node:
        white = matrix_product(ctx, _difference(ctx, name, factor, y, mu), factor)
        return constant - 0.5 * sum_of_squares(ctx, white)

    return _summed(ctx, name, one, (y, 1), (mu, 1))


def _draw_normal(ctx: Context, mu: Tensor, factor: Tensor) -> Tensor:
    return _drawn(ctx, lambda centre: draws.multi_normal_cholesky(ctx, centre, factor), mu)


def _draw_student_t(ctx: Context, nu: Node, mu: Tensor, factor: Tensor) -> Tensor:
    ctx.check(positive(nu))

    def one(centre: Tensor) -> Tensor:
        scale = ctx.g.sqrt(item(apply(ctx, "inv_gamma_rng", [0.5 * nu, 0.5 * nu])))
        scaled = factor.view(factor.shape, lambda i, j: factor.at(i, j) * scale)
        return draws.multi_normal_cholesky(ctx, centre, scaled)

    return _drawn(ctx, one, mu)


# Covariance and correlation matrices


def _wishart(sign: int, ctx: Context, w: Tensor, nu: Node, scale: Tensor) -> Node:
    """Of the matrix itself, from the two factors. A ``sign`` of -1 gives the inverse Wishart."""
    n = ctx.same_size(
        check_factor(ctx, "wishart", w), check_factor(ctx, "wishart", scale), "wishart"
    )
    ctx.check(nu > n - 1)
    ratio = solve_triangular(ctx, *(scale, w)[::sign])
    logs = (sign * nu - n - 1) * _log_diagonal(ctx, w) - sign * nu * _log_diagonal(ctx, scale)
    constant = 0.5 * math.log(2) * nu * n + lmgamma(ctx, n, 0.5 * nu)
    return logs - 0.5 * sum_of_squares(ctx, ratio) - constant


def _wishart_factor(sign: int, ctx: Context, w: Tensor, nu: Node, scale: Tensor) -> Node:
    n = w.shape[0]
    jacobian = ctx.total(0, n, lambda k: math.log(2) + (n - k) * ctx.g.log(w.at(k, k)))
    return _wishart(sign, ctx, w, nu, scale) + jacobian


def _lkj(ctx: Context, factor: Tensor, eta: Node, *, of_factor: bool) -> Node:
    g, n = ctx.g, check_factor(ctx, "lkj_corr", factor)
    ctx.check(eta > 0)
    _check_diagonal(ctx, factor)

    def row(k: Node) -> Node:
        left = n - k
        shape = eta + 0.5 * (left - 1)
        constant = left * ((2 * shape - 1) * math.log(2) + lbeta(g, shape, shape))
        return (2 * eta - 2 + (left - 1 if of_factor else 0)) * g.log(factor.at(k, k)) - constant

    return ctx.total(1, n, row)


@builtin(DENSITIES, "lkj_corr_lpdf")
def _lkj_corr(ctx: Context, y: Tensor, eta: Node) -> Node:
    size = square_size(ctx, y, "lkj_corr_lpdf")
    ctx.each(0, size, lambda k: ctx.check(ctx.g.op("fabs", y.at(k, k) - 1) <= 1e-8))
    return _lkj(ctx, cholesky(ctx, y), eta, of_factor=False)


def _factored(function: Callable[..., Value], ctx: Context, *args: Value) -> Value:
    """Calls the ``_cholesky`` form on the factors of the matrices among the arguments."""

    def factor(x: Value) -> Value:
        return cholesky(ctx, x) if isinstance(x, Tensor) and x.type.base == "matrix" else x

    return function(ctx, *map(factor, args))


_BY_FACTOR: dict[str, Callable[..., Value]] = {
    "multi_normal{}_lpdf": _normal,
    "multi_normal{}_rng": _draw_normal,
    "multi_student_t{}_lpdf": _student_t,
    "multi_student_t{}_rng": _draw_student_t,
}
for _name, _function in _BY_FACTOR.items():
    _group = DRAWS if _name.endswith("_rng") else DENSITIES
    builtin(_group, _name.format("_cholesky"))(_function)
    builtin(_group, _name.format(""))(partial(_factored, _function))
for _name, _sign in ("wishart", 1), ("inv_wishart", -1):
    builtin(DENSITIES, f"{_name}_lpdf")(partial(_factored, partial(_wishart, _sign)))
    builtin(DENSITIES, f"{_name}_cholesky_lpdf")(partial(_wishart_factor, _sign))
builtin(DENSITIES, "lkj_corr_cholesky_lpdf")(partial(_lkj, of_factor=True))


# Counts in categories, and shares


def _arrangements(
    ctx: Context, name: str, y: Tensor, each: Tensor, term: Callable[..., Node]
) -> Node:
    """The multinomial coefficient, and ``term`` of each count and its parameter."""
    g, n = ctx.g, ctx.same_size(y.shape[0], each.shape[0], name)
    ctx.each(0, n, lambda k: ctx.check(y.at(k) >= 0))
    terms = ctx.total(0, n, lambda k: term(y.at(k), each.at(k)) - lgamma(g, y.at(k) + 1))
    return lgamma(g, total(ctx, y) + 1) + terms


@builtin(DENSITIES, "multinomial_lpmf")
def _multinomial(ctx: Context, y: Tensor, p: Tensor) -> Node:
    check_simplex(ctx, p)
    return _arrangements(ctx, "multinomial_lpmf", y, p, lambda k, q: times_log(k, ctx.g.log(q)))


@builtin(DENSITIES, "multinomial_logit_lpmf")
def _multinomial_logit(ctx: Context, y: Tensor, logits: Tensor) -> Node:
    ctx.each(0, logits.shape[0], lambda k: ctx.check(ctx.g.finite(logits.at(k))))
    return _arrangements(ctx, "multinomial_logit_lpmf", y, log_softmax(ctx, logits), times_log)


@builtin(DENSITIES, "dirichlet_multinomial_lpmf")
def _dirichlet_multinomial(ctx: Context, y: Tensor, shapes: Tensor) -> Node:
    def rising(k: Node, shape: Node) -> Node:
        ctx.check(positive(shape))
        return lgamma(ctx.g, k + shape) - lgamma(ctx.g, shape)

    each = _arrangements(ctx, "dirichlet_multinomial_lpmf", y, shapes, rising)
    return each - rising(total(ctx, y), total(ctx, shapes))


@builtin(DENSITIES, "dirichlet_lpdf")
def _dirichlet(ctx: Context, y: Tensor, shapes: Tensor) -> Node:
    g = ctx.g

    def term(p: Node, shape: Node) -> Node:
        ctx.check(shape > 0)
        return (shape - 1) * g.log(p) - lgamma(g, shape)

    def one(p: Tensor, a: Tensor) -> Node:
        check_simplex(ctx, p)
        n = ctx.same_size(p.shape[0], a.shape[0], "dirichlet_lpdf")
        return lgamma(g, total(ctx, a)) + ctx.total(0, n, lambda k: term(p.at(k), a.at(k)))

    return _summed(ctx, "dirichlet_lpdf", one, (y, 1), (shapes, 1))


@builtin(DRAWS, "multinomial_logit_rng")
def _draw_multinomial_logit(ctx: Context, logits: Tensor, n: Node) -> Value:
    return apply(ctx, "multinomial_rng", [softmax(ctx, logits), n])


@builtin(DRAWS, "dirichlet_multinomial_rng")
def _draw_dirichlet_multinomial(ctx: Context, shapes: Tensor, n: Node) -> Value:
    ctx.each(0, shapes.shape[0], lambda k: ctx.check(nonnegative(shapes.at(k))))
    return apply(ctx, "multinomial_rng", [apply(ctx, "dirichlet_rng", [shapes]), n])


# Ordered categories

Tail = Callable[[int, Node], Node]


def _ordered_one(tail: Tail, ctx: Context, k: Node, eta: Node, cuts: Tensor) -> Node:
    """The chance between two cut points, from the side on which it does not cancel."""
    g, n = ctx.g, cuts.shape[0]
    ctx.check(k >= 1, k <= n + 1, g.finite(eta))
    ctx.each(0, n, lambda j: ctx.check(g.finite(cuts.at(j))))
    ctx.each(1, n, lambda j: ctx.check(cuts.at(j) > cuts.at(j - 1)))
    low, high = cuts.at(k - 2) - eta, cuts.at(k - 1) - eta
    flip = k.eq(n + 1) | ((k > 1) & (low > 0))
    near = tail(tails.LOWER, g.select(flip, -low, high))
    far = tail(tails.LOWER, g.select(flip, -high, low))
    return g.select(k.eq(1) | k.eq(n + 1), near, near + log1m_exp(g, far - near))


def _ordered(tail: Tail, ctx: Context, y: Value, eta: Value, cuts: Tensor) -> Node:
    one = partial(_ordered_one, tail, ctx)
    return _summed(ctx, "an ordered model", one, (y, 0), (eta, 0), (cuts, 1))


def _draw_ordered(tail: Tail, ctx: Context, eta: Node, cuts: Tensor) -> Value:
    chances = build(
        ctx, [cuts.shape[0] + 1], lambda k: ctx.g.exp(_ordered_one(tail, ctx, k + 1, eta, cuts))
    )
    return apply(ctx, "categorical_rng", [chances])


for _name, _tail in ("ordered_logistic", tails.logistic), ("ordered_probit", tails.normal):
    builtin(DENSITIES, f"{_name}_lpmf")(partial(_ordered, _tail))
    builtin(DRAWS, f"{_name}_rng")(partial(_draw_ordered, _tail))


# Regressions


def _predictor(ctx: Context, x: Tensor, alpha: Value, beta: Tensor) -> Value:
    return apply(ctx, "add", [alpha, product(ctx, x, beta)])


def _regression(name: str, place: int, ctx: Context, *args: Value) -> Value:
    """Calls ``name`` with the three arguments from ``place`` on made into the predictor."""
    x, alpha, beta, *rest = args[place:]
    assert isinstance(x, Tensor) and isinstance(beta, Tensor)
    return apply(ctx, name, [*args[:place], _predictor(ctx, x, alpha, beta), *rest])


def _check_each(ctx: Context, name: str, test: Callable[..., Node], *args: Value) -> None:
    shape = broadcast_shape(ctx, name, args)
    each_index(ctx, shape, lambda *k: ctx.check(test(*(item(x, *k) for x in args))))


def _unless_finite(ctx: Context, value: Node, *args: Value) -> Node:
    """Stan looks for an argument that is not finite only if the density is not."""
    for x in args:
        ctx.check(ctx.g.finite(value) | all_finite(ctx, x))
    return value


def _finite_regression(name: str, place: int, ctx: Context, *args: Value) -> Value:
    ctx.check(*(all_finite(ctx, x) for x in args if x.kind == "real"))
    for scale in args[place + 3 :]:
        _check_each(ctx, name, lambda x: x > 0, scale)
    return _regression(name, place, ctx, *args)


for _name, _plain in [
    ("normal_id_glm_lpdf", "normal_lpdf"),
    ("neg_binomial_2_log_glm_lpmf", "neg_binomial_2_log_lpmf"),
]:
    builtin(DENSITIES, _name)(partial(_finite_regression, _plain, 1))


@builtin(DENSITIES, "bernoulli_logit_glm_lpmf")
def _bernoulli_regression(ctx: Context, *args: Value) -> Node:
    return _unless_finite(ctx, item(_regression("bernoulli_logit_lpmf", 1, ctx, *args)), *args)


@builtin(DENSITIES, "poisson_log_glm_lpmf")
def _poisson_regression(ctx: Context, y: Value, x: Tensor, alpha: Value, beta: Tensor) -> Value:
    predictor = _predictor(ctx, x, alpha, beta)
    _check_each(ctx, "poisson_log_glm_lpmf", lambda eta: eta < math.inf, predictor)
    return apply(ctx, "poisson_log_lpmf", [y, predictor])


@builtin(DENSITIES, "binomial_logit_glm_lpmf")
def _binomial_regression(ctx: Context, y: Value, trials: Value, *rest: Value) -> Value:
    _check_each(ctx, "binomial_logit_glm_lpmf", lambda k, n: k <= n, y, trials)
    return _finite_regression("binomial_logit_lpmf", 2, ctx, y, trials, *rest)


builtin(DRAWS, "bernoulli_logit_glm_rng")(partial(_regression, "bernoulli_logit_rng", 0))


@builtin(DENSITIES, "ordered_logistic_glm_lpmf")
def _ordered_regression(ctx: Context, y: Value, x: Tensor, beta: Tensor, cuts: Tensor) -> Node:
    return _ordered(tails.logistic, ctx, y, product(ctx, x, beta), cuts)


@builtin(DENSITIES, "categorical_logit_glm_lpmf")
def _categorical_regression(ctx: Context, y: Value, x: Tensor, alpha: Tensor, beta: Tensor) -> Node:
    def one(k: Node, row: Tensor) -> Node:
        logits = _predictor(ctx, transpose(ctx, as_matrix(beta)), alpha, row)
        assert isinstance(logits, Tensor)
        return densities.categorical_logit(ctx, k, logits)

    value = _summed(ctx, "categorical_logit_glm_lpmf", one, (y, 0), (x, 1))
    return _unless_finite(ctx, value, x, alpha, beta)
