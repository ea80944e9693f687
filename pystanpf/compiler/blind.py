"""Finds the parameters that reach the likelihood through a jump, where no gradient follows them.

``round(N * eta)`` and ``uniform_rng(0, 1) < p`` are flat between their jumps, so their derivative
is zero, though the likelihood does depend on ``eta`` and ``p``. This module runs the program on
sets of parameter names in place of numbers. It reads stanc's tree, so it serves both kernels.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from .interface import Interface, find_interfaces
from .mir import Expr, Function, Program, Stmt

_STEPS = frozenset(
    {"round", "floor", "ceil", "trunc", "to_int", "step", "int_step", "rank"}
    | {"sort_indices_asc", "sort_indices_desc"}
)
_COMPARISONS = frozenset({"Less__", "Leq__", "Greater__", "Geq__"})
_SIZES = frozenset({"FnLength", "size", "rows", "cols", "dims", "num_elements"})
_SAME_ELEMENTS = frozenset(
    {"Transpose__", "transpose", "to_vector", "to_row_vector", "to_array_1d"}
)
_MOVING_SUPPORT = frozenset({"uniform_lpdf", "pareto_lpdf", "pareto_type_2_lpdf"})
# Draws that move with some parameter even under the score gradient.
_NEVER_HELD = frozenset(
    {"uniform_rng", "pareto_rng", "pareto_type_2_rng", "skew_double_exponential_rng"}
)


@dataclass(frozen=True)
class Reach:
    """The parameters that reach a value."""

    smoothly: frozenset[str] = frozenset()
    by_jump: frozenset[str] = frozenset()
    varies: bool = False  # Whether the value changes with the particle, the step or a loop's trip.

    def __or__(self, other: Reach) -> Reach:
        return Reach(
            self.smoothly | other.smoothly,
            self.by_jump | other.by_jump,
            self.varies or other.varies,
        )

    def jumped(self) -> Reach:
        return Reach(frozenset(), self.smoothly | self.by_jump, self.varies)

    def held(self) -> Reach:
        return replace(self, smoothly=frozenset())


# What reaches each element of a container, by its first index. Key 0 applies to every element.
Value = dict[int, Reach]
Scope = dict[str, Value]
_NOTHING, _VARYING = Reach(), Reach(varies=True)


def _whole(*values: Value) -> Reach:
    return functools.reduce(operator.or_, (r for v in values for r in v.values()), _NOTHING)


def _join(a: Value, b: Value) -> Value:
    return {k: a.get(k, _NOTHING) | b.get(k, _NOTHING) for k in {0, *a, *b}}


def _join_scopes(a: Scope, b: Scope) -> Scope:
    return {name: _join(a.get(name, {}), b.get(name, {})) for name in {*a, *b}}


@dataclass
class _Frame:
    """One call of a function."""

    scope: Scope
    control: Reach = _NOTHING  # What decides whether the current statement runs.
    result: Value = field(default_factory=dict)
    escaped: Scope = field(default_factory=dict)  # The variables at each break or continue.


def blind_parameters(program: Program, *, holds_draws: bool) -> list[str]:
    """The parameters, in order, of which the gradient of `particle_loglik` misses a path.

    With ``holds_draws``, as under the score gradient, a draw's density accounts for all that its
    parameters do later on.
    """
    analysis = _Analysis(program, holds_draws)
    analysis.run(program.blocks[1], _Frame({}))
    return [name for name in analysis.parameters if name in analysis.blind]


class _Analysis:
    def __init__(self, program: Program, holds_draws: bool) -> None:
        self.parameters: dict[str, None] = {}
        self.blind: set[str] = set()
        self._program, self._holds_draws = program, holds_draws
        self._interfaces = find_interfaces(program)
        self._calls: list[Function] = []
        self._filtering = False

    def _filter(self, interface: Interface, own: Sequence[Value]) -> None:
        functions, varying = interface.functions, {0: _VARYING}
        outer, self._filtering = self._filtering, True
        state, before = _join(self._call(functions["initial_rng"], own), varying), None
        while state != before:
            before = state
            state = _join(state, self._call(functions["transition_rng"], [state, varying, *own]))
        density = self._call(functions["observation"], [varying, state, varying, *own])
        self.blind |= _whole(density).by_jump
        self._filtering = outer

    def _call(self, function: Function, args: Sequence[Value]) -> Value:
        if function.body is None or any(function is f for f in self._calls):
            return {0: _whole(*args)}
        if any(e.name == function.name for e in function.body.expressions()):
            args = [_join(a, {0: _VARYING}) for a in args]  # A recursion is a loop.
        frame = _Frame({p.name: a for p, a in zip(function.parameters, args, strict=True)})
        self._calls.append(function)
        self.run(function.body, frame)
        self._calls.pop()
        return frame.result

    # Statements

    def run(self, stmt: Stmt, frame: _Frame) -> None:
        match stmt.kind:
            case "Block":
                for inner, after in zip(stmt.body, (*stmt.body[1:], None), strict=False):
                    if inner.kind == "IfElse":
                        self._branch(inner, after, frame)
                    else:
                        self.run(inner, frame)
            case "Decl":
                frame.scope[stmt.name] = {}
            case "Assignment":
                self._assign(stmt, frame)
            case "IfElse":
                self._branch(stmt, None, frame)
            case "For" | "While":
                self._loop(stmt, frame)
            case "Break" | "Continue":
                frame.escaped = _join_scopes(frame.escaped, frame.scope)
            case "Return":
                for value in self._all(stmt.exprs, frame):
                    frame.result = _join(frame.result, _join(value, {0: frame.control}))
            case "Call" if stmt.exprs[0].name == "FnReject" and self._filtering:
                self.blind |= frame.control.by_jump
            case _:
                self._all(stmt.exprs, frame)

    def _assign(self, stmt: Stmt, frame: _Frame) -> None:
        if any(e.name == "FnReadParam" for e in stmt.expressions()):
            self.parameters[stmt.name] = None
            frame.scope[stmt.name] = {0: Reach(frozenset({stmt.name}))}
            return
        value, *indices = self._all(stmt.exprs, frame)
        if indices:
            part = {stmt.exprs[1].position: _whole(value, *indices) | frame.control}
            frame.scope[stmt.name] = _join(frame.scope.get(stmt.name, {}), part)
        else:
            frame.scope[stmt.name] = _join(value, {0: frame.control})

    def _branch(self, stmt: Stmt, after: Stmt | None, frame: _Frame) -> None:
        yes, no = (_only(side) for side in stmt.body)
        if yes and yes.kind == "Return" and not no:
            no = after
        harmless = _is_clamp(stmt.exprs[0], _outcomes(yes, no, len(list(stmt.body[1].walk())) > 1))
        outer, before = frame.control, frame.scope
        frame.control |= self._test(stmt.exprs[0], frame, harmless, any(map(_kills, stmt.body)))
        scopes = []
        for side in stmt.body:
            frame.scope = dict(before)
            self.run(side, frame)
            scopes.append(frame.scope)
        frame.scope = _join_scopes(*scopes)
        if not any(s.kind in ("Return", "Break", "Continue") for s in stmt.walk()):
            frame.control = outer

    def _loop(self, stmt: Stmt, frame: _Frame) -> None:
        outer, before = frame.control, None
        while (frame.scope, frame.control) != before:
            before = dict(frame.scope), frame.control
            frame.control |= _whole(*self._all(stmt.exprs, frame)).held() | _VARYING
            frame.scope[stmt.name] = {0: frame.control}
            self.run(stmt.body[0], frame)
            frame.scope = _join_scopes(_join_scopes(before[0], frame.scope), frame.escaped)
        if not any(s.kind == "Return" for s in stmt.walk()):
            frame.control = outer

    # Expressions

    def _all(self, exprs: Iterable[Expr], frame: _Frame) -> list[Value]:
        return [self._evaluate(expr, frame) for expr in exprs]

    def _test(self, test: Expr, frame: _Frame, clamps: bool, guards: bool = False) -> Reach:
        """A clamp is continuous. A guard against a fixed bound is taken to be a safety net."""
        if guards and test.kind in ("EAnd", "EOr"):
            first, second = (self._test(arg, frame, False, True) for arg in test.args)
            return first | second
        fixed = test.name in _COMPARISONS and any(map(_is_constant, test.args))
        parts = test.args if clamps or (guards and fixed) else [test]
        return _whole(*self._all(parts, frame)).held()

    def _evaluate(self, expr: Expr, frame: _Frame) -> Value:
        if expr.kind == "Var":
            return frame.scope.get(expr.name, {})
        if expr.kind == "TernaryIf":
            test, *sides = expr.args
            guards = any(side.name == "negative_infinity" for side in sides)
            control = self._test(test, frame, _is_clamp(test, sides), guards)
            return _join(_join(*self._all(sides, frame)), {0: control})
        args = self._all(expr.args, frame)
        if expr.kind in ("Indexed", "TupleProjection") and (k := expr.args[1].position):
            return {0: args[0].get(0, _NOTHING) | args[0].get(k, _NOTHING) | _whole(*args[1:])}
        if expr.name in ("FnMakeArray", "FnMakeRowVec", "FnMakeTuple"):
            return {k: _whole(arg) for k, arg in enumerate(args, start=1)}
        if expr.kind == "Promotion" or (
            expr.name in _SAME_ELEMENTS and expr.args[0].type.rank == 1
        ):
            return args[0]
        if expr.kind == "UserDefined":
            return self._apply(expr, args)
        if expr.args and expr.args[0].type.base == "fun":
            return self._higher_order(expr, args[1:])
        return {0: self._builtin(expr, _whole(*args))}

    def _builtin(self, expr: Expr, given: Reach) -> Reach:
        if expr.name in _SIZES:
            return _NOTHING
        if expr.name in _STEPS or (expr.name in _COMPARISONS and given.varies):
            return given.jumped()
        if expr.name in _MOVING_SUPPORT and given.varies:
            return given | given.jumped()
        if expr.name.endswith("_rng"):
            given |= _VARYING
            if self._holds_draws and expr.name not in _NEVER_HELD:
                return given.held()
        return given.held() if expr.type.kind == "int" else given

    def _apply(self, call: Expr, args: list[Value]) -> Value:
        types = tuple(arg.type for arg in call.args)
        if function := self._program.find(call.name, types):
            return self._call(function, args)
        for interface in self._interfaces if call.name == "particle_loglik" else ():
            if tuple(a.type for a in interface.arguments) == (types[0], *types[2:]):
                self._filter(interface, args[2:])
        return {0: _whole(*args)}

    def _higher_order(self, call: Expr, args: list[Value]) -> Value:
        """Of any but reduce_sum, each argument is taken to reach each of the function's."""
        result: Value = {0: _whole(*args)}
        for function in self._program.named(call.args[0].name):
            given = [_join(result, {0: _VARYING})] * len(function.parameters)
            if call.name.startswith("reduce_sum"):
                given = [{0: _whole(args[0])}, {0: _VARYING}, {0: _VARYING}, *args[2:]]
            if len(given) == len(function.parameters):
                result = _join(result, {0: _whole(self._call(function, given))})
        return result


def _is_constant(expr: Expr) -> bool:
    return all(e.kind != "Var" and not e.name.endswith("_rng") for e in expr.walk())


def _only(stmt: Stmt) -> Stmt | None:
    """The one statement in a block, if it has just one."""
    found = [s for s in stmt.walk() if s.kind not in ("Block", "Skip")]
    return found[0] if len(found) == 1 else None


def _kills(side: Stmt) -> bool:
    only = _only(side)
    return any(e.name in ("FnReject", "negative_infinity") for e in (only.exprs if only else ()))


def _outcomes(yes: Stmt | None, no: Stmt | None, has_else: bool) -> list[Expr]:
    """The two values that an `if` chooses between, where that is all that it does."""
    if yes and no and (yes.kind, yes.name, yes.exprs[1:]) == (no.kind, no.name, no.exprs[1:]):
        return [*yes.exprs[:1], *no.exprs[:1]]
    if yes and yes.kind == "Assignment" and not has_else:
        old = Expr("Var", yes.name)
        return [yes.exprs[0], Expr("Indexed", "", (old, *yes.exprs[1:])) if yes.exprs[1:] else old]
    return []


def _form(expr: Expr) -> object:
    """The expression without its types."""
    if expr.kind == "Promotion":
        return _form(expr.args[0])
    return float(expr.name) if expr.kind == "Lit" else (expr.name, *map(_form, expr.args))


def _is_clamp(test: Expr, outcomes: Sequence[Expr]) -> bool:
    """Whether the outcomes plainly meet where the test changes: a min, a max, a hinge or abs."""
    if test.name not in _COMPARISONS or len(outcomes) != 2:
        return False
    a, b = map(_form, test.args)
    equal = [{a, b}, {("Minus__", a, b), 0.0}, {("Minus__", b, a), 0.0}]
    equal += [{x, ("PMinus__", x)} for x, other in ((a, b), (b, a)) if other == 0.0]
    return set(map(_form, outcomes)) in equal
