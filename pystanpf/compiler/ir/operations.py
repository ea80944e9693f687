"""The pure operations of the graph: for each, its C++, its value and its derivatives.

A row with ``stan=True`` is also a Stan function of that name, applied element by element.
"""

# ruff: noqa: E501

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


@dataclass(frozen=True)
class Operation:
    """One row.

    Attributes:
        cpp: The C++, for doubles and Packs alike, with the operands as ``{0}``, ``{1}``, ...
        fold: The value, where the operands are constants.
        partials: Maps the graph, the result and the operands to one derivative for each operand,
            None for zero. Without it the operation is locally constant.
        takes: ``"real"`` makes every operand real; ``"number"`` does if any is.
        gives: The result's kind, if it is not the last operand's.
        costly: Worth storing rather than computing again.
        header: The file in stan/special/ that a kernel must include for it.
    """

    cpp: str
    fold: Callable[..., Any] | None = None
    partials: Callable[..., tuple[Any, ...]] | None = None
    takes: str = "real"
    gives: str | None = None
    costly: bool = False
    stan: bool = False
    header: str = ""


def _arithmetic(cpp: str, fold: Callable[..., Any], partials: Callable[..., Any]) -> Operation:
    return Operation(cpp, fold, partials, "number")


def _test(cpp: str, fold: Callable[..., Any], takes: str = "number") -> Operation:
    return Operation(cpp, fold, None, takes, "bool")


def _call(
    name: str, fold: Any = None, partials: Any = None, *, arity: int = 1, stan: bool = True
) -> Operation:
    operands = ", ".join(f"{{{k}}}" for k in range(arity))
    return Operation(f"{name}({operands})", fold, partials, costly=True, stan=stan)


def _special(header: str, name: str, arity: int, partials: Any = None) -> dict[str, Operation]:
    row = _call(name, None, partials or _no_derivative, arity=arity, stan=False)
    return {name: replace(row, header=header)}


def _no_derivative(g: Any, y: Any, *operands: Any) -> tuple[Any, ...]:
    return tuple(g.op("unknown", x, attr=f"the derivative of {y.op}") for x in operands)


def _over(g: Any, x: Any) -> Any:
    """1 / x, for a slope that is infinite at a finite value. It is zero there: see ``singular``."""
    return g.select(x.eq(0), 0.0, g.inv(x))


def _pow_partials(g: Any, y: Any, a: Any, b: Any) -> tuple[Any, ...]:
    at_zero = g.select(b.eq(1), 1.0, 0.0)
    return g.select(a.eq(0), at_zero, b * y / a), g.select(y.eq(0) | a.eq(0), 0.0, y * g.log(a))


def _atan2_partials(g: Any, y: Any, a: Any, b: Any) -> tuple[Any, ...]:
    scale = _over(g, a * a + b * b)
    return b * scale, -a * scale


def _times_log(g: Any, k: Any, x: Any) -> Any:
    return g.select(k.eq(0), 0.0, k * g.log(x))


def _gamma_tail_partials(g: Any, y: Any, a: Any, x: Any, side: Any) -> tuple[Any, ...]:
    hazard = g.exp(_times_log(g, a - 1, x) - x - g.op("lgamma", a) - y)
    hazard = g.select(g.finite(hazard), hazard, 0.0)
    return g.op("log_gamma_tail_slope", a, x, side), -side * hazard, None


def _inc_beta_partials(g: Any, y: Any, a: Any, b: Any, x: Any, rest: Any) -> tuple[Any, ...]:
    norm = g.op("lgamma", a) + g.op("lgamma", b) - g.op("lgamma", a + b)
    hazard = g.exp(_times_log(g, a - 1, x) + _times_log(g, b - 1, rest) - norm - y)
    hazard = g.select(g.finite(hazard), hazard, 0.0)
    return *(g.op("log_inc_beta_slope", a, b, x, rest, first) for first in (1, 0)), hazard, None


def _skew_normal_partials(g: Any, y: Any, z: Any, shape: Any) -> tuple[Any, ...]:
    wide = 1 + shape * shape
    by_z = math.sqrt(2 / math.pi) * g.exp(g.op("log_Phi", shape * z) - 0.5 * z * z - y)
    return by_z, -g.exp(-0.5 * z * z * wide - y) / (math.pi * wide)


def _quotient(a: int, b: int) -> int:
    return int(a / b) if b else 0


# fmt: off
OPERATIONS: dict[str, Operation] = {
    "add": _arithmetic("{0} + {1}", operator.add, lambda g, y, a, b: (1, 1)),
    "sub": _arithmetic("{0} - {1}", operator.sub, lambda g, y, a, b: (1, -1)),
    "mul": _arithmetic("{0} * {1}", operator.mul, lambda g, y, a, b: (b, a)),
    "neg": _arithmetic("-{0}", operator.neg, lambda g, y, a: (-1,)),
    "div": Operation("{0} / {1}", operator.truediv, lambda g, y, a, b: (g.inv(b), -y * g.inv(b)), costly=True),
    "inv": Operation("1.0 / {0}", lambda a: 1 / a, lambda g, y, a: (-(y * y),), costly=True, stan=True),
    "fabs": Operation("fabs({0})", abs, lambda g, y, a: (g.select(a < 0, -1.0, g.select(a > 0, 1.0, 0.0)),)),

    "sqrt": _call("sqrt", math.sqrt, lambda g, y, a: (0.5 * _over(g, y),)),
    "cbrt": _call("cbrt", math.cbrt, lambda g, y, a: (_over(g, 3 * y * y),)),
    "exp": _call("exp", math.exp, lambda g, y, a: (y,)),
    "expm1": _call("expm1", math.expm1, lambda g, y, a: (y + 1,)),
    "log": _call("log", math.log, lambda g, y, a: (g.inv(a),)),
    "exp2": _call("exp2", math.exp2, lambda g, y, a: (math.log(2) * y,)),
    "log2": _call("log2", math.log2, lambda g, y, a: (g.inv(math.log(2) * a),)),
    "log10": _call("log10", math.log10, lambda g, y, a: (g.inv(math.log(10) * a),)),
    "log1p": _call("log1p", math.log1p, lambda g, y, a: (g.inv(1 + a),)),
    "log1p_exp": _call("log1p_exp", None, lambda g, y, a: (g.op("inv_logit", a),)),
    "inv_logit": _call("inv_logit", None, lambda g, y, a: (y * (1 - y),)),
    "pow": _call("pow", math.pow, _pow_partials, arity=2),
    "sin": _call("sin", math.sin, lambda g, y, a: (g.op("cos", a),)),
    "cos": _call("cos", math.cos, lambda g, y, a: (-g.op("sin", a),)),
    "tanh": _call("tanh", math.tanh, lambda g, y, a: (1 - y * y,)),
    "asin": _call("asin", math.asin, lambda g, y, a: (_over(g, g.sqrt(1 - a * a)),)),
    "acos": _call("acos", math.acos, lambda g, y, a: (-_over(g, g.sqrt(1 - a * a)),)),
    "atan": _call("atan", math.atan, lambda g, y, a: (g.inv(1 + a * a),)),
    "asinh": _call("asinh", math.asinh, lambda g, y, a: (g.inv(g.sqrt(a * a + 1)),)),
    "acosh": _call("acosh", math.acosh, lambda g, y, a: (_over(g, g.sqrt(a * a - 1)),)),
    "atanh": _call("atanh", math.atanh, lambda g, y, a: (g.inv(1 - a * a),)),
    "atan2": _call("atan2", math.atan2, _atan2_partials, arity=2),
    "hypot": _call("hypot", math.hypot, lambda g, y, a, b: (a * _over(g, y), b * _over(g, y)), arity=2),
    "fmod": _call("fmod", math.fmod, lambda g, y, a, b: (1, -g.op("trunc", a / b)), arity=2),
    "erf": _call("erf", math.erf, lambda g, y, a: (_TWO_OVER_ROOT_PI * g.exp(-a * a),)),
    "erfc": _call("erfc", math.erfc, lambda g, y, a: (-_TWO_OVER_ROOT_PI * g.exp(-a * a),)),
    "inv_Phi": _call("inv_Phi", None, lambda g, y, a: (math.sqrt(2 * math.pi) * g.exp(0.5 * y * y),)),
    "lgamma": _call("log_gamma", math.lgamma, lambda g, y, a: (g.op("digamma", a),)),
    "digamma": _call("digamma", None, lambda g, y, a: (g.op("trigamma", a),)),
    "floor": _call("floor", math.floor),
    "ceil": _call("ceil", math.ceil),
    "trunc": _call("trunc", math.trunc),
    "round": _call("round"),

    **_special("normal", "log_Phi", 1, lambda g, y, z: (g.exp(-0.5 * z * z - y) / math.sqrt(2 * math.pi),)),
    **_special("normal", "log_skew_normal_cdf", 2, _skew_normal_partials),
    **_special("incomplete", "log_gamma_tail", 3, _gamma_tail_partials),
    **_special("incomplete", "log_gamma_tail_slope", 3),
    **_special("incomplete", "log_inc_beta", 4, _inc_beta_partials),
    **_special("incomplete", "log_inc_beta_slope", 5),
    **_special("rare", "trigamma", 1, lambda g, y, a: (g.op("trigamma_slope", a),)),
    **_special("rare", "trigamma_slope", 1),
    **_special("rare", "log_scaled_bessel", 1, lambda g, y, a: (g.op("log_scaled_bessel_slope", a),)),
    **_special("rare", "log_scaled_bessel_slope", 1),
    **_special("rare", "lambert_w", 2, lambda g, y, x, branch: (g.exp(-y) * _over(g, 1 + y), None)),

    "lt": _test("{0} < {1}", operator.lt),
    "le": _test("{0} <= {1}", operator.le),
    "eq": _test("{0} == {1}", operator.eq),
    "finite": _test("is_finite({0})", math.isfinite, "real"),
    "and": _test("{0} && {1}", operator.and_, "bool"),
    "or": _test("{0} || {1}", operator.or_, "bool"),
    "not": _test("!{0}", operator.not_, "bool"),

    "real": Operation("as_real({0})", float, takes="int", gives="real"),
    "whole": Operation("whole({0})", int, gives="int"),
    "unrounded": Operation("{0}", gives="int"),  # A fraction, in a whole number's place.
    "quotient": Operation("quotient({0}, {1})", _quotient, takes="int"),

    # The operand's value, with no derivative.
    "hold": Operation("{0}", float),
    # A Gaussian log-density, marked so that the guides can tell it from other terms.
    "gaussian": Operation("{0}", float, lambda g, y, a: (1,)),
    # The second operand, or zero wherever the first is zero.
    "gate": Operation("gate({0}, {1})"),
    # A value that cannot be computed; `attr` says what. An error if anything needs it.
    "unknown": Operation(""),

    "bernoulli_quantile": Operation("bernoulli_quantile({0}, {1})", gives="int"),
    "poisson_quantile": Operation("poisson_quantile({0}, {1})", gives="int", costly=True),
    "binomial_quantile": Operation("binomial_quantile({0}, {1}, {2})", gives="int", costly=True),
    "neg_binomial_quantile": Operation("neg_binomial_quantile({0}, {1}, {2})", gives="int", costly=True),
    "hypergeometric_quantile": Operation("hypergeometric_quantile({0}, {1}, {2}, {3})", gives="int", costly=True),
    "log_gamma_quantile": _call(
        "log_gamma_quantile", None, lambda g, y, u, a: (None, g.op("log_gamma_quantile_slope", y, a)),
        arity=2, stan=False,
    ),
    "log_gamma_quantile_slope": _call("log_gamma_quantile_slope", None, _no_derivative, arity=2, stan=False),
}
# fmt: on
