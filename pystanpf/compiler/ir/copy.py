"""Copies the live part of one graph into another, simplifying on the way. Passes subclass this."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from .analysis import LOOPS
from .graph import Block, Buffer, Graph, Node
from .operations import OPERATIONS

# Makes the copy of a node from the copies of its operands.
Hook = Callable[..., Node | None]


def rebuild(g: Graph, node: Node, args: list[Node]) -> Node:
    """A pure node like ``node``, on other operands."""
    if node.op == "select":
        return g.select(*args)
    if node.op in OPERATIONS:
        return g.op(node.op, *args, attr=node.attr)
    shared = False if node.op in ("widest", "any") else None
    return g.pure(node.op, *args, kind=node.kind, attr=node.attr, varying=shared)


class Copier:
    """``hooks`` replace the copying of the ops that they name."""

    def __init__(self, g: Graph, live: set[Node], hooks: dict[str, Hook] | None = None) -> None:
        self.g, self.live, self.hooks = g, live, hooks or {}
        self.copies: dict[Node, Node] = {}
        self._buffers: dict[Buffer, Buffer] = {}
        self._results: dict[Node, dict[int, Node]] = {}

    def __getitem__(self, node: Node) -> Node:
        return self.copies[node]

    def varies(self, item: Any) -> bool:
        """Whether the copy of a node or a buffer may differ between particles."""
        return True

    def buffer(self, old: Buffer) -> Buffer:
        if old not in self._buffers:
            self._buffers[old] = Buffer(old.name, old.kind, self.varies(old))
        return self._buffers[old]

    def run(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node not in self.live:
                continue
            if node.blocks:
                copy_control = self.copy_loop if node.op in LOOPS else self.copy_if
                self._results[node] = copy_control(node)
            elif (copy := self.copy(node)) is not None:
                self.copies[node] = copy
                copy.name = copy.name or node.name

    def copy(self, node: Node) -> Node | None:
        if node.op == "result":
            return self._results[node.args[0]][node.attr]
        args = [self[a] for a in node.args]
        if node.op in self.hooks:
            return self.hooks[node.op](node, *args)
        if not node.pinned:
            return rebuild(self.g, node, args)
        attr = self.buffer(node.attr) if isinstance(node.attr, Buffer) else node.attr
        return self.g.statement(
            node.op, *args, kind=node.kind, attr=attr, varying=self.varies(node)
        )

    def kept(self, owner: Node) -> dict[int, Node]:
        """A statement's live carried params, or live results, by number."""
        if owner.op in LOOPS:
            return {k: p for k, p in enumerate(owner.blocks[0].params[1:]) if p in self.live}
        nodes = owner.block.nodes
        return {
            n.attr: n for n in nodes if n.op == "result" and n.args[0] is owner and n in self.live
        }

    def yields(self, block: Block, kept: Iterable[int]) -> list[Node]:
        """Copies ``block`` into the current one, and returns its live yields."""
        self.run(block.nodes)
        return [self[block.yields[k]] for k in kept]

    def enter(self, block: Block, kept: dict[int, Node], index: Node, params: list[Node]) -> None:
        self.copies[block.params[0]] = index
        index.name = block.params[0].name
        for (k, old), new in zip(kept.items(), params, strict=True):
            self.copies[old], new.name = new, old.name or block.yields[k].name

    def copy_loop(self, owner: Node) -> dict[int, Node]:
        kept, block = self.kept(owner), owner.blocks[0]

        def body(index: Node, params: list[Node]) -> list[Node]:
            self.enter(block, kept, index, params)
            return self.yields(block, kept)

        starts = [self[owner.args[k + 1]] for k in kept]
        varying = [self.varies(p) for p in kept.values()]
        results = self.g.loop(self[owner.args[0]], starts, varying, body, guarded=owner.attr)
        return dict(zip(kept, results, strict=True))

    def copy_if(self, owner: Node) -> dict[int, Node]:
        kept = self.kept(owner)
        varying = [self.varies(r) for r in kept.values()]
        results = self.branch(owner, lambda block: self.yields(block, kept), varying)
        return dict(zip(kept, results, strict=True))

    def branch(
        self, owner: Node, fill: Callable[[Block], list[Node]], varying: list[bool]
    ) -> list[Node]:
        test = self[owner.args[0]]
        if test.op == "const":
            return fill(owner.blocks[0 if test.value else 1])
        blocks = []
        for old in owner.blocks:
            with self.g.inside(barrier=True) as new:
                new.yields = fill(old)
            blocks.append(new)
        return self.g.close("if", (test,), blocks, varying)
