"""Questions about a whole graph: what is needed, what varies, what is linear, what can hoist."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

from .graph import SOURCES, Graph, Node

LOOPS = ("loop", "particles")
# Statements that matter for their own sake.
# The twist knows a draw by its turn, so every pass makes every draw.
ADJOINTS = frozenset({"add_read_adj", "add_input_adj", "draw"})
EFFECTS = ADJOINTS | {"require", "print", "put_state", "put_weight", "put_noise", "put_size"}
CONSTANT, AFFINE, NONLINEAR = 0, 1, 2

Levels = defaultdict[Any, int]  # For nodes and buffers.


def sources(node: Node) -> tuple[Node, ...]:
    """The values that a param or a result may take."""
    if node.op == "param" and node.attr == 0:
        return ()
    owner = node.block.owner if node.op == "param" else node.args[0]
    assert owner is not None
    k = node.attr - 1 if node.op == "param" else node.attr
    if owner.op in LOOPS:
        return owner.args[k + 1], owner.blocks[0].yields[k]
    return tuple(block.yields[k] for block in owner.blocks)


def controls(owner: Node) -> tuple[Node, ...]:
    """What decides whether, or how often, a statement's blocks run."""
    return (owner.args[0], owner.blocks[0].params[1]) if owner.attr else (owner.args[0],)


def enclosing(node: Node) -> Iterator[Node]:
    while node.block.owner is not None:
        node = node.block.owner
        yield node


def operands(node: Node, varying: Levels | None = None) -> tuple[Node, ...]:
    """What computing ``node`` needs. A check that all particles share ignores who is alive."""
    if node.blocks:
        return controls(node)
    if node.op == "param":
        return sources(node)
    if node.op == "result":
        owner = node.args[0]
        carried = owner.op in LOOPS
        return (
            (owner, owner.blocks[0].params[node.attr + 1]) if carried else (owner, *sources(node))
        )
    if node.op == "among" and varying is not None and not node.attr and not varying[node.args[0]]:
        return node.args[:1]
    return node.args


def needed(
    g: Graph, roots: Iterable[Node], varying: Levels | None = None, given: Container[Node] = ()
) -> set[Node]:
    """The nodes that ``roots`` depend on, through memory and control too, as far as ``given``."""
    writers: dict[tuple[Any, str], list[Node]] = defaultdict(list)
    for node in g.root.walk():
        if node.op in ("store", "reserve", "fill"):
            writers[node.attr, "load"].append(node)
        if node.op in ("add_adj", "take_adj", "clear_adj", "reserve"):
            writers[node.attr, "take_adj"].append(node)
    live: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node in live:
            continue
        live.add(node)
        pending += () if node in given else operands(node, varying)
        if node.block.owner is not None:
            pending.append(node.block.owner)
        if node.op in ("load", "take_adj"):
            pending += writers.pop((node.attr, node.op), ())
    return live


def propagate(g: Graph, rule: Callable[[Node, list[int]], int], steered: int) -> Levels:
    """The least levels that satisfy ``rule``, which maps operands' levels to a node's.

    A value that is chosen by something of a level above zero has the level ``steered``.
    """
    levels: Levels = defaultdict(int)

    def chosen_by(nodes: Iterable[Node]) -> int:
        return steered if any(levels[n] for n in nodes) else 0

    def level(node: Node) -> int:
        if node.op in ("param", "result"):
            owner = node.block.owner if node.op == "param" else node.args[0]
            assert owner is not None
            return max(
                (max(levels[s], chosen_by(controls(owner))) for s in sources(node)), default=0
            )
        if node.op == "load":
            return max(levels[node.attr], chosen_by(node.args))
        if node.op == "store":
            around = [c for owner in enclosing(node) for c in controls(owner)]
            return max(levels[node.args[1]], chosen_by([node.args[0], *around]))
        return rule(node, [levels[a] for a in node.args]) if node.kind != "none" else 0

    nodes = list(g.root.walk())
    changed = True
    while changed:
        changed = False
        for node in nodes:
            target, new = node.attr if node.op == "store" else node, level(node)
            if new > levels[target]:
                levels[target], changed = new, True
    return levels


def find_varying(g: Graph) -> Levels:
    """1 for what may differ between particles."""

    def rule(node: Node, args: list[int]) -> int:
        if node.op in ("widest", "any"):
            return 0
        return args[0] if node.op == "among" else int(node.op in SOURCES or any(args))

    return propagate(g, rule, 1)


def find_degree(g: Graph, seeds: Callable[[Node], int | None]) -> Levels:
    """CONSTANT, AFFINE or NONLINEAR, in the nodes to which ``seeds`` gives a degree."""

    def rule(node: Node, args: list[int]) -> int:
        seeded = seeds(node)
        if seeded is not None:
            return seeded
        if node.op == "finite" and args[0] <= AFFINE:
            return CONSTANT
        if node.op in ("add", "sub", "neg", "gaussian", "real"):
            return max(args)
        if node.op == "mul":
            return min(sum(args), NONLINEAR)
        if node.op == "among" or (node.op == "div" and not args[1]):
            return args[0]
        if node.op == "select" and not args[0]:
            return max(args)
        return NONLINEAR if any(args) else CONSTANT

    return propagate(g, rule, NONLINEAR)


def find_per_particle(g: Graph, live: set[Node], varying: Levels) -> set[Node]:
    """The top-level nodes that must run for each Pack of particles; the rest run once a step."""
    tops = [(top, [n for n in top.walk() if n in live]) for top in g.root.nodes if top in live]
    stay: set[Node] = set()
    written: set[Any] = set()  # The buffers that are written for each Pack.
    size = -1
    while size != len(stay) + len(written):
        size = len(stay) + len(written)
        read: set[Any] = set()  # Those that the nodes so far read for each Pack.
        for top, inside in tops:
            loads = {n.attr for n in inside if n.op == "load"}
            stores = {n.attr for n in inside if n.op in ("store", "reserve", "fill")}
            if (
                top.op in ("put_state", "put_weight", "put_noise", "print")
                or any(varying[n] or not stay.isdisjoint(operands(n, varying)) for n in inside)
                or any(b in written or varying[b] for b in loads | stores)
                or stores & read
            ):
                stay.add(top)
                written |= stores
                read |= loads
    return stay
