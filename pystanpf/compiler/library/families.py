"""The univariate families, one row each.

A row's tail gives the family's ``_cdf``, ``_lcdf`` and ``_lccdf``. Its density and its draw are
written with simpler families where they can be. The basic ones have theirs in ``densities`` and
``draws``, with their limits. A draw has a twin in stan/autodiff/derived_families.hpp.
"""

# ruff: noqa: E501

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..context import Context
from ..ir.graph import Node, Operand
from ..values import Value
from . import densities, draws, tails
from .densities import nonnegative, positive, probability, within
from .elementary import lchoose, log1m, log1p_exp
from .table import apply, builtin, elementwise, summed
from .tails import LOWER, UPPER, clipped

GROUP = "Distribution functions"

_DOMAINS: dict[str, Callable[[Node], Node]] = {
    "real": lambda x: x.graph.finite(x),
    "positive": positive,
    "nonnegative": nonnegative,
    "above_zero": lambda x: x > 0,  # These three take infinity too.
    "from_zero": lambda x: x >= 0,
    "number": lambda x: x.eq(x),
    "probability": probability,
    "fraction": lambda x: (x > 0) & (x < 1),
}
# The ends of each support, and whether Stan rejects a point beyond them.
_SUPPORTS = {
    "real": (-math.inf, math.inf, True),
    "positive": (0, math.inf, True),
    "unit": (0, 1, True),
    "count": (-1, math.inf, False),
    "integer": (-math.inf, math.inf, False),
}
_NOT_IN_STAN = {"loglogistic_lcdf", "loglogistic_lccdf", "beta_proportion_cdf"}


class Scope:
    """What a row is written in: ``s.log(x)`` is Stan's ``log``, and so on for its other functions."""

    def __init__(self, ctx: Context, side: int = LOWER) -> None:
        self.ctx, self.g, self.side = ctx, ctx.g, side

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *args: apply(self.ctx, name, [self.g.real(a) for a in args])

    def given(self, condition: Node, value: Node) -> Node:
        self.ctx.check(condition)
        return value


@dataclass(frozen=True)
class Family:
    """The functions take a `Scope`, the point unless they draw it, and the parameters."""

    support: str
    domains: str  # Of the parameters, in order.
    tail: Callable[..., Node] | None = None
    density: Callable[..., Node] | None = None
    draw: Callable[..., Node] | None = None


def _located(standard: Callable[[int, Node], Node], scale: str = "positive") -> Family:
    return Family(
        "real", f"real {scale}", lambda s, y, mu, sigma: standard(s.side, (y - mu) / sigma)
    )


def _share(s: Scope, below: Node, above: Node) -> Node:
    """A uniform distribution's tail, from its lengths on each side of the point."""
    part = below if s.side == LOWER else above
    return clipped(s.side, below <= 0, above <= 0, s.g.log(part / (below + above)))


def _pareto_tail(s: Scope, shape: Node, excess: Node) -> Node:
    inside = tails.exponential(s.side, s.log(shape * s.g.op("log1p", excess)))
    return clipped(s.side, excess <= 0, s.g.node(False), inside)


def _neg_binomial_tail(s: Scope, k: Node, shape: Node, against: Node, odds: Operand) -> Node:
    return tails.beta(
        s.side, against / (against + odds), s.g.node(odds) / (against + odds), shape, k + 1
    )


def _skew_normal(s: Scope, xi: Node, omega: Node, alpha: Node) -> Node:
    narrow = omega * s.inv_sqrt(1 + alpha * alpha)
    return s.normal_rng(xi + narrow * alpha * s.abs(s.std_normal_rng()), narrow)


def _hypergeometric(s: Scope, k: Node, n: Node, a: Node, b: Node) -> Node:
    s.ctx.check(n <= a + b, k >= 0, k <= a, n - k >= 0, n - k <= b)
    return lchoose(s.g, a, k) + lchoose(s.g, b, n - k) - lchoose(s.g, a + b, n)


def _draw_hypergeometric(s: Scope, n: Node, a: Node, b: Node) -> Node:
    value = s.g.op("hypergeometric_quantile", draws.noise(s.ctx), n, a, b)
    return draws.count(s.ctx, n <= a + b, value, lambda k: _hypergeometric(s, k, n, a, b))


def _discrete_range(s: Scope, k: Node, low: Node, high: Node) -> Node:
    return within((k >= low) & (k <= high), s.given(low <= high, -s.log(high - low + 1)))


def _draw_discrete_range(s: Scope, low: Node, high: Node) -> Node:
    value = low + s.g.op("whole", draws.noise(s.ctx) * (high - low + 1))
    return draws.count(s.ctx, low <= high, value, lambda k: _discrete_range(s, k, low, high))


# fmt: off
FAMILIES: dict[str, Family] = {
    "normal": _located(tails.normal, "above_zero"),
    "logistic": _located(tails.logistic),
    "cauchy": _located(tails.cauchy),
    "double_exponential": _located(tails.double_exponential),
    "gumbel": _located(lambda side, z: tails.exponential(-side, -z), "above_zero"),
    "std_normal": Family("real", "", lambda s, y: tails.normal(s.side, y)),
    "student_t": Family("real", "positive real positive", lambda s, y, nu, mu, sigma: tails.student_t(s.side, (y - mu) / sigma, nu)),
    "uniform": Family("real", "real real", lambda s, y, low, high: s.given(high > low, _share(s, y - low, high - y))),
    "lognormal": Family("positive", "real positive", lambda s, y, mu, sigma: tails.normal(s.side, (s.log(y) - mu) / sigma)),
    "exponential": Family("positive", "positive", lambda s, y, rate: tails.exponential(s.side, s.log(rate * y))),
    "weibull": Family("positive", "positive positive", lambda s, y, shape, scale: tails.exponential(s.side, shape * s.log(y / scale))),
    "gamma": Family("positive", "positive positive", lambda s, y, shape, rate: tails.gamma(s.side, rate * y, shape)),
    "inv_gamma": Family("positive", "positive positive", lambda s, y, shape, scale: tails.gamma(-s.side, scale / y, shape)),
    "beta": Family("unit", "positive positive", lambda s, y, a, b: tails.beta(s.side, y, 1 - y, a, b)),

    "bernoulli": Family("count", "probability", lambda s, k, p: clipped(s.side, k < 0, k > 0, s.log(p) if s.side == UPPER else log1m(s.g, p))),
    "binomial": Family("count", "nonnegative probability", lambda s, k, n, p: clipped(s.side, k < 0, k >= n, tails.beta(-s.side, p, 1 - p, k + 1, n - k))),
    "beta_binomial": Family("count", "nonnegative positive positive", lambda s, *args: tails.beta_binomial(s.ctx, s.side, *args)),
    "poisson": Family("count", "from_zero", lambda s, k, rate: clipped(s.side, ~s.g.finite(rate), s.g.node(False), tails.gamma(-s.side, rate, k + 1))),
    "neg_binomial": Family("count", "positive positive", lambda s, k, shape, rate: _neg_binomial_tail(s, k, shape, rate, 1.0)),
    "neg_binomial_2": Family("count", "positive positive", lambda s, k, mu, phi: _neg_binomial_tail(s, k, phi, phi, mu)),

    "chi_square": Family(
        "positive", "positive",
        lambda s, y, nu: tails.gamma(s.side, 0.5 * y, 0.5 * nu),
    ),
    "beta_proportion": Family(
        "unit", "fraction positive",
        lambda s, y, mu, kappa: tails.beta(s.side, y, 1 - y, mu * kappa, (1 - mu) * kappa),
        lambda s, y, mu, kappa: s.beta_lpdf(y, mu * kappa, (1 - mu) * kappa),
    ),
    "inv_chi_square": Family(
        "positive", "positive",
        lambda s, y, nu: tails.gamma(-s.side, 0.5 * s.inv(y), 0.5 * nu),
        lambda s, y, nu: s.inv_gamma_lpdf(y, 0.5 * nu, 0.5),
        lambda s, nu: s.inv_gamma_rng(0.5 * nu, 0.5),
    ),
    "scaled_inv_chi_square": Family(
        "positive", "positive positive",
        lambda s, y, nu, scale: tails.gamma(-s.side, 0.5 * nu * scale * scale / y, 0.5 * nu),
        lambda s, y, nu, scale: s.inv_gamma_lpdf(y, 0.5 * nu, 0.5 * nu * scale * scale),
        lambda s, nu, scale: s.inv_gamma_rng(0.5 * nu, 0.5 * nu * scale * scale),
    ),
    "frechet": Family(
        "positive", "positive positive",
        lambda s, y, shape, scale: s.given(y > 0, tails.exponential(-s.side, shape * s.log(scale / y))),
        lambda s, y, shape, scale: s.given(y > 0, densities.weibull(s.inv(y), shape, s.inv(scale)) - 2 * s.log(y)),
        lambda s, shape, scale: s.inv(s.weibull_rng(shape, s.inv(scale))),
    ),
    "rayleigh": Family(
        "positive", "above_zero",
        lambda s, y, sigma: tails.exponential(s.side, 2 * s.log(y / sigma) - math.log(2)),
        lambda s, y, sigma: s.given(y > 0, densities.weibull(y, s.g.node(2.0), math.sqrt(2) * sigma)),
        lambda s, sigma: s.given(positive(sigma), s.weibull_rng(2, math.sqrt(2) * sigma)),
    ),
    "loglogistic": Family(
        "positive", "positive positive",
        lambda s, y, scale, shape: tails.logistic(s.side, shape * s.log(y / scale)),
        lambda s, y, scale, shape: s.given(positive(y), s.log(shape / y) + shape * s.log(y / scale) - 2 * log1p_exp(s.g, shape * s.log(y / scale))),
        lambda s, scale, shape: s.exp(s.logistic_rng(s.log(scale), s.inv(shape))),
    ),
    "pareto": Family(
        "positive", "positive positive",
        lambda s, y, least, shape: _pareto_tail(s, shape, (y - least) / least),
        lambda s, y, least, shape: within(y >= least, s.log(shape / y) - shape * s.log(y / least)),
        lambda s, least, shape: least * s.exp(s.exponential_rng(shape)),
    ),
    "pareto_type_2": Family(
        "real", "number positive positive",
        lambda s, y, mu, scale, shape: s.given((y >= mu) & s.g.finite(mu), _pareto_tail(s, shape, (y - mu) / scale)),
        lambda s, y, mu, scale, shape: s.given(y >= mu, s.log(shape / scale) - (shape + 1) * s.log1p((y - mu) / scale)),
        lambda s, mu, scale, shape: s.given(s.g.finite(mu), mu + scale * s.expm1(s.exponential_rng(shape))),
    ),
    "exp_mod_normal": Family(
        "real", "real positive positive",
        lambda s, y, mu, sigma, rate: tails.exp_mod_normal(s.side, (y - mu) / sigma, rate * sigma),
        lambda s, y, mu, sigma, rate: s.log(rate) + tails.delayed_normal((y - mu) / sigma, rate * sigma),
        lambda s, mu, sigma, rate: s.normal_rng(mu, sigma) + s.exponential_rng(rate),
    ),
    "skew_normal": Family(
        "real", "real above_zero real",
        lambda s, y, xi, omega, alpha: tails.skew_normal(s.side, (y - xi) / omega, alpha),
        lambda s, y, xi, omega, alpha: densities.shifted(densities.STANDARD["normal"], y, xi, omega) + math.log(2) + tails.normal(LOWER, alpha * (y - xi) / omega),
        _skew_normal,
    ),
    "skew_double_exponential": Family(
        "real", "real positive probability",
        lambda s, y, mu, sigma, tau: tails.skew_double_exponential(s.side, (y - mu) / sigma, tau),
        lambda s, y, mu, sigma, tau: s.log(2 * tau * (1 - tau) / sigma) - 2 * s.g.select(y < mu, tau - 1, tau) * (y - mu) / sigma,
        lambda s, mu, sigma, tau: s.given(_DOMAINS["fraction"](tau), mu + s.exponential_rng(2 * tau / sigma) - s.exponential_rng(2 * (1 - tau) / sigma)),
    ),
    "von_mises": Family(
        "real", "real nonnegative",
        density=lambda s, y, mu, kappa: s.given(s.g.finite(y), kappa * (s.cos(y - mu) - 1) - math.log(2 * math.pi) - s.g.op("log_scaled_bessel", kappa)),
    ),
    "discrete_range": Family(
        "integer", "real real",
        lambda s, k, low, high: s.given(low <= high, _share(s, k - low + 1, high - k)),
        _discrete_range,
        _draw_discrete_range,
    ),
    "hypergeometric": Family("count", "nonnegative nonnegative nonnegative", None, _hypergeometric, _draw_hypergeometric),
}
# fmt: on


def _checked(ctx: Context, family: Family, parameters: tuple[Node, ...]) -> list[Node]:
    pairs = zip(family.domains.split(), parameters, strict=True)
    ctx.check(*(_DOMAINS[domain](x) for domain, x in pairs))
    return list(parameters)


def _tail(family: Family, side: int, ctx: Context, y: Node, *parameters: Node) -> Node:
    assert family.tail
    low, high, strict = _SUPPORTS[family.support]
    if strict:
        y = ctx.g.real(y)
        ctx.check(y >= low, y <= high)
    inside = family.tail(Scope(ctx, side), y, *_checked(ctx, family, parameters))
    return clipped(side, y <= low, y >= high, inside)


def _add(stem: str, family: Family) -> None:
    whole = not _SUPPORTS[family.support][2]

    def tail(name: str, side: int, ctx: Context, *args: Value) -> Node:
        total = summed(ctx, name, partial(_tail, family, side, ctx), args)
        return ctx.g.exp(total) if name.endswith("_cdf") else total

    def density(ctx: Context, y: Node, *parameters: Node) -> Node:
        assert family.density
        ctx.check(y.eq(y))
        return family.density(Scope(ctx), y, *_checked(ctx, family, parameters))

    def draw(ctx: Context, *args: Value) -> Value:
        def one(*parameters: Node) -> Node:
            assert family.draw
            return family.draw(Scope(ctx), *_checked(ctx, family, parameters))

        return elementwise(ctx, f"{stem}_rng", one, args, "int" if whole else "real")

    for form, side in {"cdf": LOWER, "lcdf": LOWER, "lccdf": UPPER}.items():
        if family.tail and (name := f"{stem}_{form}") not in _NOT_IN_STAN:
            builtin(GROUP, name)(partial(tail, name, side))
    if family.density:
        densities.density(f"{stem}_{'lpmf' if whole else 'lpdf'}")(density)
    if family.draw:
        builtin(draws.GROUP, f"{stem}_rng")(draw)


for _stem, _family in FAMILIES.items():
    _add(_stem, _family)
