"""Traced values against Stan's declared types, with tuples taken part by part."""

from __future__ import annotations

import dataclasses
from typing import Any

from .errors import Unsupported
from .ir.graph import Node
from .mir import Type
from .values import Record, Tensor, Variable, shape_of


def check_type(declared: Type) -> None:
    if not (declared.plain or declared.is_tuple):
        raise Unsupported(f"the type {declared}")
    for part in declared.parts:
        check_type(part)


def current(found: Any) -> Any:
    if isinstance(found, tuple):
        return tuple(map(current, found))
    return found.value() if isinstance(found, Variable) else found


def outline(x: Record | Type) -> object:
    """What a value and its type have in common."""
    if isinstance(x, Type):
        return tuple(map(outline, x.parts)) if x.is_tuple else (x.kind, x.rank)
    return tuple(map(outline, x)) if isinstance(x, tuple) else (x.kind, len(shape_of(x)))


def typed(value: Any, declared: Type) -> Any:
    """``value`` as the given type, to which Stan promotes integers."""
    if isinstance(value, tuple):
        return tuple(map(typed, value, declared.parts))
    if isinstance(value, Node):
        if value.kind == "bool":
            value = value.graph.select(value, 1, 0)
        return value.graph.real(value) if declared.kind == "real" else value
    if value.kind == declared.kind:
        return dataclasses.replace(value, type=declared)
    integers, g = value, value.shape[0].graph
    return Tensor(value.shape, "real", lambda *k: g.real(integers.at(*k)), value.memory, declared)
