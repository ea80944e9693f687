"""Containers while tracing. Small ones of known size dissolve into scalars; the rest get memory."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from .context import UNROLL, UNROLL_INNERMOST, Context
from .ir.graph import Buffer, Node
from .mir import Type

Shape: TypeAlias = tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Tensor:
    """A read-only container. ``at`` takes one index for each of Stan's, counted from zero."""

    shape: Shape
    kind: str
    at: Callable[..., Node]
    memory: frozenset[Buffer] = frozenset()  # What ``at`` reads, at the time that it is called.
    type: Type = field(default=Type("unknown"))

    def view(self, shape: Sequence[Node], at: Callable[..., Node]) -> Tensor:
        return Tensor(tuple(shape), self.kind, at, self.memory)


Value: TypeAlias = Node | Tensor
Record: TypeAlias = "Value | tuple[Record, ...]"  # A Stan tuple is a Python one.


def shape_of(value: Value) -> Shape:
    return value.shape if isinstance(value, Tensor) else ()


def item(value: Value, *index: Node) -> Node:
    """An element of a container; a scalar stands for all of them."""
    return value.at(*index) if isinstance(value, Tensor) else value


def known(shape: Shape) -> tuple[int, ...] | None:
    return tuple(n.value for n in shape) if all(n.op == "const" for n in shape) else None


def is_small(shape: Shape) -> bool:
    sizes = known(shape)
    if sizes is None:
        return False
    longest = UNROLL_INNERMOST if len(sizes) == 1 else UNROLL
    return max(sizes, default=0) <= longest and math.prod(sizes) <= UNROLL**2


def count(ctx: Context, shape: Shape) -> Node:
    return math.prod(shape, start=ctx.g.node(1))


def offset(ctx: Context, shape: Shape, index: Sequence[Node]) -> Node:
    """The position of an element when the last index runs fastest."""
    at = ctx.g.node(0)
    for size, k in zip(shape, index, strict=True):
        at = at * size + k
    return at


def choose(ctx: Context, items: Sequence[Node], at: Node, kind: str) -> Node:
    """``items[at]``, by selects if ``at`` is not known."""
    if at.op == "const" or not items:
        return items[at.value] if items and 0 <= at.value < len(items) else ctx.g.undefined(kind)
    chosen = items[0]
    for k in range(1, len(items)):
        chosen = ctx.g.select(at.eq(k), items[k], chosen)
    return chosen


def each_index(ctx: Context, shape: Shape, body: Callable[..., object], *index: Node) -> None:
    if len(index) == len(shape):
        body(*index)
    else:
        unroll = UNROLL_INNERMOST if is_small(shape) else UNROLL
        ctx.each(0, shape[len(index)], lambda k: each_index(ctx, shape, body, *index, k), unroll)


class Variable:
    """A container, or a scalar, that can be assigned to.

    ``fill`` is the value of the elements that are read before they are set; without it, none is.
    """

    def __init__(
        self,
        ctx: Context,
        shape: Sequence[Node],
        kind: str = "real",
        name: str = "",
        fill: float | None = None,
        *,
        depth: int | None = None,
        in_memory: bool = False,
    ) -> None:
        self.ctx, self.shape, self.kind, self.name = ctx, tuple(shape), kind, name
        self.buffer = None if is_small(self.shape) and not in_memory else Buffer(name, kind)
        if self.buffer:
            ctx.g.statement("reserve", count(ctx, self.shape), attr=self.buffer)
            if fill is not None:
                ctx.g.statement("fill", fill, attr=self.buffer)
        else:
            first = ctx.g.undefined(kind) if fill is None else fill
            self._cells = [ctx.cell(first, depth) for _ in range(count(ctx, self.shape).value)]

    def get(self, *index: Node) -> Node:
        at = offset(self.ctx, self.shape, index)
        if self.buffer:
            return self.ctx.g.statement("load", at, kind=self.kind, attr=self.buffer)
        return choose(self.ctx, [cell.value for cell in self._cells], at, self.kind)

    def set(self, value: Node, *index: Node) -> None:
        g, at = self.ctx.g, offset(self.ctx, self.shape, index)
        value = g.real(value) if self.kind == "real" else value
        value.name = value.name or self.name
        if self.buffer:
            g.statement("store", at, value, attr=self.buffer)
        elif at.op != "const":
            for k, cell in enumerate(self._cells):
                self.ctx.set(cell, g.select(at.eq(k), value, cell.value))
        elif 0 <= at.value < len(self._cells):
            self.ctx.set(self._cells[at.value], value)

    def assign(self, at: Callable[..., Node]) -> Variable:
        each_index(self.ctx, self.shape, lambda *index: self.set(at(*index), *index))
        return self

    def read(self) -> Tensor:
        if self.buffer:
            return Tensor(self.shape, self.kind, self.get, frozenset([self.buffer]))
        ctx, shape, now = self.ctx, self.shape, [cell.value for cell in self._cells]
        return Tensor(
            shape, self.kind, lambda *k: choose(ctx, now, offset(ctx, shape, k), self.kind)
        )

    def value(self) -> Value:
        return self.read() if self.shape else self.get()


def build(
    ctx: Context, shape: Sequence[Node], at: Callable[..., Node], kind: str = "real"
) -> Tensor:
    """A new container, with every element computed now."""
    return Variable(ctx, shape, kind).assign(at).read()


def common_shape(ctx: Context, what: str, first: Shape, *others: Shape) -> Shape:
    for other in others:
        first = tuple(ctx.same_size(a, b, what) for a, b in zip(first, other, strict=True))
    return first


class Merge:
    """A value that one of several branches provides, as a conditional or a function's returns do.

    The first value decides the storage. ``Reshaped`` asks for a new trace with ``resizable`` set.
    """

    class Reshaped(Exception):
        pass

    def __init__(self, ctx: Context, resizable: bool) -> None:
        self._ctx, self._depth, self._resizable = ctx, ctx.depth, resizable
        self._variable: Variable | None = None
        self._buffer: Buffer | None = None
        self._parts: list[Merge] = []

    def put(self, value: Record) -> None:
        if isinstance(value, tuple):
            self._parts = self._parts or [copy.copy(self) for _ in value]
            for merge, part in zip(self._parts, value, strict=True):
                merge.put(part)
            return
        ctx, shape = self._ctx, shape_of(value)
        if not shape or (is_small(shape) and not self._resizable):
            if self._variable is None:
                self._variable = Variable(ctx, shape, value.kind, depth=self._depth)
            if known(self._variable.shape) != known(shape):
                raise Merge.Reshaped
            self._variable.assign(lambda *index: item(value, *index))
            return
        if not self._resizable:
            raise Merge.Reshaped
        if self._buffer is None:
            self._buffer = Buffer("", value.kind)
            self._sizes = [ctx.cell(ctx.g.undefined("int"), self._depth) for _ in shape]
        for cell, size in zip(self._sizes, shape, strict=True):
            ctx.set(cell, size)
        ctx.g.statement("reserve", count(ctx, shape), attr=self._buffer)

        def store(*k: Node) -> None:
            ctx.g.statement("store", offset(ctx, shape, k), item(value, *k), attr=self._buffer)

        each_index(ctx, shape, store)

    def get(self) -> Any:
        if self._parts:
            return tuple(merge.get() for merge in self._parts)
        ctx, buffer = self._ctx, self._buffer
        if buffer is None:
            return self._variable.value() if self._variable else None
        shape = tuple(ctx.shared(cell.value) for cell in self._sizes)

        def load(*k: Node) -> Node:
            return ctx.g.statement("load", offset(ctx, shape, k), kind=buffer.kind, attr=buffer)

        return Tensor(shape, buffer.kind, load, frozenset([buffer]))
