"""Mutable variables over the graph: branches and loops that find their own carried values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .graph import Graph, Node, Operand

Action = Callable[[], object]


@dataclass(eq=False)
class Cell:
    """A scalar variable. Change it only through ``Flow.set``."""

    value: Node
    depth: int  # The number of branches and loops around its declaration.


class Flow:
    def __init__(self, g: Graph) -> None:
        self.g = g
        self._journals: list[dict[Cell, Node]] = []

    @property
    def depth(self) -> int:
        return len(self._journals)

    def cell(self, value: Operand, depth: int | None = None) -> Cell:
        return Cell(self.g.node(value), self.depth if depth is None else depth)

    def set(self, cell: Cell, value: Operand) -> None:
        if cell.depth < self.depth:
            self._journals[-1].setdefault(cell, cell.value)
        cell.value = self.g.real(value) if cell.value.kind == "real" else self.g.node(value)

    def branch(self, test: Node, yes: Action, no: Action = lambda: None) -> None:
        if test.op == "const":
            (yes if test.value else no)()
            return
        with self.g.inside(barrier=True) as first:
            if_yes = self._changes(yes)
        with self.g.inside(barrier=True) as second:
            if_no = self._changes(no)
        merged = []
        for cell in if_yes | if_no:
            a, b = if_yes.get(cell, cell.value), if_no.get(cell, cell.value)
            if a.block.open and b.block.open:
                self.set(cell, self.g.select(test, a, b))
            else:
                first.yields.append(a)
                second.yields.append(b)
                merged.append(cell)
        results = self.g.close("if", (test,), (first, second), [True] * len(merged))
        for cell, result in zip(merged, results, strict=True):
            self.set(cell, result)

    def loop(
        self, count: Node, body: Callable[[Node], object], go: Cell | None = None, op: str = "loop"
    ) -> None:
        """Runs ``body(index)`` at most ``count`` times, and only while ``go`` holds.

        The body is built again until every cell that it changes is among the carried values.
        """
        carried = [go] if go else []

        def iterate() -> None:
            index = self.g.param("int", False)
            for cell in carried:
                self.set(cell, self.g.param(cell.value.kind, True))
            body(index)

        while True:
            with self.g.inside(barrier=op != "loop") as block:
                changed = self._changes(iterate)
            more = [c for c, value in changed.items() if c not in carried and value is not c.value]
            if not more:
                break
            carried.extend(more)
        block.yields = [changed[cell] for cell in carried]
        starts = [cell.value for cell in carried]
        results = self.g.close(op, (count, *starts), (block,), [True] * len(starts), bool(go))
        for cell, result in zip(carried, results, strict=True):
            self.set(cell, result)

    def _changes(self, action: Action) -> dict[Cell, Node]:
        """Runs ``action``, undoes what it did to outer cells, and returns their new values."""
        self._journals.append({})
        action()
        changed = {}
        for cell, before in self._journals.pop().items():
            changed[cell], cell.value = cell.value, before
        return changed
