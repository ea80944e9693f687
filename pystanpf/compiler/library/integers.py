"""The user's integer arithmetic, which stops the run where a result does not fit in Stan's ``int``.

The graph's own integers are wider, so a result is exact when it is checked. These are the twins of
stan/autodiff/integers.hpp.
"""

from __future__ import annotations

from ..context import Context
from ..ir.graph import Node

_LEAST, _MOST = -(2**31), 2**31 - 1
_FORMS = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "neg": "-({})"}


def _require(ctx: Context, good: Node, message: str, *values: Node) -> None:
    """A check that all particles share would otherwise ignore an earlier ``reject``."""
    ctx.require(good | ~ctx.valid.value, message, *values)


def _require_fit(ctx: Context, fits: Node, form: str, *operands: Node) -> None:
    """``form`` shows the expression, with ``{}`` for each operand."""
    message = (
        f"integer overflow: {form} does not fit in an int, which ends at {_MOST}. "
        "Compute it in reals, as in 1.0 * a * b."
    )
    _require(ctx, fits, message, *operands)


def arithmetic(ctx: Context, op: str, *operands: Node) -> Node:
    """An operation of the graph's. It is checked if its result is an integer."""
    value = ctx.g.op(op, *operands)
    if value.kind != "int":
        return value
    low, high = _range_of(op, [_range(x) for x in operands])
    fits = ((value >= _LEAST) | (low >= _LEAST)) & ((value <= _MOST) | (high <= _MOST))
    _require_fit(ctx, fits, _FORMS[op], *operands)
    return ctx.g.node(0) if fits.value is False else value


def quotient(ctx: Context, a: Node, b: Node) -> Node:
    _require(ctx, ~b.eq(0), "integer division by zero: {} %/% 0.", a)
    _require_fit(ctx, ~(a.eq(_LEAST) & b.eq(-1)), "{} %/% {}", a, b)
    return ctx.g.op("quotient", a, b)


def remainder(ctx: Context, a: Node, b: Node) -> Node:
    _require(ctx, ~b.eq(0), "integer division by zero: {} % 0.", a)
    return a - b * ctx.g.op("quotient", a, b)


def from_real(ctx: Context, valid: Node, value: Node, form: str, *operands: Node) -> Node:
    """Rounds towards zero. A dead particle's result is zero, since it may yet bound a loop."""
    fits = ctx.g.op("fabs", value) < 2.0**31
    ctx.check(valid)
    _require_fit(ctx, fits, form, *operands)
    return ctx.g.select(fits, ctx.g.op("whole", value), 0)


def _range(x: Node, depth: int = 4) -> tuple[int, int]:
    """Bounds on one of the user's integers. They spare the checks on ``t - 1`` and the like."""
    if x.op == "const":
        return x.value, x.value
    if x.op in ("time", "dim", "state_size", "draw") or x.op.endswith("_quantile"):
        return 0, _MOST
    if depth and x.op == "select":
        lows, highs = zip(*(_range(a, depth - 1) for a in x.args[1:]), strict=True)
        return min(lows), max(highs)
    return _LEAST, _MOST


def _range_of(op: str, ranges: list[tuple[int, int]]) -> tuple[int, int]:
    if op in ("neg", "sub"):
        ranges = [*ranges[:-1], (-ranges[-1][1], -ranges[-1][0])]
    if op == "mul":
        corners = [a * b for a in ranges[0] for b in ranges[1]]
        return min(corners), max(corners)
    return sum(low for low, _ in ranges), sum(high for _, high in ranges)
