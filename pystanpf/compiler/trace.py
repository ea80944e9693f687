"""Runs the user's Stan functions on symbolic values, which leaves their graph in a Context.

Calls are inlined, and short loops with known bounds are unrolled. After a ``return``, ``break`` or
``continue`` that only some particles take, the rest of the block runs under a branch on a flag.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import indexing, library, messages
from .context import UNROLL, UNROLL_INNERMOST, Context
from .errors import Unsupported
from .ir.flow import Cell
from .ir.graph import Node
from .mir import Expr, Function, Program, Stmt, Type
from .records import check_type, current, outline, typed
from .values import (
    Merge,
    Record,
    Shape,
    Tensor,
    Value,
    Variable,
    build,
    common_shape,
    item,
    shape_of,
)

_EXITS = ("Return", "Break", "Continue")
_MOST_COPIES = 256  # Of a statement, by unrolling the loops around it.
ENDLESS = 2**53


class Retrace(Exception):
    """The trace learnt something that an earlier part of it needed, and must start again."""


@dataclass
class _Frame:
    """One inlined call."""

    function: Function
    names: dict[str, Any]  # Variables, values, and tuples of either. None until it has a size.
    result: Merge
    depth: int
    returned: Cell
    direct: Value | None = None  # The result, if no branch or loop surrounds its return.
    loops: list[tuple[Cell, Cell]] = field(default_factory=list)  # Broke, and broke or continued.


class Tracer:
    """``resizable`` holds the functions and conditionals whose results need memory."""

    def __init__(self, ctx: Context, program: Program, resizable: set[int]) -> None:
        self.ctx, self.g, self._program, self._resizable = ctx, ctx.g, program, resizable
        self._frames: list[_Frame] = []
        self._copies = 1

    @property
    def _frame(self) -> _Frame:
        return self._frames[-1]

    def call(self, function: Function, args: Sequence[Record]) -> Any:
        """The function's result: None if it is void."""
        assert function.body is not None
        if any(frame.function is function for frame in self._frames):
            raise Unsupported("recursion")
        ctx = self.ctx
        names = {p.name: typed(a, p.type) for p, a in zip(function.parameters, args, strict=True)}
        merge = Merge(ctx, id(function) in self._resizable)
        frame = _Frame(function, dict(names), merge, ctx.depth, ctx.cell(False))
        self._frames.append(frame)
        try:
            self._run([function.body])
        except Unsupported as error:
            error.function = error.function or function.name
            raise
        self._frames.pop()
        result = merge.get() if frame.direct is None else frame.direct
        if result is None and function.returns:
            raise Unsupported(f"{function.name}, which never returns")
        return result

    def _put(self, merge: Merge, site: object, value: Record) -> None:
        try:
            merge.put(value)
        except Merge.Reshaped:
            self._resizable.add(id(site))
            raise Retrace from None

    # Statements

    def _run(self, statements: Sequence[Stmt]) -> None:
        for k, stmt in enumerate(statements):
            rest = tuple(statements[k + 1 :])
            if rest and stmt.kind == "IfElse" and any(map(_always_exits, stmt.body)):
                # The rest belongs to the other side, and then needs no flag.
                sides = [
                    b if _always_exits(b) else Stmt("Block", body=(b, *rest)) for b in stmt.body
                ]
                self._execute(dataclasses.replace(stmt, body=tuple(sides)))
                return
            self._execute(stmt)
            if rest and any(s.kind in _EXITS for s in stmt.walk()):
                self.ctx.branch(~self._skipping(), lambda rest=rest: self._run(rest))  # type: ignore[misc]
                return

    def _skipping(self) -> Node:
        frame = self._frame
        return frame.returned.value | (frame.loops[-1][1].value if frame.loops else False)

    def _execute(self, stmt: Stmt) -> None:
        ctx, frame = self.ctx, self._frame
        match stmt.kind:
            case "Block" | "Skip":
                self._run(stmt.body)
            case "Decl":
                self._declare(stmt)
            case "Assignment":
                self._assign(stmt)
            case "IfElse":
                test = self._test(stmt.exprs[0])
                ctx.branch(test, lambda: self._run(stmt.body[:1]), lambda: self._run(stmt.body[1:]))
            case "For":
                self._for(stmt)
            case "While":
                self._while(stmt)
            case "Break" | "Continue":
                for flag in frame.loops[-1][stmt.kind == "Continue" :]:
                    ctx.set(flag, True)
            case "Return":
                if stmt.exprs and ctx.depth == frame.depth:
                    frame.direct = self.evaluate(stmt.exprs[0])
                elif stmt.exprs:
                    self._put(frame.result, frame.function, self.evaluate(stmt.exprs[0]))
                ctx.set(frame.returned, True)
            case "Call" if stmt.exprs[0].name == "FnReject":
                ctx.check(self.g.node(False))
            case "Call" if stmt.exprs[0].name in messages.STATEMENTS:
                parts = [
                    e.name if e.kind == "Text" else self.evaluate(e) for e in stmt.exprs[0].args
                ]
                messages.STATEMENTS[stmt.exprs[0].name](ctx, parts)
            case "Call" if stmt.exprs[0].name == "FnValidateSize":
                pass  # The declaration that follows checks it.
            case "Call":
                self._apply(stmt.exprs[0])
            case _:
                raise Unsupported(f"a {stmt.kind} statement")

    def _declare(self, stmt: Stmt) -> None:
        check_type(stmt.type)

        def variable(declared: Type, sizes: Iterator[Expr]) -> Any:
            if declared.is_tuple:
                return tuple(variable(part, sizes) for part in declared.parts)
            shape = [self.ctx.shared(self._scalar(next(sizes))) for _ in range(declared.rank)]
            for size in shape:
                self.ctx.require(size >= 0, f"{stmt.name} is declared with the size {{}}.", size)
            unset = -(2**31) if declared.kind == "int" else math.nan
            return Variable(self.ctx, shape, declared.kind, stmt.name, unset)

        # A foreach variable, or one of stanc's own, is sized by its assignment.
        sized = bool(stmt.exprs) or not any(leaf.rank for leaf in stmt.type.leaves())
        self._frame.names[stmt.name] = variable(stmt.type, iter(stmt.exprs)) if sized else None

    def _assign(self, stmt: Stmt) -> None:
        ctx, value, indices = self.ctx, self.evaluate(stmt.exprs[0]), list(stmt.exprs[1:])

        def like(value: Record) -> Any:
            if isinstance(value, tuple):
                return tuple(map(like, value))
            return Variable(ctx, shape_of(value), value.kind, stmt.name)

        def put(target: Any, value: Any) -> None:
            if isinstance(target, tuple):
                for pair in zip(target, value, strict=True):
                    put(*pair)
            else:
                indexing.assign(ctx, target, self._axes(indices, target.shape, stmt.name), value)

        if not isinstance(target := self._frame.names[stmt.name], Variable | tuple):
            target = self._frame.names[stmt.name] = like(value)
        while indices and indices[0].kind == "Slot":
            target = target[indices.pop(0).position - 1]
        put(target, value)

    def _iteration(self, stmt: Stmt, broke: Cell) -> Node:
        """Runs a loop's body once, and returns whether the loop goes on."""
        self._frame.loops.append((broke, self.ctx.cell(False)))
        self._run(stmt.body)
        self._frame.loops.pop()
        return ~(broke.value | self._frame.returned.value)

    def _for(self, stmt: Stmt) -> None:
        ctx, body = self.ctx, stmt.body[0]
        first, last = map(self._scalar, stmt.exprs)
        assigned = {s.name for s in body.walk() if s.kind == "Assignment"}
        if any(e.kind == "Var" and e.name in assigned for e in _sized_by_value(stmt.exprs[1])):
            raise Unsupported("a loop that changes its own bound")
        if any(e.name.endswith("_rng") for e in stmt.exprs[1].walk()):
            raise Unsupported("a draw in a loop's upper bound, which Stan repeats at each trip")
        trips = last - first + 1
        broke, go = ctx.cell(False), ctx.cell(True)
        stops = any(s.kind in ("Return", "Break") for s in body.walk())

        def iterate(k: Node) -> None:
            k.name = k.name or stmt.name
            self._frame.names[stmt.name] = first + k
            ctx.set(go, self._iteration(stmt, broke))

        indexes = any(e.kind == "Var" and e.name == stmt.name for e in body.expressions())
        longest = min(UNROLL_INNERMOST if indexes else UNROLL, _MOST_COPIES // self._copies)
        if trips.op == "const" and trips.value <= longest:
            copies, self._copies = self._copies, self._copies * max(trips.value, 1)
            for k in range(trips.value):
                ctx.branch(go.value, lambda k=k: iterate(self.g.node(k)))  # type: ignore[misc]
            self._copies = copies
        else:
            ctx.loop(trips, iterate, go if stops else None)

    def _while(self, stmt: Stmt) -> None:
        ctx = self.ctx
        broke, go = ctx.cell(False), ctx.cell(False)

        def test() -> None:
            ctx.set(go, ctx.among_live(self._test(stmt.exprs[0]), ends_loop=True))

        def iterate(_: Node) -> None:
            ctx.branch(self._iteration(stmt, broke), test, lambda: ctx.set(go, False))

        test()
        ctx.loop(self.g.node(ENDLESS), iterate, go)

    # Expressions

    def evaluate(self, expr: Expr) -> Any:
        check_type(expr.type)
        value = self._evaluate(expr)
        if value is None or len(shape_of(value)) != expr.type.rank:
            raise Unsupported(f"{expr.name or expr.kind} with the result type {expr.type}")
        return typed(value, expr.type)

    def _scalar(self, expr: Expr) -> Node:
        return item(self.evaluate(expr))

    def _test(self, expr: Expr) -> Node:
        return ~self._scalar(expr).eq(0)

    def _evaluate(self, expr: Expr) -> Any:
        match expr.kind:
            case "Lit":
                return self.g.node(int(expr.name) if expr.type.kind == "int" else float(expr.name))
            case "Var":
                return current(self._frame.names[expr.name])
            case "TupleProjection":
                return self.evaluate(expr.args[0])[expr.args[1].position - 1]
            case "Promotion":
                return self.evaluate(expr.args[0])
            case "StanLib" if expr.name == "eval":  # stanc adds it where an overload calls another.
                return self.evaluate(expr.args[0])
            case "Indexed":
                container = self.evaluate(expr.args[0])
                assert isinstance(container, Tensor)
                label = next((e.name for e in expr.walk() if e.kind == "Var"), "a container")
                return indexing.read(container, self._axes(expr.args[1:], container.shape, label))
            case "TernaryIf":
                yes, no = (lambda e=e: self.evaluate(e) for e in expr.args[1:])
                return self._conditional(expr, yes, no)
            case "EAnd" | "EOr":

                def second() -> Node:
                    return self.g.select(self._test(expr.args[1]), 1, 0)

                if expr.kind == "EAnd":
                    return self._conditional(expr, second, lambda: self.g.node(0))
                return self._conditional(expr, lambda: self.g.node(1), second)
        return self._apply(expr)

    def _conditional(
        self, expr: Expr, yes: Callable[[], Value], no: Callable[[], Value]
    ) -> Value | None:
        test = self._test(expr.args[0])
        if test.op == "const":
            return yes() if test.value else no()
        merge = Merge(self.ctx, id(expr) in self._resizable)
        self.ctx.branch(
            test,
            lambda: self._put(merge, expr, typed(yes(), expr.type)),
            lambda: self._put(merge, expr, typed(no(), expr.type)),
        )
        return merge.get()

    def _axes(self, indices: Sequence[Expr], shape: Shape, label: str) -> list[indexing.Axis]:
        ctx, axes = self.ctx, []
        for index, size in zip(indices, shape, strict=False):
            given: list[Any] = [self.evaluate(e) for e in index.args]
            if index.kind == "All":
                axes.append(indexing.whole(size))
            elif index.kind in ("Between", "Upfrom"):
                last = given[1] if index.kind == "Between" else size
                axes.append(indexing.run(ctx, given[0], _length(given[0], last), size, label))
            elif isinstance(given[0], Tensor):
                axes.append(indexing.listed(ctx, given[0], size, label))
            else:
                axes.append(indexing.single(ctx, given[0], size, label))
        return axes

    def _passed(self, name: str) -> Callable[..., Any]:
        """One of the user's functions as a solver's argument. Its first call picks the overload."""

        def call(*args: Record) -> Any:
            given = list(map(outline, args))
            fits = [
                f
                for f in self._program.named(name)
                if f.body and list(map(outline, f.types)) == given
            ]
            if len(fits) != 1:
                raise Unsupported(f"a solver on the overloaded function {name}")
            return self.call(fits[0], args)

        return call

    def _apply(self, expr: Expr) -> Any:
        if expr.kind == "StanLib" and expr.name not in library.FUNCTIONS:
            raise Unsupported(expr.name)
        args: list[Any] = [
            self._passed(a.name) if a.type.base == "fun" else self.evaluate(a) for a in expr.args
        ]
        if expr.name == "FnMakeTuple":
            return tuple(map(self._detached, args))
        if expr.kind == "StanLib":
            return library.apply(self.ctx, expr.name, args)
        if expr.name == "FnLength":
            return (
                shape_of(args[0])[0]
                if expr.args[0].type.arrays
                else library.size(self.ctx, args[0])
            )
        if expr.name in ("FnMakeArray", "FnMakeRowVec"):
            return self._stack(args, expr.type.kind)
        function = self._program.find(expr.name, tuple(arg.type for arg in expr.args))
        if function is None:
            raise Unsupported(expr.name or expr.kind)
        result = self.call(function, args)
        if expr.name == "pf_round" and self.ctx.tilts and isinstance(result, Node):
            fractions = self.g.pure("fractions", kind="bool")
            return self.g.select(fractions, self.g.op("unrounded", args[0]), result)
        return result

    def _detached(self, value: Record) -> Record:
        """A copy that later assignments cannot change, as in ``(a, b) = (b, a)``."""
        if isinstance(value, tuple):
            return tuple(map(self._detached, value))
        if isinstance(value, Tensor) and value.memory:
            return build(self.ctx, value.shape, value.at, value.kind)
        return value

    def _stack(self, parts: list[Value], kind: str) -> Tensor:
        """A literal array, row vector or matrix."""
        ctx = self.ctx
        inner = common_shape(ctx, "a literal's items", *map(shape_of, parts)) if parts else ()
        out = Variable(ctx, (self.g.node(len(parts)), *inner), kind)
        for k, part in enumerate(parts):
            indexing.assign(
                ctx, out, [indexing.single(ctx, self.g.node(k + 1), out.shape[0], "")], part
            )
        return out.read()


def _length(first: Node, last: Node) -> Node:
    """``last - first + 1``, which is known in ``x[k : k + 2]`` though ``k`` is not."""

    def split(x: Node) -> tuple[Node, int]:
        shifted = x.op == "add" and x.args[0].op == "const"
        return (x.args[1], x.args[0].value) if shifted else (x, 0)

    (a, from_a), (b, from_b) = split(first), split(last)
    return b - a + (from_b - from_a + 1)


def _sized_by_value(expr: Expr) -> list[Expr]:
    """The parts of an expression whose values matter to it, and not only their sizes."""
    if expr.name in ("FnLength", "size", "rows", "cols", "num_elements"):
        return []
    return [expr, *(part for arg in expr.args for part in _sized_by_value(arg))]


def _always_exits(stmt: Stmt) -> bool:
    if stmt.kind == "IfElse":
        return all(map(_always_exits, stmt.body))
    return stmt.kind in _EXITS or (stmt.kind == "Block" and any(map(_always_exits, stmt.body)))
