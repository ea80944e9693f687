"""Draws, as functions of their parameters and of fixed noise.

These mirror the families in stan/autodiff/ slot for slot, checks and limits included.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from ..context import Context
from ..errors import Unsupported
from ..ir.graph import Graph, Node
from ..values import Tensor, Variable, build
from . import densities
from .algebra import check_factor
from .densities import STANDARD, nonnegative, positive, probability
from .elementary import lbeta, lgamma, log1m, log1p_exp
from .reductions import softmax, total
from .table import F, builtin, elementwise

GROUP = "Draws"
_LARGEST_RATE = 2.0**30


def _draw(name: str, kind: str = "real") -> Callable[[F], F]:
    """Adds a draw of a scalar, made once for each element of its containers."""

    def add(scalar: F) -> F:
        builtin(GROUP, name)(
            lambda ctx, *args: elementwise(ctx, name, partial(scalar, ctx), args, kind)
        )
        return scalar

    return add


def noise(ctx: Context, kind: str = "uniform") -> Node:
    if ctx.mode == "replay":  # The draw is read from the state, and the stage is given no noise.
        return ctx.g.undefined("real")
    return ctx.g.pure("noise", ctx.advance(ctx.slot), kind="real", attr=kind)


def _take_slot(ctx: Context) -> Node:
    """A draw that the twist makes has noise of its own, and leaves the slot to the next."""
    slot, tilting = ctx.slot.value, ctx.g.pure("tilting", kind="bool") if ctx.tilts else False
    ctx.set(ctx.slot, slot + ctx.g.select(tilting, 0, 1))
    return slot


def _quantile(ctx: Context, family: str, *parameters: Node) -> Node:
    """A draw from one of the families that the twist can tilt."""
    if not ctx.tilts:
        return ctx.g.op(f"{family}_quantile", noise(ctx), *parameters)
    kind = "real" if family == "log_gamma" else "int"
    reals = map(ctx.g.real, parameters)
    return ctx.g.statement("draw", _take_slot(ctx), *reals, kind=kind, attr=family)


def _settle(
    ctx: Context, value: Node, density: Callable[[Node], Node], spread: Node | bool = True
) -> Node:
    """Finishes a draw as the context's mode asks. One with no ``spread`` has no density."""
    g = ctx.g
    if ctx.mode == "pathwise":
        return value
    if ctx.mode == "replay":
        held = ctx.replay(ctx.advance(ctx.draws))
        if held.kind != value.kind:
            raise Unsupported("a state that is not the draw itself")
        ctx.set(ctx.log_density, ctx.log_density.value + density(held))
        return held
    held = g.op("hold", value) if value.kind == "real" else value
    ctx.set(ctx.log_density, ctx.log_density.value + g.select(spread, density(held), 0.0))
    return g.select(spread, held, value)


def _shift_scale(
    ctx: Context, mu: Node, sigma: Node, e: Node, standard: Callable[[Graph, Node], Node]
) -> Node:
    ctx.check(ctx.g.finite(mu), sigma >= 0, ctx.g.finite(sigma))
    return _settle(
        ctx, mu + sigma * e, lambda x: densities.shifted(standard, x, mu, sigma), sigma > 0
    )


_QUANTILES: dict[str, Callable[[Graph, Node], Node]] = {
    "logistic": lambda g, u: g.log(u / (1 - u)),
    "cauchy": lambda g, u: g.op("sin", math.pi * (u - 0.5)) / g.op("cos", math.pi * (u - 0.5)),
    "double_exponential": lambda g, u: g.select(u < 0.5, g.log(2 * u), -g.log(2 - 2 * u)),
    "gumbel": lambda g, u: -g.log(-g.log(u)),
}


def _by_quantile(family: str, ctx: Context, mu: Node, sigma: Node) -> Node:
    return _shift_scale(ctx, mu, sigma, _QUANTILES[family](ctx.g, noise(ctx)), STANDARD[family])


for _family in _QUANTILES:
    _draw(f"{_family}_rng")(partial(_by_quantile, _family))


@_draw("normal_rng")
def _normal(ctx: Context, mu: Node, sigma: Node) -> Node:
    return _shift_scale(ctx, mu, sigma, noise(ctx, "normal"), STANDARD["normal"])


_draw("std_normal_rng")(lambda ctx: _normal(ctx, ctx.g.node(0.0), ctx.g.node(1.0)))


@_draw("lognormal_rng")
def _lognormal(ctx: Context, mu: Node, sigma: Node) -> Node:
    g, zero = ctx.g, mu.eq(-math.inf)
    return g.select(zero, 0.0, g.exp(_normal(ctx, g.select(zero, 0.0, mu), sigma)))


def _log_gamma(ctx: Context, shape: Node) -> Node:
    ctx.check(positive(shape))
    return _quantile(ctx, "log_gamma", shape)


@_draw("student_t_rng")
def _student_t(ctx: Context, nu: Node, mu: Node, sigma: Node) -> Node:
    g, z = ctx.g, noise(ctx, "normal")
    e = z * g.exp(0.5 * (g.log(0.5 * nu) - _log_gamma(ctx, 0.5 * nu)))
    return _shift_scale(ctx, mu, sigma, e, partial(densities.standard_t, nu))


@_draw("uniform_rng")
def _uniform(ctx: Context, low: Node, high: Node) -> Node:
    """Its support moves with its parameters, so it is never held, and is given no density."""
    if ctx.mode == "replay":
        raise Unsupported("the density of a uniform draw")
    ctx.check(ctx.g.finite(low), high >= low, ctx.g.finite(high))
    return low + (high - low) * noise(ctx)


def _log_of_gamma(ctx: Context, shape: Node, rate: Node) -> Node:
    g = ctx.g
    ctx.check(nonnegative(shape), rate >= 0, (shape > 0) | (rate > 0))
    limit, edge = shape.eq(0) | ~positive(rate), g.select(rate.eq(0), math.inf, -math.inf)
    a, b = g.select(limit, 1.0, shape), g.select(limit, 1.0, rate)
    drawn = _settle(
        ctx,
        _log_gamma(ctx, a) - g.log(b),
        lambda v: a * (v + g.log(b)) - b * g.exp(v) - lgamma(g, a),
    )
    return g.select(limit, edge, drawn)


_draw("gamma_rng")(lambda ctx, shape, rate: ctx.g.exp(_log_of_gamma(ctx, shape, rate)))
_draw("inv_gamma_rng")(lambda ctx, shape, scale: ctx.g.exp(-_log_of_gamma(ctx, shape, scale)))
_draw("chi_square_rng")(lambda ctx, nu: ctx.g.exp(_log_of_gamma(ctx, 0.5 * nu, ctx.g.node(0.5))))


@_draw("exponential_rng")
def _exponential(ctx: Context, rate: Node) -> Node:
    g = ctx.g
    ctx.check(rate >= 0)
    spread, edge = positive(rate), g.select(rate.eq(0), math.inf, 0.0)
    value = g.select(spread, -log1m(g, noise(ctx)) * g.inv(rate), edge)
    return _settle(
        ctx, value, lambda x: g.select(x >= 0, g.log(rate) - rate * x, -math.inf), spread
    )


@_draw("weibull_rng")
def _weibull(ctx: Context, shape: Node, scale: Node) -> Node:
    g = ctx.g
    ctx.check(positive(shape), scale >= 0)
    spread, edge = positive(scale), g.select(scale.eq(0), 0.0, math.inf)
    value = g.select(spread, scale * g.exp(g.log(-log1m(g, noise(ctx))) * g.inv(shape)), edge)
    return _settle(ctx, value, lambda x: densities.weibull(x, shape, scale), spread)


@_draw("beta_rng")
def _beta(ctx: Context, a: Node, b: Node) -> Node:
    g = ctx.g
    ctx.check(nonnegative(a), nonnegative(b), a + b > 0)
    limit, edge = a.eq(0) | b.eq(0), g.select(a.eq(0), 0.0, 1.0)
    a, b = g.select(limit, 1.0, a), g.select(limit, 1.0, b)
    odds = _log_gamma(ctx, a) - _log_gamma(ctx, b)
    held = _settle(
        ctx, odds, lambda v: -a * log1p_exp(g, -v) - b * log1p_exp(g, v) - lbeta(g, a, b)
    )
    return g.select(limit, edge, g.op("inv_logit", held))


_draw("beta_proportion_rng")(lambda ctx, mu, kappa: _beta(ctx, mu * kappa, (1 - mu) * kappa))


def count(ctx: Context, valid: Node, value: Node, density: Callable[[Node], Node]) -> Node:
    """A dead particle's count is zero, since it may yet bound a loop."""
    ctx.check(valid)
    return _settle(ctx, ctx.g.select(valid, value, 0), density)


@_draw("bernoulli_rng", "int")
def _bernoulli(ctx: Context, p: Node) -> Node:
    value = _quantile(ctx, "bernoulli", p)
    return count(ctx, probability(p), value, lambda k: densities.bernoulli(k, p))


@_draw("binomial_rng", "int")
def _binomial(ctx: Context, n: Node, p: Node) -> Node:
    value = _quantile(ctx, "binomial", n, p)
    return count(
        ctx,
        (n >= 0) & probability(p),
        value,
        lambda k: ctx.g.select(k <= n, densities.binomial(k, n, p), -math.inf),
    )


@_draw("poisson_rng", "int")
def _poisson(ctx: Context, rate: Node) -> Node:
    value = _quantile(ctx, "poisson", rate)
    return count(
        ctx, (rate >= 0) & (rate < _LARGEST_RATE), value, lambda k: densities.poisson(k, rate)
    )


@_draw("neg_binomial_2_rng", "int")
def _neg_binomial_2(ctx: Context, mu: Node, phi: Node) -> Node:
    value = _quantile(ctx, "neg_binomial", mu, phi)
    valid = (mu >= 0) & (mu < _LARGEST_RATE) & (phi >= 0)
    if ctx.mode != "replay":
        valid &= value < 2 * _LARGEST_RATE
    return count(ctx, valid, value, lambda k: densities.neg_binomial(k, mu, phi))


_draw("bernoulli_logit_rng", "int")(lambda ctx, x: _bernoulli(ctx, ctx.g.op("inv_logit", x)))
_draw("poisson_log_rng", "int")(lambda ctx, alpha: _poisson(ctx, ctx.g.exp(alpha)))
_draw("neg_binomial_2_log_rng", "int")(lambda ctx, x, phi: _neg_binomial_2(ctx, ctx.g.exp(x), phi))
_draw("neg_binomial_rng", "int")(
    lambda ctx, a, b: _neg_binomial_2(ctx, densities.mean_of_neg_binomial(ctx, a, b), a)
)
_draw("beta_binomial_rng", "int")(lambda ctx, n, a, b: _binomial(ctx, n, _beta(ctx, a, b)))


@builtin(GROUP, "categorical_rng")
def _categorical(ctx: Context, p: Tensor) -> Node:
    densities.check_simplex(ctx, p)
    u, below = noise(ctx), ctx.cell(0.0)

    def consider(chosen: Node, k: Node) -> Node:
        share, before = p.at(k), below.value
        ctx.set(below, before + share)
        return ctx.g.select((before < u) & (share > 0), k + 1, chosen)

    return _settle(ctx, ctx.fold(0, p.shape[0], 1, consider), lambda k: ctx.g.log(p.at(k - 1)))


builtin(GROUP, "categorical_logit_rng")(lambda ctx, x: _categorical(ctx, softmax(ctx, x)))


@builtin(GROUP, "multinomial_rng")
def _multinomial(ctx: Context, p: Tensor, n: Node) -> Tensor:
    densities.check_simplex(ctx, p)
    left = ctx.cell(n)

    def share(k: Node) -> Node:
        if ctx.mode != "replay" and (p.shape[0] - k).value == 1:
            _take_slot(ctx)
            ctx.check(left.value >= 0)
            return ctx.g.select(left.value >= 0, left.value, 0)
        rest = ctx.total(k, p.shape[0], p.at)
        drawn = _binomial(ctx, left.value, ctx.g.select(rest > 0, p.at(k) / rest, 0.0))
        ctx.set(left, left.value - drawn)
        return drawn

    return build(ctx, p.shape, share, "int")


@builtin(GROUP, "dirichlet_rng")
def _dirichlet(ctx: Context, shapes: Tensor) -> Tensor:
    one = ctx.g.node(1.0)
    ctx.check(total(ctx, shapes) > 0)
    return softmax(ctx, build(ctx, shapes.shape, lambda k: _log_of_gamma(ctx, shapes.at(k), one)))


def multi_normal_cholesky(ctx: Context, mu: Tensor, factor: Tensor) -> Tensor:
    """One component at a time, each given the earlier ones."""
    g, n = ctx.g, check_factor(ctx, "multi_normal_rng", factor, mu)
    x, white = Variable(ctx, [n]), Variable(ctx, [n], name="white")

    def component(i: Node) -> None:
        centre = mu.at(i) + ctx.total(0, i, lambda j: factor.at(i, j) * white.get(j))
        scale, e = factor.at(i, i), noise(ctx, "normal")
        drawn = _shift_scale(ctx, centre, scale, e, STANDARD["normal"])
        if ctx.mode != "pathwise":
            e = g.select(scale > 0, (drawn - centre) * g.inv(scale), e)
        x.set(drawn, i)
        white.set(e, i)

    ctx.each(0, n, component)
    return x.read()
