"""The state of one trace: the graph, plus what every Stan function threads through unseen."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from .ir.flow import Action, Cell, Flow
from .ir.graph import Graph, Node, Operand
from .ir.simplify import simplify

# How a draw is made: from fixed noise; the same but held fixed, with its log-density kept; or
# read from the state, to find the density of the function that makes it.
DrawMode = Literal["pathwise", "score", "replay"]

UNROLL, UNROLL_INNERMOST = 6, 16


class Context(Flow):
    def __init__(self, mode: DrawMode = "pathwise", *, tilts: bool = False) -> None:
        super().__init__(Graph(simplify))
        self.mode = mode
        self.tilts = tilts  # Whether the twist may make the count and gamma draws.
        self.valid = self.cell(True)  # False where Stan would have thrown a domain_error.
        self.slot = self.cell(0)  # The next draw's noise.
        self.draws = self.cell(0)
        self.log_density = self.cell(0.0)  # Of the draws, unless the mode is "pathwise".
        self.terms = self.cell(0)  # Gaussian terms so far.
        self.replay: Callable[[Node], Node] = lambda k: k
        self._outer_valid = [self.g.pure("entered", kind="bool")]

    @property
    def alive(self) -> Node:
        alive = self.valid.value
        for outer in self._outer_valid:
            alive &= outer
        return alive

    def check(self, *conditions: Node) -> None:
        """Kills the particle unless they all hold."""
        for condition in conditions:
            self.set(self.valid, self.valid.value & condition)

    def among_live(self, test: Node, *, ends_loop: bool = False) -> Node:
        if test.value is False:
            return test
        return self.g.pure("among", test, self.alive, kind="bool", attr=ends_loop, varying=True)

    def require(self, good: Node, message: str, *values: Node) -> None:
        """Stops the run if a live particle fails the test."""
        self.g.require(self.among_live(~good), message, *values)

    def same_size(self, a: Node, b: Node, what: str) -> Node:
        """Requires two sizes to be equal, and returns the one that is better known."""
        self.require(a.eq(b), f"{what}: the sizes {{}} and {{}} must match.", a, b)
        return b if b.op == "const" and a.op != "const" else a

    def shared(self, size: Node) -> Node:
        """A size, which must be the same for every particle."""
        if not size.varying:
            return size
        widest = self.g.pure("widest", size, kind="int", varying=False)
        self.require(
            size.eq(widest), "a size is {} for one particle and {} for another.", size, widest
        )
        return widest

    def advance(self, counter: Cell) -> Node:
        before = counter.value
        self.set(counter, before + 1)
        return before

    @contextmanager
    def trying(self) -> Iterator[Cell]:
        """Checks inside kill no particle. The cell tells whether they all held."""
        outer = self.valid
        self._outer_valid.append(outer.value)
        self.valid = inner = self.cell(True)
        yield inner
        self._outer_valid.pop()
        self.valid = outer

    @contextmanager
    def _own_validity(self) -> Iterator[None]:
        """Checks inside start afresh, so a loop over shared values stays shared and can hoist."""
        with self.trying() as inner:
            yield
        self.check(inner.value)

    def branch(self, test: Node, yes: Action, no: Action = lambda: None) -> None:
        with self._own_validity():
            super().branch(test, yes, no)

    def loop(
        self, count: Node, body: Callable[[Node], object], go: Cell | None = None, op: str = "loop"
    ) -> None:
        with self._own_validity():
            super().loop(count, body, go, op)

    def each(
        self, start: Operand, stop: Operand, body: Callable[[Node], object], unroll: int = UNROLL
    ) -> None:
        """Calls ``body`` for start, ..., stop - 1, as straight code if those are few and known."""
        first = self.g.node(start)
        count = stop - first
        if count.op == "const" and count.value <= unroll:
            for k in range(count.value):
                body(first + k)
        else:
            self.loop(count, lambda k: body(first + k))

    def fold(
        self, start: Operand, stop: Operand, first: Operand, step: Callable[[Node, Node], Node]
    ) -> Node:
        """Applies ``step(so_far, k)`` for k = start, ..., stop - 1."""
        cell = self.cell(first)
        self.each(start, stop, lambda k: self.set(cell, step(cell.value, k)), UNROLL_INNERMOST)
        return cell.value

    def total(self, start: Operand, stop: Operand, term: Callable[[Node], Node]) -> Node:
        return self.fold(start, stop, 0.0, lambda so_far, k: so_far + term(k))
