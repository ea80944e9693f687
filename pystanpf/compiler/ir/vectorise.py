"""From a function of one particle to a loop over Packs of them.

What all particles share moves in front of that loop. Branches and loops that depend on the data
alone stay as they are. A branch on the state runs both sides and selects; a loop on the state runs
until its last particle is done. Stores and checks inside either take a mask.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .analysis import EFFECTS, controls, find_per_particle, find_varying, needed
from .checks import shorten
from .copy import Copier
from .flow import Flow
from .graph import Graph, Node
from .simplify import simplify


class Vectoriser(Copier):
    """``effects`` are the statements to keep. ``entered`` makes the mask of live particles."""

    def __init__(
        self,
        source: Graph,
        effects: frozenset[str] = EFFECTS,
        entered: Callable[[Graph], Node] = lambda g: g.pure("entered", kind="bool"),
    ) -> None:
        self._source, self._entered = source, entered
        self._varying = find_varying(source)
        live = needed(source, (n for n in source.root.walk() if n.op in effects), self._varying)
        hooks: dict[str, Any] = {
            "entered": lambda node: entered(self.g),
            "gaussian": lambda node, x: x,
            "widest": self._widest,
            "noise": self._noise,
            "draw": self._draw,
            "store": self._store,
            "require": self._require,
            "print": self._print,
            "put_state": self._put,
            "put_weight": self._put,
        }
        super().__init__(Graph(simplify), live, hooks)
        self.g.copies = self.copies
        self.flow = Flow(self.g)
        self._mask = self.g.node(True)

    def build(self, after_each_pack: Callable[[], None] = lambda: None) -> Graph:
        tops = self._source.root.nodes
        stay = find_per_particle(self._source, self.live, self._varying)
        self.run(n for n in tops if n not in stay)

        def body(_: Node) -> None:
            self.run(n for n in tops if n in stay)
            after_each_pack()

        self.flow.loop(self.g.node(0), body, op="particles")
        return self.g

    def varies(self, item: Any) -> bool:
        return bool(self._varying[item])

    def copy(self, node: Node) -> Node | None:
        if node.op != "among":
            return super().copy(node)
        test = self[node.args[0]]
        if self.varies(node):
            return test & self[node.args[1]]
        # A loop that all particles share must still end once they are all dead.
        return test & self._any(self[node.args[1]] & self._mask) if node.attr else test

    @contextmanager
    def _under(self, test: Node) -> Iterator[None]:
        outer = self._mask
        self._mask = outer & test
        yield
        self._mask = outer

    def _any(self, test: Node) -> Node:
        return self.g.pure("any", test, kind="bool", varying=False) if test.varying else test

    def _widest(self, _: Any, n: Node) -> Node:
        if not n.varying:
            return n
        present = self.g.select(self._mask & self._entered(self.g), n, 0)
        return self.g.pure("widest", present, kind="int", varying=False)

    def _noise(self, node: Node, slot: Node) -> Node:
        if slot.varying:
            return self.g.pure("noise", slot, kind="real", attr=node.attr)
        row = self.g.pure("noise_row", slot, kind="row", attr=node.attr)
        return self.g.pure("noise_at", row, kind="real")

    def _draw(self, node: Node, *args: Node) -> Node:
        return self.g.statement("draw", self._mask, *args, kind=node.kind, attr=node.attr)

    def _store(self, node: Node, at: Node, value: Node) -> Node:
        buffer = self.buffer(node.attr)
        if buffer.varying and self._mask.value is not True:
            before = self.g.statement("load", at, kind=buffer.kind, attr=buffer)
            value = self.g.select(self._mask, value, before)
        return self.g.statement("store", at, value, attr=buffer)

    def _put(self, node: Node, *args: Node) -> Node:
        return self.g.statement(node.op, *args[:-1], shorten(args[-1]))

    def _print(self, node: Node, alive: Node, *value: Node) -> Node:
        return self.g.statement("print", alive & self._mask, *value, attr=node.attr)

    def _require(self, node: Node, bad: Node, *values: Node) -> None:
        mask = self._mask & self._entered(self.g) if self._mask.varying else self._mask
        self.g.require(bad & mask, node.attr, *values)

    def copy_if(self, owner: Node) -> dict[int, Node]:
        test = self[owner.args[0]]
        if not test.varying:
            return super().copy_if(owner)
        kept = self.kept(owner)
        with self._under(test):
            if_yes = self.yields(owner.blocks[0], kept)
        with self._under(~test):
            if_no = self.yields(owner.blocks[1], kept)
        return {k: self.g.select(test, a, b) for k, a, b in zip(kept, if_yes, if_no, strict=True)}

    def copy_loop(self, owner: Node) -> dict[int, Node]:
        """A guarded loop also gets a count of its trips, as its last result, for the reverse."""
        ragged = any(map(self.varies, controls(owner)))
        if not ragged and not owner.attr:
            return super().copy_loop(owner)
        kept, block, count = self.kept(owner), owner.blocks[0], self[owner.args[0]]

        def body(index: Node, params: list[Node]) -> list[Node]:
            params = params[: len(kept)]
            self.enter(block, kept, index, params)
            going = params[0] if owner.attr and ragged else self.g.node(True)
            if count.varying:
                going &= index < count
            with self._under(going):
                after = self.yields(block, kept)
            after = [self.g.select(going, a, b) for a, b in zip(after, params, strict=True)]
            return [*after, index + 1] if owner.attr else after

        starts = [self[owner.args[k + 1]] for k in kept]
        varying = [self.varies(p) for p in kept.values()]
        if owner.attr:
            starts = [starts[0] & self._mask if ragged else starts[0], *starts[1:], self.g.node(0)]
            varying.append(False)
        results = self.g.loop(self._widest(None, count), starts, varying, body, guarded=owner.attr)
        return dict(zip(kept, results, strict=False))


def vectorise(source: Graph) -> Graph:
    """The forward pass of a stage."""
    return Vectoriser(source).build()
