"""Stan's indices, for reading and for assigning. Each is checked as Stan checks it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .context import Context
from .ir.graph import Node
from .values import Shape, Tensor, Value, Variable, build, common_shape, each_index, item, shape_of


@dataclass(frozen=True)
class Axis:
    """What an index keeps of one dimension: ``size`` positions, or a single one if that is None."""

    size: Node | None
    position: Callable[..., Node]


def _checked(ctx: Context, index: Node, size: Node, label: str, skip: Node | None = None) -> Node:
    fits = (index >= 1) & (index <= size)
    message = f"index {{}} is out of range for {label}, which has size {{}}."
    ctx.require(fits if skip is None else fits | skip, message, index, size)
    return index - 1


def single(ctx: Context, index: Node, size: Node, label: str) -> Axis:
    at = _checked(ctx, index, size, label)
    return Axis(None, lambda: at)


def run(ctx: Context, first: Node, length: Node, size: Node, label: str) -> Axis:
    """``length`` positions from ``first``, which counts from 1; none if it is not positive."""
    empty = length <= 0
    start = _checked(ctx, first, size, label, empty)
    _checked(ctx, start + length, size, label, empty)
    return Axis(ctx.shared(ctx.g.select(empty, 0, length)), lambda k: start + k)


def listed(ctx: Context, indices: Tensor, size: Node, label: str) -> Axis:
    positions = build(
        ctx, indices.shape, lambda k: _checked(ctx, indices.at(k), size, label), "int"
    )
    return Axis(indices.shape[0], positions.at)


def whole(size: Node) -> Axis:
    return Axis(size, lambda k: k)


def _resolve(shape: Shape, given: Sequence[Axis]) -> tuple[Shape, Callable[..., list[Node]]]:
    """The shape that the axes keep, and the map from an index into it to one into ``shape``."""
    axes = [*given, *map(whole, shape[len(given) :])]

    def locate(*index: Node) -> list[Node]:
        rest = iter(index)
        return [a.position() if a.size is None else a.position(next(rest)) for a in axes]

    return tuple(a.size for a in axes if a.size is not None), locate


def read(container: Tensor, axes: Sequence[Axis]) -> Value:
    shape, locate = _resolve(container.shape, axes)
    if not shape:
        return container.at(*locate())
    return container.view(shape, lambda *index: container.at(*locate(*index)))


def assign(ctx: Context, target: Variable, axes: Sequence[Axis], value: Value) -> None:
    shape, locate = _resolve(target.shape, axes)
    shape = common_shape(ctx, f"assigning to {target.name}", shape, shape_of(value))
    if isinstance(value, Tensor) and target.buffer in value.memory:
        value = build(ctx, shape, value.at, value.kind)
    each_index(ctx, shape, lambda *index: target.set(item(value, *index), *locate(*index)))
