"""Log-densities, with every constant.

Each checks its arguments as Stan Math does, but those of counts continue to the limits of their
parameters, as in stan/autodiff/densities.hpp.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from .. import indexing
from ..context import Context
from ..ir.graph import Graph, Node
from ..values import Tensor, Value, Variable, item
from .algebra import all_finite, check_factor
from .elementary import lbeta, lchoose, lgamma, log1m, log1p_exp
from .reductions import log_softmax, total
from .table import F, builtin, summed

GROUP = "Densities"
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def density(name: str) -> Callable[[F], F]:
    """Adds a density of scalars, summed over containers."""

    def add(scalar: F) -> F:
        builtin(GROUP, name)(lambda ctx, *args: summed(ctx, name, partial(scalar, ctx), args))
        return scalar

    return add


def positive(x: Node) -> Node:
    return (x > 0) & x.graph.finite(x)


def nonnegative(x: Node) -> Node:
    return (x >= 0) & x.graph.finite(x)


def probability(p: Node) -> Node:
    return (p >= 0) & (p <= 1)


def times_log(k: Node, log_x: Node) -> Node:
    """``k * log_x``, which is zero where ``k`` is, whatever ``log_x``."""
    return k.graph.select(k.eq(0), 0.0, k * log_x)


def within(support: Node, value: Node) -> Node:
    return value.graph.select(support, value, -math.inf)


def _point_mass(k: Node, at: Node | int = 0) -> Node:
    return within(k.eq(at), k.graph.node(0.0))


# The densities of standardised variables, which the draws use too.
STANDARD: dict[str, Callable[[Graph, Node], Node]] = {
    "normal": lambda g, z: -0.5 * (z * z) - _LOG_ROOT_TWO_PI,
    "logistic": lambda g, z: -z - 2 * log1p_exp(g, -z),
    "cauchy": lambda g, z: -g.op("log1p", z * z) - math.log(math.pi),
    "double_exponential": lambda g, z: -g.op("fabs", z) - math.log(2),
    "gumbel": lambda g, z: -z - g.exp(-z),
}


def standard_t(nu: Node, g: Graph, z: Node) -> Node:
    constant = lgamma(g, 0.5 * nu + 0.5) - lgamma(g, 0.5 * nu) - 0.5 * g.log(math.pi * nu)
    return constant - (0.5 * nu + 0.5) * g.op("log1p", z * z * g.inv(nu))


def shifted(standard: Callable[[Graph, Node], Node], y: Node, mu: Node, sigma: Node) -> Node:
    g = y.graph
    return standard(g, (y - mu) * g.inv(sigma)) - g.log(sigma)


def _located(
    standard: Callable[[Graph, Node], Node], ctx: Context, y: Node, mu: Node, sigma: Node
) -> Node:
    ctx.check(y.eq(y), ctx.g.finite(mu), positive(sigma))
    return shifted(standard, y, mu, sigma)


def _at_finite_point(name: str, ctx: Context, y: Node, mu: Node, sigma: Node) -> Node:
    ctx.check(ctx.g.finite(y))
    return _located(STANDARD[name], ctx, y, mu, sigma)


density("cauchy_lpdf")(partial(_located, STANDARD["cauchy"]))
for _name in ("logistic", "double_exponential"):
    density(f"{_name}_lpdf")(partial(_at_finite_point, _name))


@density("gumbel_lpdf")
def _gumbel(ctx: Context, y: Node, mu: Node, sigma: Node) -> Node:
    ctx.check(y.eq(y), ctx.g.finite(mu), sigma > 0)
    return shifted(STANDARD["gumbel"], y, mu, sigma)


def _gaussian(ctx: Context, y: Node, mu: Node, sigma: Node) -> Node:
    g = ctx.g
    g.statement("term", ctx.advance(ctx.terms), g.real(y - mu), g.real(sigma))
    return g.op("gaussian", shifted(STANDARD["normal"], y, mu, sigma))


@density("normal_lpdf")
def _normal(ctx: Context, y: Node, mu: Node, sigma: Node) -> Node:
    ctx.check(y.eq(y), ctx.g.finite(mu), sigma > 0)
    return _gaussian(ctx, y, mu, sigma)


@density("std_normal_lpdf")
def _std_normal(ctx: Context, y: Node) -> Node:
    return _normal(ctx, y, ctx.g.node(0.0), ctx.g.node(1.0))


@density("lognormal_lpdf")
def _lognormal(ctx: Context, y: Node, mu: Node, sigma: Node) -> Node:
    ctx.check(y >= 0, ctx.g.finite(sigma))
    log_y = ctx.g.log(y)
    return within(y > 0, _normal(ctx, log_y, mu, sigma) - log_y)


@density("student_t_lpdf")
def _student_t(ctx: Context, y: Node, nu: Node, mu: Node, sigma: Node) -> Node:
    ctx.check(positive(nu))
    return _located(partial(standard_t, nu), ctx, y, mu, sigma)


@density("uniform_lpdf")
def _uniform(ctx: Context, y: Node, low: Node, high: Node) -> Node:
    ctx.check(y.eq(y), positive(high - low))
    return within((y >= low) & (y <= high), -ctx.g.log(high - low))


@density("exponential_lpdf")
def _exponential(ctx: Context, y: Node, rate: Node) -> Node:
    ctx.check(y >= 0, positive(rate))
    return ctx.g.log(rate) - rate * y


@density("gamma_lpdf")
def _gamma(ctx: Context, y: Node, shape: Node, rate: Node) -> Node:
    g = ctx.g
    ctx.check(positive(y), positive(shape), positive(rate))
    return shape * g.log(rate) - lgamma(g, shape) + (shape - 1) * g.log(y) - rate * y


@density("chi_square_lpdf")
def _chi_square(ctx: Context, y: Node, nu: Node) -> Node:
    g, half = ctx.g, 0.5 * nu
    ctx.check(y >= 0, positive(nu))
    value = times_log(half - 1, g.log(y)) - 0.5 * y - half * math.log(2) - lgamma(g, half)
    return within(g.finite(y), value)


@density("inv_gamma_lpdf")
def _inv_gamma(ctx: Context, y: Node, shape: Node, scale: Node) -> Node:
    g = ctx.g
    ctx.check(y.eq(y), positive(shape), positive(scale))
    value = shape * g.log(scale) - lgamma(g, shape) - (shape + 1) * g.log(y) - scale * g.inv(y)
    return within(y > 0, value)


def weibull(y: Node, shape: Node, scale: Node) -> Node:
    g = y.graph
    z = g.log(y) - g.log(scale)
    return g.log(shape) - g.log(scale) + times_log(shape - 1, z) - g.exp(shape * z)


@density("weibull_lpdf")
def _weibull(ctx: Context, y: Node, shape: Node, scale: Node) -> Node:
    ctx.check(ctx.g.finite(y), positive(shape), positive(scale))
    return within(y >= 0, weibull(y, shape, scale))


@density("beta_lpdf")
def _beta(ctx: Context, y: Node, a: Node, b: Node) -> Node:
    g = ctx.g
    ctx.check(probability(y), positive(a), positive(b))
    return (a - 1) * g.log(y) + (b - 1) * log1m(g, y) - lbeta(g, a, b)


def poisson(k: Node, rate: Node) -> Node:
    g = k.graph
    return times_log(k, g.log(rate)) - rate - lgamma(g, k + 1)


@density("poisson_lpmf")
def _poisson(ctx: Context, k: Node, rate: Node) -> Node:
    ctx.check(k >= 0, rate >= 0)
    return within(ctx.g.finite(rate), poisson(k, rate))


@density("poisson_log_lpmf")
def _poisson_log(ctx: Context, k: Node, alpha: Node) -> Node:
    return _poisson(ctx, k, ctx.g.exp(alpha))


def binomial(k: Node, n: Node, p: Node) -> Node:
    g = k.graph
    return lchoose(g, n, k) + times_log(k, g.log(p)) + times_log(n - k, log1m(g, p))


@density("binomial_lpmf")
def _binomial(ctx: Context, k: Node, n: Node, p: Node) -> Node:
    ctx.check(k >= 0, n >= 0, probability(p))
    return within(k <= n, binomial(k, n, p))


@density("binomial_logit_lpmf")
def _binomial_logit(ctx: Context, k: Node, n: Node, alpha: Node) -> Node:
    g = ctx.g
    ctx.check(k >= 0, n >= 0, alpha.eq(alpha))
    terms = times_log(k, log1p_exp(g, -alpha)) + times_log(n - k, log1p_exp(g, alpha))
    return within(k <= n, lchoose(g, n, k) - terms)


def bernoulli(k: Node, p: Node) -> Node:
    return k.graph.select(k.eq(1), k.graph.log(p), log1m(k.graph, p))


@density("bernoulli_lpmf")
def _bernoulli(ctx: Context, k: Node, p: Node) -> Node:
    ctx.check(probability(k), probability(p))
    return bernoulli(k, p)


@density("bernoulli_logit_lpmf")
def _bernoulli_logit(ctx: Context, k: Node, alpha: Node) -> Node:
    ctx.check(probability(k), alpha.eq(alpha))
    return -log1p_exp(ctx.g, (1 - 2 * k) * alpha)


@density("beta_binomial_lpmf")
def _beta_binomial(ctx: Context, k: Node, n: Node, a: Node, b: Node) -> Node:
    g = ctx.g
    ctx.check(n >= 0, nonnegative(a), nonnegative(b), a + b > 0)
    value = lchoose(g, n, k) + lbeta(g, k + a, n - k + b) - lbeta(g, a, b)
    limit = _point_mass(k, g.select(a.eq(0), 0, n))
    return g.select(a.eq(0) | b.eq(0), limit, within((k >= 0) & (k <= n), value))


def _neg_binomial_coefficient(k: Node, phi: Node) -> Node:
    """log Gamma(k + phi) - log Gamma(phi) - k log phi - log k!

    For a large phi the log-gammas cancel to rounding, so Stirling's series is differenced instead.
    """
    g = k.graph
    exact = lgamma(g, k + phi) - lgamma(g, phi) - k * g.log(phi)
    near = (k + phi - 0.5) * g.op("log1p", k * g.inv(phi)) - k - k * g.inv(12 * phi * (k + phi))
    return g.select(phi > 1e4, near, exact) - lgamma(g, k + 1)


def _neg_binomial(k: Node, mu: Node, log_mu: Node, phi: Node, excess: Node) -> Node:
    """``excess`` is log(1 + mu / phi). An infinite precision gives a Poisson, and none gives 0."""
    g = k.graph
    usual = _neg_binomial_coefficient(k, phi) - (k + phi) * excess
    rest = g.select(g.finite(phi), usual, -mu - lgamma(g, k + 1))
    return g.select(phi.eq(0), _point_mass(k), rest + times_log(k, log_mu))


def neg_binomial(k: Node, mu: Node, phi: Node) -> Node:
    g = k.graph
    return _neg_binomial(k, mu, g.log(mu), phi, g.op("log1p", mu * g.inv(phi)))


def mean_of_neg_binomial(ctx: Context, alpha: Node, beta: Node) -> Node:
    ctx.check(beta > 0)
    return alpha / beta


@density("neg_binomial_2_lpmf")
def _neg_binomial_2(ctx: Context, k: Node, mu: Node, phi: Node) -> Node:
    ctx.check(k >= 0, nonnegative(mu), phi >= 0)
    return neg_binomial(k, mu, phi)


@density("neg_binomial_lpmf")
def _neg_binomial_by_shape(ctx: Context, k: Node, alpha: Node, beta: Node) -> Node:
    return _neg_binomial_2(ctx, k, mean_of_neg_binomial(ctx, alpha, beta), alpha)


@density("neg_binomial_2_log_lpmf")
def _neg_binomial_2_log(ctx: Context, k: Node, eta: Node, phi: Node) -> Node:
    g = ctx.g
    ctx.check(k >= 0, eta < math.inf, phi >= 0)
    return _neg_binomial(k, g.exp(eta), eta, phi, log1p_exp(g, eta - g.log(phi)))


def check_simplex(ctx: Context, p: Tensor) -> None:
    ctx.check(ctx.g.op("fabs", total(ctx, p) - 1) <= 1e-8)
    ctx.each(0, p.shape[0], lambda k: ctx.check(p.at(k) >= 0))


def _category(ctx: Context, name: str, y: Value, logs: Tensor) -> Node:
    def one(k: Node) -> Node:
        ctx.check(k >= 1, k <= logs.shape[0])
        return item(indexing.read(logs, [indexing.Axis(None, lambda: k - 1)]))

    return summed(ctx, name, one, [y])


@builtin(GROUP, "categorical_lpmf")
def _categorical(ctx: Context, y: Value, p: Tensor) -> Node:
    check_simplex(ctx, p)
    return _category(ctx, "categorical_lpmf", y, p.view(p.shape, lambda k: ctx.g.log(p.at(k))))


def categorical_logit(ctx: Context, y: Value, logits: Tensor) -> Node:
    return _category(ctx, "categorical_logit_lpmf", y, log_softmax(ctx, logits))


@builtin(GROUP, "categorical_logit_lpmf")
def _categorical_logit(ctx: Context, y: Value, logits: Tensor) -> Node:
    ctx.check(all_finite(ctx, logits))
    return categorical_logit(ctx, y, logits)


def multi_normal_cholesky(ctx: Context, y: Tensor, mu: Tensor, factor: Tensor) -> Node:
    """One component at a time, each given the earlier ones."""
    n = check_factor(ctx, "multi_normal_lpdf", factor, y, mu)
    white, so_far = Variable(ctx, [n], name="white"), ctx.cell(0.0)

    def component(i: Node) -> None:
        centre = mu.at(i) + ctx.total(0, i, lambda j: factor.at(i, j) * white.get(j))
        observed, scale = y.at(i), factor.at(i, i)
        white.set((observed - centre) * ctx.g.inv(scale), i)
        ctx.check(observed.eq(observed), ctx.g.finite(mu.at(i)), scale > 0)
        ctx.set(so_far, so_far.value + _gaussian(ctx, observed, centre, scale))

    ctx.each(0, n, component)
    return so_far.value
