"""Fixes the order of the draws within one expression of stanc's C++: left to right, inner first.

C++ leaves it open. GCC runs ``f_rng() + g_rng()`` one way for doubles and the other way for
autodiff variables, so the two draws would swap their noise between the value and the gradient.
Each is therefore moved into a variable of its own, in the order in which the tracer meets them.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from .cpp import STRING, Item, parse, text

_GENERATOR = "base_rng__"
_STATEMENT = re.compile(rf'(current_statement__ = \d+;)((?:{STRING}|[^";])*?)(?=;|\) \{{\n)')
_CONDITIONAL = ("?", ":", "&&", "||")


def sequence_draws(cpp: str) -> str:
    """Rewrites the user's functions, which come before the model's class."""
    functions, *model = re.split(r"(?m)^(?=class \w+ final\b)", cpp, maxsplit=1)
    names = (f"draw{k}__" for k in itertools.count(1))

    def rewrite(match: re.Match[str]) -> str:
        marker, statement = match.groups()
        if statement.count(_GENERATOR) < 2 or re.match(r"\s*(for|while) \(", statement):
            return match[0]
        opening = re.match(r"\s*if \(|", statement)[0]  # type: ignore[index]
        before: list[str] = []
        rest = _hoist(parse(statement[len(opening) :]), before, names)
        return f"{marker} {' '.join(before)}{opening}{rest}"

    return "".join([_STATEMENT.sub(rewrite, functions), *model])


def _hoist(items: list[Item], before: list[str], names: Iterator[str]) -> str:
    """The expression, with its draws replaced by variables that are declared in ``before``."""

    def variable(value: str) -> str:
        name = next(names)
        before.append(f"const auto {name} = stan::math::eval({value});")
        return name

    if _GENERATOR in text(items) and any(item in _CONDITIONAL for item in items):
        # Only some of its parts run, so each keeps its own draws.
        parts = itertools.groupby(items, lambda item: item in _CONDITIONAL)
        return variable("".join(_alone(list(part), names) for _, part in parts))
    out: list[str] = []
    for item in items:
        if isinstance(item, str):
            out.append(item)
        elif _GENERATOR in item:
            out[-1] = variable(f"{out[-1]}({_hoist(item, before, names)})")
        else:
            out.append(f"({_hoist(item, before, names)})")
    return "".join(out)


def _alone(items: list[Item], names: Iterator[str]) -> str:
    if text(items).count(_GENERATOR) < 2:
        return text(items)
    before: list[str] = []
    value = _hoist(items, before, names)
    return f"[&] {{ {' '.join(before)} return stan::math::eval({value}); }}()"
