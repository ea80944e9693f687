"""The graph of each of the user's functions, as one of the kernel's stages."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from .context import Context, DrawMode
from .errors import Unsupported
from .interface import LEADING, Argument, Interface
from .ir.analysis import controls, find_varying
from .ir.graph import Graph, Node
from .trace import ENDLESS, Retrace, Tracer
from .values import Tensor, Value, each_index, item, offset, shape_of

T = TypeVar("T")
TWISTED = ("initial_rng", "transition_rng", "observation")  # The functions that the twist runs.


class Stages:
    def __init__(self, interface: Interface) -> None:
        self.interface = interface
        self._resizable: set[int] = set()
        for argument in interface.leaves:
            if not argument.type.plain:
                raise Unsupported(f"an argument of the type {argument.type}")
        self.size: int | None = None  # The state's, if the functions or the calls fix it.
        for key in ("initial_rng", "transition_rng"):
            if self.size is None:
                with contextlib.suppress(Unsupported):
                    self.size = self.trace(
                        key, lambda ctx, x: self.as_vector(ctx, x).shape[0].value
                    )

    def can_tilt(self) -> bool:
        """Whether the twist can put fractions in place of counts, and tell the draws apart."""
        if not self.interface.discrete:
            return False
        try:
            return not any(self.trace(key, lambda ctx, _: _is_ragged(ctx.g)) for key in TWISTED)
        except (Unsupported, RecursionError):
            return False

    def trace(
        self,
        key: str,
        finish: Callable[[Context, Any], T],
        mode: DrawMode = "pathwise",
        *,
        tilts: bool = False,
    ) -> T:
        """Runs one of the user's functions in a new context, and hands its result to ``finish``."""
        while True:
            ctx = Context(mode, tilts=tilts)
            ctx.replay = self.as_vector(ctx, self.cloud(ctx, "state")).at
            time = ctx.g.pure("time", kind="int")
            numbers = itertools.count()
            y, *own = (self._argument(ctx, a, numbers) for a in self.interface.arguments)
            fixed = {
                "x": self.cloud(ctx, "state"),
                "x_prev": self.cloud(ctx, "previous"),
                "y": _observation(y, time - 1),
                "t": time,
            }
            args = [*(fixed[name] for name in LEADING[key]), *own]
            tracer = Tracer(ctx, self.interface.program, self._resizable)
            with contextlib.suppress(Retrace):
                return finish(ctx, tracer.call(self.interface.functions[key], args))

    def state_size(self, ctx: Context) -> Node:
        return ctx.g.pure("state_size", kind="int") if self.size is None else ctx.g.node(self.size)

    def cloud(self, ctx: Context, name: str) -> Value:
        state = self.interface.state

        def at(d: Node) -> Node:
            node = ctx.g.pure("input", d, kind=state.kind, attr=name)
            node.name = node.name or name
            return node

        return Tensor((self.state_size(ctx),), state.kind, at) if state.rank else at(ctx.g.node(0))

    def as_vector(self, ctx: Context, state: Value) -> Tensor:
        if isinstance(state, Tensor):
            return state
        return Tensor((ctx.g.node(1),), state.kind, lambda _: state)

    def _argument(self, ctx: Context, argument: Argument, numbers: Iterator[int]) -> Any:
        if argument.parts:
            return tuple(self._argument(ctx, part, numbers) for part in argument.parts)
        g, number = ctx.g, next(numbers)
        shape = tuple(
            g.pure("dim", kind="int", attr=(number, axis)) if size is None else g.node(size)
            for axis, size in enumerate(argument.sizes)
        )

        def at(*index: Node) -> Node:
            node = g.pure("read", offset(ctx, shape, index), kind=argument.type.kind, attr=number)
            node.name = node.name or argument.name
            return node

        return Tensor(shape, argument.type.kind, at) if shape else at()

    def checked_state(self, ctx: Context, key: str, drawn: Value) -> Tensor:
        state, size = self.as_vector(ctx, drawn), self.state_size(ctx)
        message = f"{key} returned a state of size {{}}, but the state has size {{}}."
        ctx.require(state.shape[0].eq(size), message, state.shape[0], size)
        return state.view([size], state.at)

    def put_state(self, ctx: Context, state: Tensor, log_weight: Node) -> Graph:
        g = ctx.g
        each_index(ctx, state.shape, lambda d: ctx.check(g.finite(state.at(d))))
        alive = ctx.alive
        each_index(ctx, state.shape, lambda d: g.statement("put_state", d, state.at(d), alive))
        g.statement("put_weight", log_weight, alive)
        return g

    def draw(self, key: str, mode: DrawMode = "pathwise", *, tilts: bool = False) -> Graph:
        def finish(ctx: Context, drawn: Value) -> Graph:
            return self.put_state(ctx, self.checked_state(ctx, key, drawn), ctx.log_density.value)

        return self.trace(key, finish, mode, tilts=tilts)

    def density(self, key: str, sign: float = 1.0, *, tilts: bool = False) -> Graph:
        return self.trace(key, lambda ctx, value: put_density(ctx, value, sign), tilts=tilts)

    def size_of_state(self) -> Graph:
        def finish(ctx: Context, drawn: Value) -> Graph:
            ctx.g.statement("put_size", self.as_vector(ctx, drawn).shape[0])
            return ctx.g

        return self.trace("initial_rng", finish)

    def density_of_draws(self) -> Graph:
        """The transition's density, if the state is its draws themselves, in order."""

        def finish(ctx: Context, drawn: Value) -> Graph:
            result, given = (
                self.as_vector(ctx, drawn),
                self.as_vector(ctx, self.cloud(ctx, "state")),
            )
            if self.size is None or self.size != ctx.draws.value.value:
                raise Unsupported("a state that is not the draw itself")
            if any(result.at(d) is not given.at(d) for d in map(ctx.g.node, range(self.size))):
                raise Unsupported("a state that is not the draw itself")
            return put_density(ctx, ctx.log_density.value)

        return self.trace("transition_rng", finish, "replay")


def put_density(ctx: Context, value: Node, sign: float = 1.0) -> Graph:
    if sign < 0:
        ctx.check(value > -math.inf)
    ctx.g.statement("put_weight", sign * value, ctx.valid.value)
    return ctx.g


def _is_ragged(g: Graph) -> bool:
    """Whether the number of draws may differ between Packs, or a loop never end at a fraction."""
    varying = find_varying(g)

    def is_ragged(node: Node) -> bool:
        if node.op != "loop":
            return node.op == "widest" and bool(varying[node.args[0]])
        endless, draws = node.args[0].value == ENDLESS, any(n.op == "noise" for n in node.walk())
        return endless + draws + any(varying[c] for c in controls(node)) > 1

    return any(map(is_ragged, g.root.walk()))


def _observation(y: Value, at: Node) -> Value:
    assert isinstance(y, Tensor)
    return y.view(y.shape[1:], lambda k: y.at(at, k)) if len(shape_of(y)) > 1 else item(y, at)
