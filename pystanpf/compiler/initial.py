"""Finds initial-value parameters: those that the first state reads and no transition does."""

from __future__ import annotations

from collections.abc import Iterator

from .interface import Interface
from .mir import Expr, Function, Program

_WHOLE = 0


def has_initial_parameter(interface: Interface) -> bool:
    """Whether the model has one, as an argument or as an element of one at a literal index."""
    own = interface.arguments[1:]
    for k, argument in enumerate(own):
        first, later = (
            _read(interface.program, interface.functions[key], k - len(own), ())
            for key in ("initial_rng", "transition_rng")
        )
        unread = first - {_WHOLE} - later if later else first
        if unread and _WHOLE not in later and not argument.is_data:
            return True
    return False


def _read(program: Program, function: Function, k: int, callers: tuple[Function, ...]) -> set[int]:
    """The elements of its argument ``k`` that a function reads."""
    if function.body is None or any(function is caller for caller in callers):
        return {_WHOLE}
    name = function.parameters[k].name

    def is_it(expr: Expr) -> bool:
        return expr.kind == "Var" and expr.name == name

    def visit(expr: Expr) -> Iterator[int]:
        if is_it(expr):
            yield _WHOLE
        elif expr.kind in ("Indexed", "TupleProjection") and is_it(expr.args[0]):
            yield expr.args[1].position
        else:
            callee = program.find(expr.name, tuple(arg.type for arg in expr.args))
            for j, arg in enumerate(expr.args):
                if callee and is_it(arg):
                    yield from _read(program, callee, j, (*callers, function))
                else:
                    yield from visit(arg)

    return {i for stmt in function.body.walk() for expr in stmt.exprs for i in visit(expr)}
