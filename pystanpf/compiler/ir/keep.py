"""Chooses the values that a stage's forward pass leaves on the tape for its reverse pass."""

from __future__ import annotations

from .analysis import ADJOINTS, needed
from .graph import Graph, Node
from .operations import OPERATIONS

_MOST_ROWS = 3
# One instruction each, which is quicker than a trip through the tape.
_QUICK = frozenset({"div", "inv", "sqrt", "floor", "ceil", "trunc"})


def worth_keeping(forward: Graph, reverse: Graph) -> dict[Node, Node]:
    """Nodes of the reverse pass, each with its twin in the forward pass of the same source."""
    twins = {
        copy: forward.copies[node]
        for node, copy in reverse.copies.items()
        if node in forward.copies and _qualifies(copy) and _qualifies(forward.copies[node])
    }
    live = needed(reverse, (n for n in reverse.root.walk() if n.op in ADJOINTS), given=twins)
    return dict([pair for pair in twins.items() if pair[0] in live][:_MOST_ROWS])


def _qualifies(node: Node) -> bool:
    """Whether it is a costly value that each particle computes exactly once."""
    row, owner = OPERATIONS.get(node.op), node.block.owner
    costly = row is not None and row.costly and node.op not in _QUICK
    return costly and node.varying and owner is not None and owner.op == "particles"
