"""A function of one particle, as scalar values in nested blocks.

Pure nodes are shared and float to the outermost block that has their operands, which hoists them
out of loops. Statements stay where they are made, in order. Beyond ``OPERATIONS`` and ``select``:

=================================  =================================================================
``const``, ``undefined``           ``undefined`` is a value that nothing will look at
``time``, ``state_size``           the step, from 1, and the number of state components
``dim``, ``read(at)``              a size or an element of argument ``attr``
``input(d)``                       a component of the cloud ``attr``: "previous" or "state"
``noise(slot)``                    "uniform" or "normal" noise
``draw(slot, *parameters)``        a count, or a gamma's logarithm, of the family ``attr``
``tilting``, ``fractions``         whether the twist makes those draws, and makes them their means
``entered``                        whether the particle was alive when the stage began
``among(test, alive)``             ``test``, for live particles only
``widest(n)``, ``any(test)``       one value for all the particles in a Pack
``loop(count, *starts)``           its block's params are the index and the carried values, and its
                                   yields their next values; if ``attr``, the first stops it
``if(test)``                       two blocks, each with its yields
``result(statement)``              carried value or yield number ``attr``
``reserve(n)``, ``load``, ``store``  on the Buffer ``attr``
``require(bad, *values)``          stops the run with the message ``attr``
``print(alive, value)``            adds the value, or else the text ``attr``, to a particle's line
``put_state(d, x, alive)``         the stage's outputs; also ``put_weight(term, alive)``,
                                   ``put_noise(slot, x)`` and ``put_size(n)``
``term(k, residual, scale)``       one Gaussian term of the observation density, for the guides
=================================  =================================================================

Indices count from zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from .operations import OPERATIONS

Operand: TypeAlias = "Node | float"
# Maps an operation and its operands to a simpler node of the same value, or to None.
Rewrite: TypeAlias = "Callable[[Graph, str, tuple[Node, ...]], Node | None]"

SOURCES = frozenset({"input", "noise", "noise_at", "draw", "entered", "has_adjoint", "output_adj"})


@dataclass(eq=False)
class Buffer:
    """Memory for a container that is not kept as separate scalars."""

    name: str
    kind: str
    varying: bool = True


@dataclass(eq=False)
class Block:
    parent: Block | None = None
    barrier: bool = False  # Nothing that varies by particle floats out of it.
    nodes: list[Node] = field(default_factory=list)
    params: list[Node] = field(default_factory=list)
    yields: list[Node] = field(default_factory=list)
    owner: Node | None = None
    open: bool = True

    def __post_init__(self) -> None:
        self.depth: int = self.parent.depth + 1 if self.parent else 0

    def walk(self) -> Iterator[Node]:
        yield from self.params
        for node in self.nodes:
            yield from node.walk()


@dataclass(eq=False, repr=False)
class Node:
    """A value of kind "real", "int", "bool" or "row", or a statement, of kind "none"."""

    graph: Graph
    id: int
    op: str
    args: tuple[Node, ...]
    kind: str
    attr: Any
    block: Block
    varying: bool  # Whether it may differ between particles. Exact only after `vectorise`.
    pinned: bool = False
    blocks: tuple[Block, ...] = ()
    name: str = ""

    @property
    def value(self) -> Any:
        """The constant, or None."""
        return self.attr if self.op == "const" else None

    def walk(self) -> Iterator[Node]:
        yield self
        for block in self.blocks:
            yield from block.walk()

    def __bool__(self) -> bool:
        raise TypeError("a Node has no truth value at compile time")

    def __add__(self, other: Operand) -> Node:
        return self.graph.op("add", self, other)

    def __sub__(self, other: Operand) -> Node:
        return self.graph.op("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return self.graph.op("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return self.graph.op("mul", self, other)

    def __truediv__(self, other: Operand) -> Node:
        return self.graph.op("div", self, other)

    def __neg__(self) -> Node:
        return self.graph.op("neg", self)

    def __lt__(self, other: Operand) -> Node:
        return self.graph.op("lt", self, other)

    def __le__(self, other: Operand) -> Node:
        return self.graph.op("le", self, other)

    def __gt__(self, other: Operand) -> Node:
        return self.graph.op("lt", other, self)

    def __ge__(self, other: Operand) -> Node:
        return self.graph.op("le", other, self)

    def eq(self, other: Operand) -> Node:
        return self.graph.op("eq", self, other)

    def __and__(self, other: Operand) -> Node:
        return self.graph.op("and", self, other)

    def __or__(self, other: Operand) -> Node:
        return self.graph.op("or", self, other)

    def __invert__(self) -> Node:
        return self.graph.op("not", self)

    __radd__ = __add__
    __rmul__ = __mul__


class Graph:
    """Builds nodes into the current block. ``simplify`` sees each operation before it is made."""

    def __init__(self, simplify: Rewrite) -> None:
        self._simplify = simplify
        self.root = self.block = Block()
        self.copies: dict[Node, Node] = {}  # Of another graph's nodes, if this is made from one.
        self._ids = itertools.count()
        self._shared: dict[tuple[Any, ...], Node] = {}

    def node(self, x: Operand) -> Node:
        if isinstance(x, Node):
            return x
        kind = "bool" if isinstance(x, bool) else "int" if isinstance(x, int) else "real"
        return self.pure("const", kind=kind, attr=x)

    def pure(
        self,
        op: str,
        *args: Node,
        kind: str,
        attr: Any = None,
        varying: bool | None = None,
        block: Block | None = None,
    ) -> Node:
        """A node that depends on its operands alone, found or made."""
        key = (op, kind, repr(attr) if op == "const" else attr, *(a.id for a in args))
        found = self._shared.get(key)
        if found is not None and found.block.open:
            return found
        if varying is None:
            varying = op in SOURCES or any(a.varying for a in args)
        if block is None:
            assert all(a.block.open for a in args), f"{op} uses a value from a closed block"
            depth = max((a.block.depth for a in args), default=0)
            block = self.block
            while block.parent and block.depth > depth and not (varying and block.barrier):
                block = block.parent
        self._shared[key] = node = Node(self, next(self._ids), op, args, kind, attr, block, varying)
        block.nodes.append(node)
        return node

    def statement(
        self, op: str, *args: Operand, kind: str = "none", attr: Any = None, varying: bool = True
    ) -> Node:
        operands = tuple(map(self.node, args))
        node = Node(self, next(self._ids), op, operands, kind, attr, self.block, varying, True)
        self.block.nodes.append(node)
        return node

    def op(self, name: str, *operands: Operand, attr: Any = None) -> Node:
        """An operation from the table, simplified."""
        row = OPERATIONS[name]
        args = tuple(map(self.node, operands))
        if row.takes == "real" or (row.takes == "number" and any(a.kind == "real" for a in args)):
            args = tuple(map(self.real, args))
        kind = row.gives or args[-1].kind
        if row.fold and all(a.op == "const" for a in args):
            try:
                value = row.fold(*(a.value for a in args))
                return self.node(float(value) if kind == "real" else value)
            except (ArithmeticError, ValueError):
                pass  # C++ gives an infinity or NaN.
        if name in ("add", "mul", "eq", "and", "or"):
            args = tuple(sorted(args, key=lambda a: (a.op != "const", a.id)))
        simpler = self._simplify(self, name, args)
        return self.pure(name, *args, kind=kind, attr=attr) if simpler is None else simpler

    def select(self, test: Operand, yes: Operand, no: Operand) -> Node:
        args = tuple(map(self.node, (test, yes, no)))
        if args[1].kind != args[2].kind:
            args = (args[0], self.real(args[1]), self.real(args[2]))
        simpler = self._simplify(self, "select", args)
        return self.pure("select", *args, kind=args[1].kind) if simpler is None else simpler

    def real(self, x: Operand) -> Node:
        x = self.node(x)
        return self.op("real", x) if x.kind == "int" else x

    def undefined(self, kind: str) -> Node:
        return self.pure("undefined", kind=kind)

    def exp(self, x: Operand) -> Node:
        return self.op("exp", x)

    def log(self, x: Operand) -> Node:
        return self.op("log", x)

    def sqrt(self, x: Operand) -> Node:
        return self.op("sqrt", x)

    def inv(self, x: Operand) -> Node:
        return self.op("inv", x)

    def finite(self, x: Node) -> Node:
        return self.op("finite", x) if x.kind == "real" else self.node(True)

    def require(self, bad: Node, message: str, *values: Node) -> None:
        """Stops the run where ``bad`` holds. Each ``{}`` in the message takes a value."""
        key = ("require", bad.id)
        if bad.value is not False and not (key in self._shared and self._shared[key].block.open):
            self._shared[key] = self.statement("require", bad, *values, attr=message)

    @contextmanager
    def inside(self, *, barrier: bool = False) -> Iterator[Block]:
        """Builds into a new block, which ``close`` can then attach to a statement."""
        outer = self.block
        self.block = inner = Block(outer, barrier)
        try:
            yield inner
        finally:
            self.block, inner.open = outer, False

    def param(self, kind: str, varying: bool) -> Node:
        block = self.block
        node = Node(self, next(self._ids), "param", (), kind, len(block.params), block, varying)
        block.params.append(node)
        return node

    def close(
        self,
        op: str,
        args: Sequence[Node],
        blocks: Sequence[Block],
        varying: Sequence[bool],
        attr: Any = None,
    ) -> list[Node]:
        """Makes the statement that owns ``blocks``, and returns its results."""
        owner = self.statement(op, *args, attr=attr, varying=False)
        owner.blocks = tuple(blocks)
        for block in blocks:
            block.owner = owner
        return [
            self.statement("result", owner, kind=y.kind, attr=k, varying=v)
            for k, (y, v) in enumerate(zip(blocks[0].yields, varying, strict=True))
        ]

    def loop(
        self,
        count: Node,
        starts: Sequence[Node],
        varying: Sequence[bool],
        body: Callable[[Node, list[Node]], list[Node]],
        *,
        guarded: bool = False,
    ) -> list[Node]:
        with self.inside() as block:
            index = self.param("int", False)
            carried = [self.param(s.kind, v) for s, v in zip(starts, varying, strict=True)]
            block.yields = body(index, carried)
        return self.close("loop", (count, *starts), (block,), varying, guarded)
