"""Makes stanc's C++ check its integer arithmetic, through stan/autodiff/integers.hpp.

stanc writes each operation on two scalars as ``(a * b)``, which on C++'s ``int`` wraps round, or
raises a signal. No header can change that, so each becomes a call. The text does not show the
types: the C++ compiler picks the checked form for integers, and the plain one for all else.
"""

from __future__ import annotations

import re

from .cpp import Item, parse, text

_HOME = "pystanpf::integers::"
_OPERATORS = {"+": "plus", "-": "less", "*": "times", "/": "over"}
# Those of Stan's functions that can give an integer larger than their arguments, or divide by one.
_FUNCTIONS = {
    f"stan::math::{name}": _HOME + name
    for name in (
        *("add", "subtract", "multiply", "elt_multiply", "divide", "elt_divide", "modulus"),
        *("minus", "abs", "sum", "prod", "cumulative_sum"),
        *("to_int", "choose", "rising_factorial", "falling_factorial"),
    )
}
_CALLEE = re.compile(r"[\w>\]]$")


def check_integers(cpp: str) -> str:
    """Rewrites every block of the program."""
    return text(_rewritten(parse(cpp)))


def _rewritten(items: list[Item]) -> list[Item]:
    out: list[Item] = []
    for item in items:
        if isinstance(item, str):
            out.append(_FUNCTIONS.get(item, item))
            continue
        before, inner = out[-1] if out else " ", _rewritten(item)
        is_call = isinstance(before, list) or _CALLEE.search(before)
        if before == "-":  # A difference has a space after its sign.
            out[-1] = _HOME + "negative"
        elif not is_call and (k := _operator(inner)) is not None:
            call: list[Item] = [_HOME + _OPERATORS[text(inner[k : k + 1])], inner]
            inner[k - 1 : k + 1] = [","]
            out += [call] if out[-2:-1] in (["if"], ["while"]) else call
            continue
        out.append(inner)
    return out


def _operator(items: list[Item]) -> int | None:
    """The place of the one sign that has a space on each side."""
    spaces = [isinstance(item, str) and item.isspace() for item in items]
    places = [
        k
        for k in range(1, len(items) - 1)
        if spaces[k - 1] and spaces[k + 1] and items[k] in tuple(_OPERATORS)
    ]
    return places[0] if len(places) == 1 else None
