"""Reverse-mode derivatives: a stage's forward pass again, followed by its adjoint.

Each Pack of particles runs forward and then backward, so nothing is stored between steps. Inside a
loop or a branch, cheap arithmetic is computed again; the rest is kept through ``recall`` nodes,
which become pushes and pops. Adjoints stay Packs all the way to the arguments.

Every node gets an adjoint here. Those that lead to no parameter are dead code, and go.

Zero times NaN must not leak out of a dead particle or the untaken side of a branch. The first is
masked where it leaves the Pack's own values, and the second is gated at each product. So is an
infinite value that a later operation absorbs: see ``singular``.
"""

from __future__ import annotations

from collections.abc import Collection

from .copy import rebuild
from .flow import Cell
from .graph import Block, Graph, Node
from .operations import OPERATIONS
from .singular import Infinities
from .vectorise import Vectoriser

_FORWARD = frozenset({"put_state", "put_weight", "draw"})
_Step = tuple[Node, Node, Node]  # An operation, one of its operands, and the slope that it gets.


def differentiate(source: Graph, parameters: Collection[int]) -> Graph:
    """The reverse pass of a stage. ``parameters`` numbers the arguments that may need adjoints."""
    return _Reverser(source, parameters).build()


class _Reverser:
    def __init__(self, source: Graph, parameters: Collection[int]) -> None:
        nodes = list(source.root.walk())
        self._parameters = parameters
        self._draws = any(n.op == "put_state" for n in nodes)
        self._forward = Vectoriser(source, _FORWARD, self._carrying)
        self._infinities = Infinities(parameters)
        self._branches = any(map(self._may_ignore, self._forward.live))
        self.g, self.flow = self._forward.g, self._forward.flow
        self._zero = self.g.node(0.0)
        self._adjoints: dict[Node, Cell] = {}
        self._depths: dict[Block, int] = {self.g.root: 0}  # Of each block's adjoint cells.
        self._mirrors: dict[Block, Block] = {}  # Where a nested block is being reversed.
        self._primals: dict[Node, Node] = {}
        self._gated: set[Node] = set()
        self._used: set[Node] = set()  # Loops' results that need no gate.
        self._in_pack = False

    def build(self) -> Graph:
        self._forward.build(self._reverse_pack)
        self._sweep([n for n in self.g.root.nodes if n.op != "particles"])
        return self.g

    def _may_ignore(self, node: Node) -> bool:
        """Whether its result may be finite though something that it is made from is not."""
        is_choice = node.op == "if" or (node.op == "select" and node.kind == "real")
        return is_choice or self._infinities.absorbed_by(node)

    def _carrying(self, g: Graph) -> Node:
        return g.pure("has_adjoint", kind="bool", attr=self._draws)

    def _masked(self, adjoint: Node) -> Node:
        return self.g.select(self._carrying(self.g), adjoint, 0.0) if self._in_pack else adjoint

    def _reverse_pack(self) -> None:
        """Adjoints of shared values add up within the Pack, and are masked once at its end."""
        shared, self._adjoints = self._adjoints, {}
        self._depths[self.g.root] = self._depths[self.g.block] = self.flow.depth
        self._in_pack = True
        self._sweep(list(self.g.block.nodes))
        own, self._adjoints = self._adjoints, shared
        self._depths[self.g.root] = 0
        for node, cell in own.items():
            if node.block is self.g.root:
                self._add(node, self._masked(cell.value))
        self._in_pack = False

    def _add(self, node: Node, term: Node, gated: bool = False) -> None:
        if node.kind != "real" or node.op in ("const", "undefined") or term is self._zero:
            return
        if node not in self._adjoints:
            self._adjoints[node] = self.flow.cell(self._zero, self._depths[node.block])
        cell = self._adjoints[node]
        total = cell.value + term
        total.name = total.name or (node.name and f"{node.name}_adj")
        if gated and (cell.value is self._zero or self._is_gated(cell.value)):
            self._gated.add(total)
        self.flow.set(cell, total)

    def _take(self, node: Node) -> Node:
        cell = self._adjoints.pop(node, None)
        return cell.value if cell else self._zero

    def _is_gated(self, adjoint: Node) -> bool:
        """Whether it may be zero because its value went unused."""
        return adjoint in self._gated or (
            adjoint.op in ("result", "select") and adjoint not in self._used
        )

    def _primal(self, node: Node) -> Node:
        """The value that ``node`` had in the forward pass, where the reverse pass now stands."""
        if node.block.open:
            return node
        known = self._primals.get(node)
        if known is None or not known.block.open:
            row = OPERATIONS.get(node.op)
            if node.pinned or node.op == "param" or (row and row.costly):
                mirror = self._mirrors[node.block]
                known = self.g.pure("recall", node, kind=node.kind, block=mirror)
            else:
                known = rebuild(self.g, node, [self._primal(a) for a in node.args])
            known.name = known.name or node.name
            self._primals[node] = known
        return known

    def _sweep(self, nodes: list[Node]) -> None:
        results: dict[Node, dict[int, Node]] = {}
        for node in reversed(nodes):
            if node.op == "result":
                results.setdefault(node.args[0], {})[node.attr] = node
            elif node.op == "loop":
                self._reverse_loop(node, results.get(node, {}))
            elif node.op == "if":
                self._reverse_if(node, results.get(node, {}))
            elif node.kind == "none":
                self._reverse_statement(node)
            elif (adjoint := self._take(node)) is not self._zero:
                self._reverse_value(node, adjoint)

    def _reverse_statement(self, node: Node) -> None:
        g = self.g
        if node.op == "put_state":
            seed = g.pure("output_adj", self._primal(node.args[0]), kind="real")
            self._add(node.args[1], seed)
        elif node.op == "put_weight":
            self._add(node.args[0], g.pure("output_adj", kind="real"))
        elif node.op == "store" and node.attr.kind == "real":
            taken = g.statement("take_adj", self._primal(node.args[0]), kind="real", attr=node.attr)
            self._add(node.args[1], taken, self._branches)
        elif node.op == "fill":
            g.statement("clear_adj", attr=node.attr)

    def _reverse_value(self, node: Node, adjoint: Node) -> None:
        g = self.g
        if node.op in ("load", "input") or (node.op == "read" and node.attr in self._parameters):
            op = {"load": "add_adj", "input": "add_input_adj", "read": "add_read_adj"}[node.op]
            g.statement(op, self._primal(node.args[0]), self._masked(adjoint), attr=node.attr)
        elif node.op == "select":
            test = self._primal(node.args[0])
            self._add(node.args[1], g.select(test, adjoint, 0.0), True)
            self._add(node.args[2], g.select(test, 0.0, adjoint), True)
        elif node.op in OPERATIONS and (partials := OPERATIONS[node.op].partials):
            gated = self._is_gated(adjoint)
            slopes = partials(g, self._primal(node), *map(self._primal, node.args))
            steps = [(node, *pair) for pair in zip(node.args, slopes, strict=True)]
            for through, arg, slope in self._of_product(node, steps) if node.op == "mul" else steps:
                if slope is None:
                    continue
                term = adjoint * slope
                if gated and g.node(slope).op != "const":
                    term = g.op("gate", adjoint, term)
                self._add(arg, term, gated or self._infinities.absorbed_by(through))

    def _of_product(self, node: Node, steps: list[_Step]) -> list[_Step]:
        """Shortens two common cases: a square, and a factor that is an exponential."""
        if node.args[0] is node.args[1]:
            return [(node, node.args[0], 2.0 * steps[0][2])]
        return [
            (a, a.args[0], self._primal(node)) if a.op == "exp" else (node, a, slope)
            for _, a, slope in steps
        ]

    def _reverse_block(self, block: Block, adjoints: dict[int, Node], gated: bool) -> None:
        self._mirrors[block], self._depths[block] = self.g.block, self.flow.depth
        for k, adjoint in adjoints.items():
            self._add(block.yields[k], adjoint, gated or self._is_gated(adjoint))
        self._sweep(block.nodes)

    def _reverse_if(self, owner: Node, results: dict[int, Node]) -> None:
        adjoints = {k: self._take(result) for k, result in results.items()}
        self.flow.branch(
            self._primal(owner.args[0]),
            lambda: self._reverse_block(owner.blocks[0], adjoints, False),
            lambda: self._reverse_block(owner.blocks[1], adjoints, False),
        )

    def _reverse_loop(self, owner: Node, results: dict[int, Node]) -> None:
        block = owner.blocks[0]
        trips = self._primal(results[len(results) - 1] if owner.attr else owner.args[0])
        cells = {k: self.flow.cell(self._take(r)) for k, r in results.items() if r.kind == "real"}
        gated = any(self._is_gated(cell.value) for cell in cells.values()) or any(
            self._may_ignore(n) or (n.op == "store" and self._branches) for n in block.walk()
        )

        def body(index: Node) -> None:
            self._primals[block.params[0]] = trips - 1 - index
            self._reverse_block(block, {k: cell.value for k, cell in cells.items()}, gated)
            for k, cell in cells.items():
                self.flow.set(cell, self._take(block.params[k + 1]))

        self.flow.loop(trips, body)
        for k, cell in cells.items():
            if not gated:
                self._used.add(cell.value)
            self._add(owner.args[k + 1], cell.value, gated)
