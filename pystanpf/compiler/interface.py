"""Finds the state-space model in a Stan program, and says what to change if it is mis-declared."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from .errors import ModelError
from .library import FUNCTIONS
from .mir import INT, REAL, Expr, Function, Parameter, Program, Type

ENTRY_POINTS = ("particle_loglik", "particle_states_rng", "particle_filter")
_STATES = (REAL, INT, Type("vector"), Type("row_vector"), Type("real", 1), Type("int", 1))

# Each function's arguments before the user's own. A density's name ends in _lpdf or _lpmf.
LEADING = {
    "initial_rng": (),
    "transition_rng": ("x_prev", "t"),
    "observation": ("y", "x", "t"),
    "initial_proposal_rng": ("y",),
    "proposal_rng": ("x_prev", "y", "t"),
    "initial_proposal": ("x", "y"),
    "proposal": ("x", "x_prev", "y", "t"),
    "initial": ("x",),
    "transition": ("x", "x_prev", "t"),
}
_REQUIRED = ("initial_rng", "transition_rng", "observation")


@dataclass(frozen=True)
class Argument:
    """``y`` or one of the user's own. ``sizes`` holds those that every call fixes."""

    name: str
    type: Type
    is_data: bool
    sizes: tuple[int | None, ...]
    parts: tuple[Argument, ...] = ()  # Of a tuple.

    def leaves(self) -> list[Argument]:
        return [leaf for part in self.parts for leaf in part.leaves()] if self.parts else [self]


@dataclass(frozen=True)
class Interface:
    program: Program
    arguments: tuple[Argument, ...]  # y first.
    state: Type
    functions: dict[str, Function]  # By their keys in LEADING.
    discrete: bool

    @property
    def leaves(self) -> list[Argument]:
        """The arguments as the kernel gets them, with each part of a tuple apart."""
        return [leaf for argument in self.arguments for leaf in argument.leaves()]


def declared_entry_points(program: Program) -> list[Function]:
    defined = {f.name for f in program.functions if f.body}
    return [f for f in program.functions if f.name in ENTRY_POINTS and f.name not in defined]


def find_interfaces(program: Program) -> list[Interface]:
    """One for each distinct list of arguments among the declared entry points."""
    groups: dict[tuple[Type, ...], list[Function]] = defaultdict(list)
    for entry in declared_entry_points(program):
        _check_entry(entry)
        groups[entry.types].append(entry)
    return [_interface(program, entries) for entries in groups.values()]


def settings_are_data(program: Program) -> bool:
    """Whether every call passes the ``pf`` of the data block, so that the data show the filter."""
    if any(
        e.name in ENTRY_POINTS for f in program.functions if f.body for e in f.body.expressions()
    ):
        return False
    calls = [e for block in program.blocks for e in block.expressions() if e.name in ENTRY_POINTS]
    return "pf" in program.inputs and all(
        e.args[1].kind == "Var" and e.args[1].name == "pf" for e in calls
    )


def _signature(returns: object, name: str, parameters: list[Parameter]) -> str:
    return f"{returns} {name}({', '.join(f'{p.type} {p.name}' for p in parameters)})"


def _as_written(f: Function) -> str:
    return _signature(f.returns or "void", f.name, list(f.parameters))


def _item(series: Type) -> Type | None:
    """The type of one observation."""
    if not series.arrays:
        return {1: REAL, 2: Type("row_vector")}.get(series.rank)
    item = Type(series.base, series.arrays - 1)
    return item if item.plain and item.rank <= 1 else None


def _check_entry(entry: Function) -> None:
    if len(entry.types) < 2 or entry.types[1] != Type("vector") or not _item(entry.types[0]):
        raise ModelError(
            f"{entry.name} must take the observations and then the settings, as in\n"
            f"  {entry.name}(data array[] real y, data vector pf, ...)\n"
            "where y is a vector, a matrix, or an array of reals, integers, vectors or integer "
            f"arrays. It is declared as\n  {_as_written(entry)}"
        )


def _interface(program: Program, entries: list[Function]) -> Interface:
    entry = entries[0]
    own = list(entry.parameters[2:])
    initial = program.find("initial_rng", entry.types[2:])
    guess = initial or next(
        iter(program.named("initial_rng") + program.named("transition_rng")), None
    )
    state = guess.returns if guess and guess.returns else REAL
    if state not in _STATES:
        raise ModelError(
            f"The state has the type {state}, but must be a real, a vector, an int or an array "
            "of reals or integers. Change what initial_rng returns."
        )
    types = {"x": state, "x_prev": state, "t": INT, "y": _item(entry.types[0]) or REAL}
    functions = {}
    for key, leading in LEADING.items():
        parameters = [*(Parameter(name, types[name]) for name in leading), *own]
        if found := _find_function(program, key, parameters, state, entry):
            functions[key] = found
    for declared in entries:
        _check_result(declared, state)
    for function in (*entries, *functions.values()):
        _check_order(function, entry)
    draws = [(f, e) for f, e in _reachable(program, list(functions.values())) if _is_draw(e)]
    for function, call in draws:
        if call.name not in FUNCTIONS:
            raise ModelError(
                f"{function.name} calls {call.name}, which cannot draw from the filter's fixed "
                "noise. Write the draw in terms of others, such as a quantile function of "
                "uniform_rng(0, 1)."
            )
    arguments = _arguments(program, entries)
    for key, function in functions.items():
        _check_data(function, LEADING[key], arguments[1:])
    discrete = state.kind == "int" or any(call.type.kind == "int" for _, call in draws)
    return Interface(program, arguments, state, functions, discrete)


def _find_function(
    program: Program, key: str, parameters: list[Parameter], state: Type, entry: Function
) -> Function | None:
    draws = key.endswith("_rng")
    names = [key] if draws else [f"{key}_lpdf", f"{key}_lpmf"]
    name = names[-1] if parameters and parameters[0].type.kind == "int" else names[0]
    returns = state if draws else REAL
    found = program.find(name, tuple(p.type for p in parameters))
    if found and found.returns == returns:
        return found
    written = [f for n in names for f in program.named(n)]
    several_models = len({f.types for f in declared_entry_points(program)}) > 1
    if key not in _REQUIRED and (not written or several_models):
        return None
    wanted = f"  {_signature(returns, name, parameters)}"
    if not written:
        raise ModelError(f"The functions block must define {name}. Add\n{wanted} {{ ... }}")
    raise ModelError(
        f"{written[0].name} does not match {entry.name} and the state. It is "
        f"{'defined' if written[0].body else 'declared with no body'} as\n"
        f"  {_as_written(written[0])}\nbut must be defined as\n{wanted}"
    )


def _check_order(function: Function, entry: Function) -> None:
    """Arguments pass by position, so two of one type would swap unnoticed. New names are fine."""
    wanted = [p.name for p in entry.parameters[2:]]
    found = [p.name for p in function.parameters[len(function.parameters) - len(wanted) :]]
    if any(name != ours and name in wanted for name, ours in zip(found, wanted, strict=True)):
        raise ModelError(
            f"{function.name} ends in the arguments ({', '.join(found)}), but {entry.name} in "
            f"({', '.join(wanted)}). They pass by position, so give them the same order."
        )


def _check_data(function: Function, leading: tuple[str, ...], own: tuple[Argument, ...]) -> None:
    """stanc makes a ``data real`` a plain double, which cannot carry a derivative."""
    constant = [*(name in ("y", "t") for name in leading), *(argument.is_data for argument in own)]
    for parameter, is_constant in zip(function.parameters, constant, strict=True):
        if parameter.is_data and parameter.type == REAL and not is_constant:
            raise ModelError(
                f"{function.name} declares `data real {parameter.name}`, but it may depend on the "
                "parameters. Remove `data`, or add it in the declaration of particle_loglik too."
            )


def _check_result(entry: Function, state: Type) -> None:
    moments = "matrix" if state.rank else "vector"
    expected = {
        "particle_loglik": REAL,
        "particle_states_rng": Type(state.base, state.arrays + 1),
        "particle_filter": Type(f"tuple(vector, vector, {moments}, {moments})"),
    }[entry.name]
    if entry.returns != expected:
        raise ModelError(
            f"{entry.name} is declared to return {entry.returns or 'void'}, but for a state of "
            f"type {state} it returns {expected}."
        )


def _is_draw(call: Expr) -> bool:
    return call.kind == "StanLib" and call.name.endswith("_rng")


def _reachable(program: Program, roots: list[Function]) -> Iterator[tuple[Function, Expr]]:
    """Every expression that the roots can reach, with the function that holds it."""
    seen = {id(f) for f in roots}
    for function in roots:
        for expr in function.body.expressions() if function.body else ():
            yield function, expr
            if expr.kind != "UserDefined" and expr.type.base != "fun":
                continue
            exact = program.find(expr.name, tuple(arg.type for arg in expr.args))
            for callee in [exact] if exact else program.named(expr.name):
                if id(callee) not in seen:
                    seen.add(id(callee))
                    roots.append(callee)


def _arguments(program: Program, entries: list[Function]) -> tuple[Argument, ...]:
    """What the calls reveal: literal sizes, and arguments that are data at every one."""

    def calls(exprs: Iterator[Expr]) -> list[Expr]:
        ours = [e for e in exprs if e.kind == "UserDefined" and e.name in ENTRY_POINTS]
        return [e for e in ours if tuple(arg.type for arg in e.args) == entries[0].types]

    outer = [call for block in program.blocks for call in calls(block.expressions())]
    inner = [call for f in program.functions if f.body for call in calls(f.body.expressions())]
    declared: dict[str, set[tuple[int | None, ...]]] = defaultdict(set)
    for stmt in (s for block in program.blocks for s in block.walk() if s.kind == "Decl"):
        declared[stmt.name].add(tuple(int(e.name) if e.kind == "Lit" else None for e in stmt.exprs))

    def sizes(expr: Expr) -> tuple[int | None, ...]:
        if expr.kind == "Var" and len(declared[expr.name]) == 1:
            return next(iter(declared[expr.name]))
        if expr.kind == "Indexed" and all(
            i.kind == "Single" and not i.args[0].type.rank for i in expr.args[1:]
        ):
            return sizes(expr.args[0])[len(expr.args) - 1 :]
        return ()

    def argument(name: str, kind: Type, is_data: bool, passed: list[Expr]) -> Argument:
        options = {sizes(expr) for expr in passed}
        fixed = options.pop() if len(options) == 1 and not inner else ()
        is_data |= kind.kind == "int" or (bool(passed) and all(expr.is_data for expr in passed))
        literal = all(expr.name == "FnMakeTuple" for expr in passed)
        parts = tuple(
            argument(f"{name}_{j + 1}", part, is_data, [e.args[j] for e in passed if literal])
            for j, part in enumerate(kind.parts if kind.is_tuple else ())
        )
        known = fixed if len(fixed) == kind.rank else (None,) * kind.rank
        return Argument(name, kind, is_data, known, parts)

    found = [
        argument(
            parameter.name,
            parameter.type,
            all(entry.parameters[k].is_data for entry in entries),
            [call.args[k] for call in outer + inner],
        )
        for k, parameter in enumerate(entries[0].parameters)
    ]
    return (found[0], *found[2:])
