"""The table of Stan functions, and the two ways in which Stan applies one to containers."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ..context import Context
from ..errors import Unsupported
from ..ir.graph import Node
from ..values import Shape, Tensor, Value, build, common_shape, item

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Builtin:
    """``lower`` takes the context and the arguments. ``group`` heads its part of the manual."""

    group: str
    lower: Callable[..., Value]


FUNCTIONS: dict[str, Builtin] = {}


def builtin(group: str, *names: str) -> Callable[[F], F]:
    """Adds a function to the table under each of ``names``."""

    def add(lower: F) -> F:
        FUNCTIONS.update(dict.fromkeys(names, Builtin(group, lower)))
        return lower

    return add


def apply(ctx: Context, name: str, args: Sequence[Value]) -> Value:
    lower = FUNCTIONS[name].lower
    check_arity(name, lower, len(args) + 1)
    return lower(ctx, *args)


def check_arity(name: str, function: Callable[..., Any], arity: int) -> None:
    try:
        inspect.signature(function).bind(*range(arity))
    except TypeError:
        raise Unsupported(f"{name} with that number of arguments") from None


def broadcast_shape(ctx: Context, name: str, args: Sequence[Value]) -> Shape:
    """The shape that the containers among ``args`` share; () if there are none."""
    shapes = [a.shape for a in args if isinstance(a, Tensor)]
    if len({len(shape) for shape in shapes}) > 1:
        raise Unsupported(f"{name} on containers with different numbers of dimensions")
    return common_shape(ctx, name, *shapes) if shapes else ()


def elementwise(
    ctx: Context, name: str, scalar: Callable[..., Node], args: Sequence[Value], kind: str = "real"
) -> Value:
    shape = broadcast_shape(ctx, name, args)
    if not shape:
        return scalar(*args)
    return build(ctx, shape, lambda *k: scalar(*(item(a, *k) for a in args)), kind)


def summed(ctx: Context, name: str, scalar: Callable[..., Node], args: Sequence[Value]) -> Node:
    shape = broadcast_shape(ctx, name, args)
    if not shape:
        return scalar(*args)
    return ctx.total(0, shape[0], lambda k: scalar(*(item(a, k) for a in args)))
