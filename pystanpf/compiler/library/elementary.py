"""Operators and functions of scalars, applied element by element to containers."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial

from ..context import Context
from ..ir.graph import Graph, Node
from ..ir.operations import OPERATIONS
from ..values import Value
from . import integers
from .domains import DOMAINS
from .table import builtin, check_arity, elementwise

GROUP = "Elementary functions"
OPERATORS = "Operators"
_MOST_FACTORS = 17  # Of a binomial coefficient: choose(34, 17) is already too large for an int.


def log1m(g: Graph, x: Node) -> Node:
    return g.op("log1p", -x)


def log1p_exp(g: Graph, x: Node) -> Node:
    return g.op("log1p_exp", x)


def lgamma(g: Graph, x: Node) -> Node:
    return g.op("lgamma", x)


def lbeta(g: Graph, a: Node, b: Node) -> Node:
    return lgamma(g, a) + lgamma(g, b) - lgamma(g, a + b)


def lchoose(g: Graph, n: Node, k: Node) -> Node:
    return lgamma(g, n + 1) - lgamma(g, k + 1) - lgamma(g, n - k + 1)


def normal_cdf(g: Graph, z: Node) -> Node:
    return 0.5 * g.op("erfc", z * -math.sqrt(0.5))


def fmax(g: Graph, a: Node, b: Node) -> Node:
    return g.select((a > b) | ~b.eq(b), a, b)


def fmin(g: Graph, a: Node, b: Node) -> Node:
    return g.select((a < b) | ~b.eq(b), a, b)


def log_sum_exp(g: Graph, a: Node, b: Node) -> Node:
    high, low = g.select(a > b, a, b), g.select(a > b, b, a)
    return g.select(low.eq(-math.inf) | high.eq(math.inf), high, high + log1p_exp(g, low - high))


def log1m_exp(g: Graph, x: Node) -> Node:
    return g.select(x > -math.log(2), g.log(-g.op("expm1", x)), log1m(g, g.exp(x)))


def _multiply_log(g: Graph, a: Node, b: Node) -> Node:
    return g.select(a.eq(0) & b.eq(0), 0.0, a * g.log(b))


def _tgamma(g: Graph, x: Node) -> Node:
    sign = g.select((x < 0) & (g.op("sin", math.pi * x) < 0), -1.0, 1.0)
    value = sign * g.exp(lgamma(g, x))
    # At a whole number the result is whole, and a model may rely on that.
    return value + g.select(x.eq(g.op("floor", x)), g.op("round", value) - g.op("hold", value), 0.0)


def _owens_t(g: Graph, h: Node, a: Node) -> Node:
    z = g.select(h > 0, -h, h)
    return 0.5 * (normal_cdf(g, z) - g.exp(g.op("log_skew_normal_cdf", z, a)))


# Functions that are written in terms of the graph's operations, and so need no derivative.
COMPOSITES: dict[str, Callable[..., Node]] = {
    "square": lambda g, x: x * x,
    "inv_square": lambda g, x: g.inv(x * x),
    "inv_sqrt": lambda g, x: g.inv(g.sqrt(x)),
    "log1m": log1m,
    "log1m_exp": log1m_exp,
    "log_diff_exp": lambda g, a, b: a + log1m_exp(g, b - a),
    "logit": lambda g, p: g.log(p / (1 - p)),
    "log_inv_logit": lambda g, x: -log1p_exp(g, -x),
    "log1m_inv_logit": lambda g, x: -log1p_exp(g, x),
    "inv_cloglog": lambda g, x: -g.op("expm1", -g.exp(x)),
    "tan": lambda g, x: g.op("sin", x) / g.op("cos", x),
    "sinh": lambda g, x: 0.5 * (g.op("expm1", x) - g.op("expm1", -x)),
    "cosh": lambda g, x: 0.5 * (g.exp(x) + g.exp(-x)),
    "Phi": normal_cdf,
    "Phi_approx": lambda g, x: g.op("inv_logit", 0.07056 * x * x * x + 1.5976 * x),
    "fmax": fmax,
    "fmin": fmin,
    "fdim": lambda g, a, b: g.select(a <= b, 0.0, a - b),
    "fma": lambda g, a, b, c: a * b + c,
    "lmultiply": _multiply_log,
    "lbeta": lbeta,
    "lchoose": lambda g, n, k: g.select(k.eq(0) & n.eq(-1), 0.0, lchoose(g, n, k)),
    "beta": lambda g, a, b: g.exp(lbeta(g, a, b)),
    "tgamma": _tgamma,
    "trigamma": lambda g, x: g.op("trigamma", x),
    "gamma_p": lambda g, a, x: g.exp(g.op("log_gamma_tail", a, x, -1)),
    "gamma_q": lambda g, a, x: g.exp(g.op("log_gamma_tail", a, x, 1)),
    "inc_beta": lambda g, a, b, x: g.exp(g.op("log_inc_beta", a, b, x, 1 - x)),
    "log_rising_factorial": lambda g, x, n: lgamma(g, x + n) - lgamma(g, x),
    "log_falling_factorial": lambda g, x, n: lgamma(g, x + 1) - lgamma(g, x - n + 1),
    "log_inv_logit_diff": lambda g, a, b: log1m_exp(g, b - a) - log1p_exp(g, -a) - log1p_exp(g, b),
    "binary_log_loss": lambda g, k, p: -g.select(k.eq(0), log1m(g, p), g.log(p)),
    "std_normal_qf": lambda g, p: g.op("inv_Phi", p),
    "inv_erfc": lambda g, x: -math.sqrt(0.5) * g.op("inv_Phi", 0.5 * x),
    "owens_t": _owens_t,
    "lambert_w0": lambda g, x: g.op("lambert_w", x, 0),
    "lambert_wm1": lambda g, x: g.op("lambert_w", x, -1),
    "ldexp": lambda g, x, n: x * g.op("exp2", n),
    "step": lambda g, x: g.select(x < 0, 0.0, 1.0),
}

_CONSTANTS = {
    "pi": math.pi,
    "e": math.e,
    "sqrt2": math.sqrt(2),
    "not_a_number": math.nan,
    "positive_infinity": math.inf,
    "negative_infinity": -math.inf,
    "machine_precision": sys.float_info.epsilon,
}

_TESTS: dict[str, Callable[..., Node]] = {
    "Less__": lambda a, b: a < b,
    "Leq__": lambda a, b: a <= b,
    "Greater__": lambda a, b: a > b,
    "Geq__": lambda a, b: a >= b,
    "Equals__": lambda a, b: a.eq(b),
    "NEquals__": lambda a, b: ~a.eq(b),
    "PNot__": lambda a: a.eq(0),
    "is_nan": lambda a: ~a.eq(a),
    "is_inf": lambda a: a.eq(math.inf) | a.eq(-math.inf),
    "int_step": lambda a: a > 0,
}


def _checked(ctx: Context, name: str, *args: Node) -> tuple[Node, ...]:
    if name in DOMAINS:
        ctx.check(DOMAINS[name](*args))
    return args


def _real_function(name: str, scalar: Callable[..., Node], ctx: Context, *args: Value) -> Value:
    check_arity(name, scalar, len(args) + 1)

    def one(*given: Node) -> Node:
        return scalar(ctx.g, *_checked(ctx, name, *map(ctx.g.real, given)))

    return elementwise(ctx, name, one, args)


def _operation(op: str, ctx: Context, *args: Value) -> Value:
    whole = OPERATIONS[op].takes == "number" and all(a.kind == "int" for a in args)

    def one(*given: Node) -> Node:
        return integers.arithmetic(ctx, op, *_checked(ctx, op, *given))

    return elementwise(ctx, op, one, args, "int" if whole else "real")


for _name, _row in OPERATIONS.items():
    if _row.stan:
        builtin(GROUP, _name)(partial(_operation, _name))
for _name, _scalar in COMPOSITES.items():
    builtin(GROUP, _name)(partial(_real_function, _name, _scalar))
for _name, _value in _CONSTANTS.items():
    builtin(GROUP, _name)(partial(lambda value, ctx: ctx.g.node(value), _value))
for _name, _test in _TESTS.items():
    builtin(OPERATORS if _name.endswith("__") else GROUP, _name)(
        partial(lambda test, ctx, *args: test(*args), _test)
    )
for _op, _names in {
    "add": ("Plus__", "add"),
    "sub": ("Minus__", "subtract"),
    "neg": ("PMinus__", "minus"),
    "mul": ("EltTimes__", "elt_multiply"),
    "pow": ("Pow__", "EltPow__"),
}.items():
    builtin(OPERATORS, *_names)(partial(_operation, _op))
builtin(OPERATORS, "PPlus__")(lambda ctx, x: x)
builtin(OPERATORS, "IntDivide__")(integers.quotient)
builtin(OPERATORS, "Modulo__")(integers.remainder)


@builtin(OPERATORS, "EltDivide__", "elt_divide")
def divide(ctx: Context, a: Value, b: Value) -> Value:
    if isinstance(a, Node) and isinstance(b, Node) and a.kind == b.kind == "int":
        return integers.quotient(ctx, a, b)
    return _operation("div", ctx, a, b)


@builtin(GROUP, "abs")
def _abs(ctx: Context, x: Value) -> Value:
    if x.kind == "real":
        return _operation("fabs", ctx, x)

    def scalar(n: Node) -> Node:
        return ctx.g.select(n < 0, integers.arithmetic(ctx, "neg", n), n)

    return elementwise(ctx, "abs", scalar, [x], "int")


@builtin(GROUP, "choose")
def _choose(ctx: Context, n: Value, k: Value) -> Value:
    def scalar(n: Node, k: Node) -> Node:
        g = ctx.g
        fewer = g.select(k < n - k, k, n - k)
        factors = g.select(fewer < _MOST_FACTORS, fewer, _MOST_FACTORS)
        first = g.select(k > n, 0.0, 1.0)
        value = ctx.fold(0, factors, first, lambda so_far, j: so_far * (n - j) / (j + 1))
        return integers.from_real(ctx, (n >= 0) & (k >= 0), value, "choose({}, {})", n, k)

    return elementwise(ctx, "choose", scalar, [n, k], "int")


def _factorial(name: str, sign: int, ctx: Context, x: Value, n: Value) -> Value:
    def scalar(x: Node, n: Node) -> Node:
        ctx.check(valid := (n >= 0) & x.eq(x))
        value = ctx.fold(0, n, 1.0, lambda so_far, k: so_far * (x + sign * k))
        if x.kind == "real":
            return value
        return integers.from_real(ctx, valid, value, name + "({}, {})", x, n)

    return elementwise(ctx, name, scalar, [x, n], x.kind)


for _name, _sign in ("rising_factorial", 1), ("falling_factorial", -1):
    builtin(GROUP, _name)(partial(_factorial, _name, _sign))


@builtin(GROUP, "lmgamma")
def lmgamma(ctx: Context, size: Node, x: Node) -> Node:
    terms = ctx.total(0, size, lambda k: lgamma(ctx.g, x - 0.5 * k))
    return 0.25 * math.log(math.pi) * size * (size - 1) + terms


@builtin(GROUP, "to_int")
def _to_int(ctx: Context, x: Value) -> Value:
    def scalar(value: Node) -> Node:
        return integers.from_real(ctx, ctx.g.finite(value), value, "to_int({})", value)

    return elementwise(ctx, "to_int", scalar, [x], "int")
