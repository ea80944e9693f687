"""Forward-mode derivatives: copies a graph with a tangent beside each value that needs one.

The guides take Jacobians this way. The reverse pass then differentiates those in turn.
"""

from __future__ import annotations

from collections.abc import Callable

from .analysis import Levels
from .copy import Copier, Hook
from .graph import Block, Buffer, Graph, Node
from .operations import OPERATIONS


class TangentCopier(Copier):
    """``degree`` says what depends on the seeds, and ``seed`` gives their tangents, or None."""

    def __init__(
        self,
        g: Graph,
        live: set[Node],
        hooks: dict[str, Hook],
        degree: Levels,
        seed: Callable[..., Node | None],
    ) -> None:
        super().__init__(g, live, hooks)
        self._degree, self._seed = degree, seed
        self._tangents: dict[Node, Node] = {}
        self._twins: dict[Buffer, Buffer] = {}
        self._result_tangents: dict[Node, dict[int, Node]] = {}

    def tangent(self, node: Node) -> Node:
        return self._tangents.get(node, self.g.node(0.0))

    def _active(self, item: Node | Buffer) -> bool:
        return item.kind == "real" and self._degree[item] > 0

    def copy(self, node: Node) -> Node | None:
        copy = super().copy(node)
        args = [self[a] for a in node.args] if node.op != "result" else []
        if isinstance(node.attr, Buffer):
            if self._active(node.attr):
                self._copy_memory(node, args)
        elif copy is not None and self._active(node):
            self._tangents[node] = self._derive(node, copy, args)
        return copy

    def _copy_memory(self, node: Node, args: list[Node]) -> None:
        twin = self._twins.setdefault(node.attr, Buffer(f"d_{node.attr.name}", "real"))
        if node.op in ("store", "fill"):
            args[-1] = self.tangent(node.args[-1])
        self._tangents[node] = self.g.statement(node.op, *args, kind=node.kind, attr=twin)

    def _derive(self, node: Node, copy: Node, args: list[Node]) -> Node:
        if node.op == "result":
            return self._result_tangents[node.args[0]][node.attr]
        if node.op == "select":
            return self.g.select(args[0], *map(self.tangent, node.args[1:]))
        total = self.g.node(0.0)
        if node.op not in OPERATIONS:
            seeded = self._seed(node, *args)
            return total if seeded is None else seeded
        if partials := OPERATIONS[node.op].partials:
            for old, slope in zip(node.args, partials(self.g, copy, *args), strict=True):
                if slope is not None:
                    total += self.tangent(old) * slope
        return total

    def _both(self, block: Block, kept: dict[int, Node], active: list[int]) -> list[Node]:
        return self.yields(block, kept) + [self.tangent(block.yields[k]) for k in active]

    def _split(
        self, owner: Node, kept: dict[int, Node], active: list[int], results: list[Node]
    ) -> dict[int, Node]:
        self._result_tangents[owner] = dict(zip(active, results[len(kept) :], strict=True))
        return dict(zip(kept, results, strict=False))

    def copy_loop(self, owner: Node) -> dict[int, Node]:
        kept, block = self.kept(owner), owner.blocks[0]
        active = [k for k, param in kept.items() if self._active(param)]

        def body(index: Node, params: list[Node]) -> list[Node]:
            self.enter(block, kept, index, params[: len(kept)])
            self._tangents.update(zip((kept[k] for k in active), params[len(kept) :], strict=True))
            return self._both(block, kept, active)

        starts = [self[owner.args[k + 1]] for k in kept]
        starts += [self.tangent(owner.args[k + 1]) for k in active]
        count, varying = self[owner.args[0]], [True] * len(starts)
        results = self.g.loop(count, starts, varying, body, guarded=owner.attr)
        return self._split(owner, kept, active, results)

    def copy_if(self, owner: Node) -> dict[int, Node]:
        kept = self.kept(owner)
        active = [k for k, result in kept.items() if self._active(result)]
        varying = [True] * (len(kept) + len(active))
        results = self.branch(owner, lambda block: self._both(block, kept, active), varying)
        return self._split(owner, kept, active, results)
