"""Algebraic rewrites, applied as each node is made.

None changes a rounding that a model could notice: a division stays a division, since ``n / n``
must be exactly 1. A constant comes first among the operands of a commutative operation.
"""

from __future__ import annotations

from collections.abc import Callable

from .graph import Graph, Node

_LOG_SMALLEST, _LOG_LARGEST = -745.13, 709.78
_EXACT_FACTORS = (-2, -0.5, 0.5, 2)


def simplify(g: Graph, name: str, args: tuple[Node, ...]) -> Node | None:
    rule = _RULES.get(name)
    return rule(g, *args) if rule else None


def _offset(x: Node) -> tuple[Node, int] | None:
    """An integer ``x`` as something plus a constant."""
    if x.kind == "int" and x.op == "add" and x.args[0].op == "const":
        return x.args[1], x.args[0].value
    return None


def _add(g: Graph, a: Node, b: Node) -> Node | None:
    if a.value == 0:
        return b
    if a.op == "const" and (split := _offset(b)):
        return split[0] + (a.value + split[1])
    for total, term in (a, b), (b, a):  # One masked instruction, where the processor has them.
        if term.op == "select" and term.args[0].op == "has_adjoint" and term.args[2].value == 0:
            return g.select(term.args[0], total + term.args[1], total)
    if b.op == "neg":
        return a - b.args[0]
    return b - a.args[0] if a.op == "neg" else None


def _sub(g: Graph, a: Node, b: Node) -> Node | None:
    if b.op == "const":
        return a + -b.value
    if a.value == 0 or b.op == "neg":
        return a + -b
    return g.node(0) if a is b and a.kind == "int" else None


def _mul(g: Graph, a: Node, b: Node) -> Node | None:
    if a.value in (0, 1, -1):
        return a if a.value == 0 else b if a.value == 1 else -b
    if a.op == "neg":
        return -(a.args[0] * b)
    if b.op == "neg":
        return -(a * b.args[0])
    # A power of two commutes with rounding. Moved outwards, it meets others or joins an addition.
    for scaled, other in (a, b), (b, a):
        hoists = not scaled.varying or scaled.block.depth < other.block.depth
        exact = scaled.op == "mul" and scaled.args[0].value in _EXACT_FACTORS
        if exact and scaled.kind == "real" and not hoists:
            factor, rest = scaled.args
            return (factor * other) * rest if other.op == "const" else factor * (rest * other)
    return None


def _div(g: Graph, a: Node, b: Node) -> Node | None:
    if b.op == "const" and b.value in (0.25, 0.5, 1, 2, 4, 8):
        return a * (1 / b.value)
    return g.inv(b) if a.value == 1 else None


def _log(g: Graph, a: Node) -> Node | None:
    if a.op == "exp":
        return a.args[0]
    if a.op == "mul" and any(factor.op == "exp" for factor in a.args):
        return g.log(a.args[0]) + g.log(a.args[1])
    return None


def _pow(g: Graph, a: Node, b: Node) -> Node | None:
    if b.value in (-0.5, -1, -2, -3, -4):
        return g.inv(g.op("pow", a, -b.value))
    if b.value in (2, 3, 4):
        return g.op("pow", a, b.value // 2) * g.op("pow", a, b.value - b.value // 2)
    return g.sqrt(a) if b.value == 0.5 else a if b.value == 1 else None


def _lt(g: Graph, a: Node, b: Node) -> Node | None:
    return b.args[0] > _LOG_SMALLEST if a.value == 0 and b.op == "exp" else None


def _eq(g: Graph, a: Node, b: Node) -> Node | None:
    if a is b and a.kind == "int":
        return g.node(True)
    if a.op == "const" and b.op == "select" and all(x.op == "const" for x in b.args[1:]):
        return g.select(b.args[0], a.eq(b.args[1]), a.eq(b.args[2]))
    return None


def _finite(g: Graph, a: Node) -> Node | None:
    return g.node(True) if a.op == "real" else a.args[0] < _LOG_LARGEST if a.op == "exp" else None


def _select(g: Graph, test: Node, yes: Node, no: Node) -> Node | None:
    if test.value is True or yes is no or no.op == "undefined":
        return yes
    if test.value is False or yes.op == "undefined":
        return no
    if test.op == "not":
        return g.select(test.args[0], no, yes)
    if yes.op == "select" and yes.args[0] is test:
        return g.select(test, yes.args[1], no)
    if no.op == "select" and no.args[0] is test:
        return g.select(test, yes, no.args[2])
    if yes.kind == "bool" and yes.op == "const":
        return test | no if yes.value else ~test & no
    if no.kind == "bool" and no.op == "const":
        return ~test | yes if no.value else test & yes
    return None


_RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "neg": lambda g, a: a.args[0] if a.op == "neg" else None,
    "inv": lambda g, a: g.exp(-a.args[0]) if a.op == "exp" else None,
    "sqrt": lambda g, a: g.exp(0.5 * a.args[0]) if a.op == "exp" else None,
    "log": _log,
    "pow": _pow,
    "lt": _lt,
    "le": lambda g, a, b: g.node(True) if a is b and a.kind == "int" else None,
    "eq": _eq,
    "finite": _finite,
    "and": lambda g, a, b: b if a.value is True or a is b else a if a.value is False else None,
    "or": lambda g, a, b: b if a.value is False or a is b else a if a.value is True else None,
    "not": lambda g, a: a.args[0] if a.op == "not" else None,
    "whole": lambda g, a: a.args[0] if a.op == "real" else None,
    "select": _select,
}
