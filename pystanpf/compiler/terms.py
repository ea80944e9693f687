"""Sorts the statements that add to the target into prior and likelihood.

A density whose variate is a parameter is prior, and one whose variate is data is likelihood. This
module runs the program on sets of names in place of numbers, to see what each statement reads.
"""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from .mir import Expr, Function, Program, Stmt

Role = Literal["prior", "likelihood", "unclear"]

_DENSITY = re.compile(r"(\w+)_(lu?p[dm]f|lc?cdf|cdf)")
_SIZES = frozenset({"FnLength", "size", "rows", "cols", "dims", "num_elements"})
_ADDING = ("TargetPE", "JacobianPE")
_STEP = re.compile(r"current_statement__ = (\d+);|lp_accum__\.add\((?!lp__\))")
_LOCATION = re.compile(r'" \((?:found before start of program|in [^\n]*?(line \d+))')


@dataclass(frozen=True)
class Score:
    """A call of a density or a distribution function."""

    variate: Reads
    law: tuple[object, ...]  # The family and its arguments.
    is_density: bool
    has_parameters: bool


@dataclass(frozen=True)
class Reads:
    """What a value depends on, apart from the results of the filter."""

    parameters: frozenset[str] = frozenset()
    data: frozenset[str] = frozenset()
    scores: frozenset[Score] = frozenset()
    filtered: bool = False

    def __or__(self, other: Reads) -> Reads:
        return Reads(
            self.parameters | other.parameters,
            self.data | other.data,
            self.scores | other.scores,
            self.filtered or other.filtered,
        )


@dataclass(frozen=True)
class Direct:
    """A statement that is one built-in density of one variable, or of its element in a loop."""

    parameter: str
    family: str
    centred: bool  # Whether its location is zero.
    loops: int


@dataclass(frozen=True)
class Term:
    number: int  # stanc's, for the statement.
    line: str
    role: Role
    parameters: frozenset[str]
    direct: Direct | None
    guarded: bool  # Whether a parameter decides if it runs.


@dataclass(frozen=True)
class Density:
    terms: tuple[Term, ...]
    bounds: dict[str, tuple[object, ...]]  # By parameter: its constraint, with literal bounds.
    walls: frozenset[frozenset[str]]  # The parameters that each reject, check or bound ties.
    cut: frozenset[str]  # Those whose range any of these may narrow.


def find_terms(program: Program, cpp: str) -> Density:
    """`cpp` is stanc's C++ of the program, which alone has the statements' numbers."""
    flow = _Flow(program)
    scope: dict[str, Reads] = {}
    for block in program.blocks[:2]:
        flow.run(block, scope, Reads())
    bodies = [*(f.body for f in program.functions if f.body), program.blocks[1]]
    adding = [stmt for body in bodies for stmt in body.walk() if stmt.kind in _ADDING]
    lines, roles = _LOCATION.findall(cpp), _Roles(flow)
    terms = []
    for stmt, number in zip(adding, _numbers(cpp), strict=False):
        if (reads := flow.added.get(id(stmt))) is not None:
            role = "prior" if stmt.kind == "JacobianPE" else roles.of_term(reads)
            direct, guarded = flow.direct[id(stmt)], id(stmt) in flow.guarded
            terms.append(Term(number, lines[number], role, reads.parameters, direct, guarded))
    return Density(
        tuple(terms), flow.bounds, frozenset(filter(None, flow.walls)), frozenset(flow.cut)
    )


def _numbers(cpp: str) -> Iterator[int]:
    number = 0
    for match in _STEP.finditer(cpp):
        if match[1]:
            number = int(match[1])
        else:
            yield number


class _Roles:
    def __init__(self, flow: _Flow) -> None:
        self._flow = flow
        self._scores = {s for reads in flow.added.values() for s in reads.scores if s.is_density}
        variates = [score.variate for score in self._scores]
        self._claimed = {p for v in variates if not v.data for p in v.parameters}
        self._observed = flow.series | {d for v in variates if not v.parameters for d in v.data}

    def of_term(self, reads: Reads) -> Role:
        roles = set(map(self._of_score, reads.scores)) or {self._of_formula(reads)}
        return roles.pop() if len(roles) == 1 else "unclear"

    def _of_score(self, score: Score) -> Role:
        """A distribution function that truncates a density goes with that density."""
        twins = {self._of_formula(s.variate, True) for s in self._scores if s.law == score.law}
        if not score.is_density and len(twins) == 1:
            return twins.pop()
        if not (score.is_density or score.has_parameters):
            return "prior"
        return self._of_formula(score.variate, True)

    def _of_formula(self, reads: Reads, is_variate: bool = False) -> Role:
        """Of a variate, or of a term that is written out by hand."""
        if not reads.parameters:
            return "likelihood" if is_variate or reads.data & self._observed else "prior"
        if reads.data & self._observed:
            return "likelihood"
        if not reads.parameters <= self._claimed:
            return "prior"
        if reads.filtered or reads.data & self._flow.containers:
            return "likelihood"
        return "unclear" if reads.data else "prior"


def _all(values: Iterable[Reads]) -> Reads:
    return functools.reduce(operator.or_, values, Reads())


def _plain(expr: Expr) -> Expr:
    wraps = expr.kind == "Promotion" or expr.name in ("to_vector", "to_row_vector", "to_array_1d")
    return _plain(expr.args[0]) if wraps and expr.args else expr


def _form(expr: Expr) -> object:
    expr = _plain(expr)
    return float(expr.name) if expr.kind == "Lit" else (expr.name, *map(_form, expr.args))


class _Flow:
    """A variable holds all that any assignment to it has read."""

    def __init__(self, program: Program) -> None:
        self.added: dict[int, Reads] = {}  # By the statement's id.
        self.direct: dict[int, Direct | None] = {}
        self.guarded: set[int] = set()
        self.bounds: dict[str, tuple[object, ...]] = {}
        self.walls: set[frozenset[str]] = set()
        self.cut: set[str] = set()
        self.series: set[str] = set()  # The data that the filter scores.
        declared = (s for s in program.blocks[0].walk() if s.kind == "Decl")
        self.containers = {s.name for s in declared if s.type.rank}
        self._program = program
        self._calls: list[Function] = []
        self._counters: list[str] = []

    def run(self, stmt: Stmt, scope: dict[str, Reads], control: Reads) -> None:
        reads = _all(self._evaluate(expr, scope) for expr in stmt.exprs[:1])
        call = stmt.exprs[0] if stmt.exprs else Expr("")
        if stmt.kind == "Assignment" and call.name == "FnReadParam":
            self.bounds[stmt.name] = (call.args[-1].name, *map(_form, call.args[-1].args))
            if reads.parameters and not re.match("Offset|Multiplier", call.args[-1].name):
                self.walls.add(reads.parameters | {stmt.name})
                self.cut |= reads.parameters
            scope[stmt.name] = Reads(frozenset({stmt.name}))
        elif stmt.kind == "Assignment" and not self._calls and stmt.name in self._program.inputs:
            scope[stmt.name] = Reads(data=frozenset({stmt.name}))
        elif stmt.kind in ("Assignment", "Return"):
            scope[stmt.name] = scope.get(stmt.name, Reads()) | reads | control
        elif stmt.kind == "Decl":
            scope[stmt.name] = Reads()
        elif stmt.kind in _ADDING:
            self.added[id(stmt)] = self.added.get(id(stmt), Reads()) | reads | control
            self.direct[id(stmt)] = None if control.parameters else self._direct(call, scope)
            if control.parameters:
                self.guarded.add(id(stmt))
        elif stmt.kind == "Call" and call.name in ("FnReject", "FnCheck"):
            checked = reads.parameters if call.name == "FnCheck" else frozenset()
            self.walls.add(checked)
            self.cut |= control.parameters | checked
        acts = any(s.kind in (*_ADDING, "Call") for s in stmt.walk())
        if stmt.kind == "IfElse" and acts and not self._is_bound(call, scope):
            self.walls.add(reads.parameters)
        if stmt.kind in (
            "IfElse",
            "While",
        ):  # A scalar of the data is a switch, and no observation.
            control |= Reads(reads.parameters, reads.data & self.containers)
        self._counters.append(stmt.name if stmt.kind == "For" else "")
        for inner in stmt.body * (2 if stmt.kind in ("For", "While") else 1):
            self.run(inner, scope, control)
        self._counters.pop()

    def _is_bound(self, test: Expr, scope: dict[str, Reads]) -> bool:
        """Whether it compares a parameter's elements with a constant, as a truncation does."""
        if test.name not in ("Less__", "Greater__", "Leq__", "Geq__"):
            return False
        side = _plain(test.args[0])
        side = side.args[0] if side.name in ("min", "max") and len(side.args) == 1 else side
        return side.name in self.bounds and not self._evaluate(test.args[1], scope).parameters

    def _direct(self, call: Expr, scope: dict[str, Reads]) -> Direct | None:
        found = _DENSITY.fullmatch(call.name)
        if self._calls or call.kind != "StanLib" or not found or "cdf" in found[2]:
            return None
        whole = variate = _plain(call.args[0])
        indices: list[Expr] = []
        if variate.kind == "Indexed":
            whole, *indices = variate.args
            counters = [i.args[0].name if i.kind == "Single" else "" for i in indices]
            if counters != [name for name in self._counters if name]:
                return None
        law = call.args[1:]
        repeats = any(a.type.rank and not variate.type.rank for a in law) or (
            found[1].startswith("multi_") and law[-2].type.arrays > variate.type.arrays
        )
        reads = _all(self._evaluate(a, scope) for a in law)
        if whole.name not in self.bounds or repeats or whole.name in reads.parameters:
            return None
        location = law[1:2] if found[1] == "student_t" else law[:1]
        return Direct(whole.name, found[1], all(_form(a) == 0 for a in location), len(indices))

    def _evaluate(self, expr: Expr, scope: dict[str, Reads]) -> Reads:
        if expr.kind == "Var":
            return scope.get(expr.name, Reads())
        if expr.name in _SIZES:
            return Reads()
        args = [self._evaluate(arg, scope) for arg in expr.args]
        if expr.kind == "Indexed":
            return args[0] | Reads(_all(args[1:]).parameters)
        if expr.name == "particle_loglik":
            self.series |= args[0].data
            return Reads(filtered=True)
        reads = _all(args)
        if expr.kind == "UserDefined":
            function = self._program.find(expr.name, tuple(arg.type for arg in expr.args))
            reads = self._call(function, args) if function else reads
        elif expr.name.startswith("reduce_sum"):
            name = re.sub(r"_lu(p[dm]f)$", r"_l\1", expr.args[0].name)
            given = [args[1], Reads(), Reads(), *args[3:]]
            reads = _all(self._call(f, given) for f in self._program.named(name))
        elif expr.name == "map_rect":
            reads = _all(self._call(f, args[1:]) for f in self._program.named(expr.args[0].name))
        found = _DENSITY.fullmatch(expr.name)
        if found and args and not (reads.scores - _all(args).scores or reads.filtered):
            law = (found[1], *map(_form, expr.args[1:]))
            variate = Reads(args[0].parameters, args[0].data)
            score = Score(variate, law, "cdf" not in found[2], bool(reads.parameters))
            reads = replace(reads, scores=reads.scores | {score})
        return reads

    def _call(self, function: Function, args: Sequence[Reads]) -> Reads:
        recursive = any(function is caller for caller in self._calls)
        if function.body is None or recursive or len(args) != len(function.parameters):
            return _all(args)
        scope = {p.name: a for p, a in zip(function.parameters, args, strict=True)}
        self._calls.append(function)
        self.run(function.body, scope, Reads())
        self._calls.pop()
        return scope.get("", Reads())  # A Return has no name.
