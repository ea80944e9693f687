"""Shortens the conjunction of checks that decides whether a particle lives."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection, Iterable

from .graph import Node

# An operand that is not finite leaves the result not finite.
_CONTAGIOUS = ("add", "sub", "mul", "neg")


def shorten(valid: Node) -> Node:
    """Drops the checks that others imply, and joins the shared ones first, so that they hoist."""
    checks = [n for n in _reached([valid], ["and"]) if n.op != "and"]
    finite = [n.args[0] for n in checks if n.op == "finite"]
    operands = [a for n in finite if n.op in _CONTAGIOUS for a in n.args]
    implied = _reached(operands, _CONTAGIOUS)
    kept = [n for n in checks if not (n.op == "finite" and n.args[0] in implied)]
    return functools.reduce(operator.and_, sorted(kept, key=lambda n: (n.varying, n.id)))


def _reached(starts: Iterable[Node], through: Collection[str]) -> set[Node]:
    found: set[Node] = set()
    waiting = list(starts)
    while waiting:
        node = waiting.pop()
        if node not in found:
            found.add(node)
            waiting += node.args if node.op in through else ()
    return found
