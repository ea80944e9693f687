"""Reads the S-expression that ``stanc --debug-transformed-mir`` prints.

The functions become trees, and so do the blocks that call them. Patterns that this module does not
know keep their name as their ``kind``, and the tracer refuses them if it ever reaches one.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

SExp = Any  # A string, or a list of them, nested.

_TOKEN = re.compile(r'[()]|"(?:[^"\\]|\\.)*"|[^\s()"]+', re.DOTALL)
_BASES = {
    "Int": "int",
    "Real": "real",
    "Vector": "vector",
    "RowVector": "row_vector",
    "Matrix": "matrix",
}
_RANKS = {"vector": 1, "row_vector": 1, "matrix": 2}


@dataclass(frozen=True)
class Type:
    """A Stan type without its sizes."""

    base: str
    arrays: int = 0
    parts: tuple[Type, ...] = field(default=(), compare=False)  # Of a tuple. `base` names them too.

    @property
    def rank(self) -> int:
        return self.arrays + _RANKS.get(self.base, 0)

    @property
    def kind(self) -> str:
        return "int" if self.base == "int" else "real"

    @property
    def plain(self) -> bool:
        """Whether it is made of reals or integers alone: no tuple, no complex number."""
        return self.base in _BASES.values()

    @property
    def is_tuple(self) -> bool:
        return bool(self.parts) and not self.arrays

    def leaves(self) -> list[Type]:
        """Itself, or what a tuple holds, in order."""
        return [leaf for part in self.parts for leaf in part.leaves()] if self.is_tuple else [self]

    def __str__(self) -> str:
        return f"array[{',' * (self.arrays - 1)}] {self.base}" if self.arrays else self.base


INT, REAL = Type("int"), Type("real")


@dataclass(frozen=True)
class Expr:
    """An expression, or one index of an ``Indexed``. A call's kind says whose function it is."""

    kind: str
    name: str = ""
    args: tuple[Expr, ...] = ()
    type: Type = INT
    is_data: bool = False

    @property
    def position(self) -> int:
        """Of an index, or a tuple's slot: its value if that is one literal, and otherwise 0."""
        if self.kind == "Slot":
            return int(self.name)
        literal = self.kind == "Single" and self.args[0].kind == "Lit"
        return int(self.args[0].name) if literal else 0

    def walk(self) -> Iterator[Expr]:
        yield self
        for arg in self.args:
            yield from arg.walk()


@dataclass(frozen=True)
class Stmt:
    """A statement. An ``Assignment`` has its value first in ``exprs``, then slots and indices."""

    kind: str
    name: str = ""
    exprs: tuple[Expr, ...] = ()
    body: tuple[Stmt, ...] = ()
    type: Type = INT

    def walk(self) -> Iterator[Stmt]:
        yield self
        for inner in self.body:
            yield from inner.walk()

    def expressions(self) -> Iterator[Expr]:
        return (e for stmt in self.walk() for top in stmt.exprs for e in top.walk())


@dataclass(frozen=True)
class Parameter:
    name: str
    type: Type
    is_data: bool = False


@dataclass(frozen=True)
class Function:
    name: str
    returns: Type | None
    parameters: tuple[Parameter, ...]
    body: Stmt | None  # None if it is only declared.

    @property
    def types(self) -> tuple[Type, ...]:
        return tuple(p.type for p in self.parameters)


@dataclass(frozen=True)
class Program:
    functions: tuple[Function, ...]
    blocks: tuple[Stmt, ...]  # Data, the log density, and generated quantities.
    inputs: tuple[str, ...]  # The data block's variables.

    def find(self, name: str, types: tuple[Type, ...]) -> Function | None:
        """The definition with these argument types."""
        return next((f for f in self.named(name) if f.types == types and f.body), None)

    def named(self, name: str) -> list[Function]:
        return [f for f in self.functions if f.name == name]


def parse(text: str) -> Program:
    """The program in stanc's output."""
    fields = _fields(_read(text))
    blocks = (fields[name] for name in ("prepare_data", "log_prob", "generate_quantities"))
    return Program(
        tuple(_function(_fields(f)) for f in fields["functions_block"]),
        tuple(Stmt("Block", body=tuple(map(_statement, block))) for block in blocks),
        tuple(variable[0] for variable in fields["input_vars"]),
    )


def _read(text: str) -> SExp:
    stack: list[list[SExp]] = [[]]
    for token in _TOKEN.findall(text):
        if token == "(":
            stack.append([])
        elif token == ")":
            done = stack.pop()
            stack[-1].append(done)
        else:
            stack[-1].append(token)
    return stack[0][0]


def _fields(record: SExp) -> dict[str, SExp]:
    return {item[0]: item[1] for item in record}


def _split(node: SExp) -> tuple[str, list[SExp]]:
    return (node, []) if isinstance(node, str) else (node[0], node[1:])


def _type(node: SExp) -> Type:
    """Reads sized (``S``) and unsized (``U``) types alike."""
    tag, rest = _split(node)
    if tag[1:] == "Array":
        item = _type(rest[0])
        return replace(item, arrays=item.arrays + 1)
    if tag[1:] == "Tuple":
        parts = tuple(map(_type, rest[0]))
        return Type(f"tuple({', '.join(map(str, parts))})", parts=parts)
    return Type(_BASES.get(tag[1:], tag[1:].lower()))


def _sizes(node: SExp) -> tuple[Expr, ...]:
    tag, rest = _split(node)
    if tag == "SArray":
        return (_expression(rest[1]), *_sizes(rest[0]))
    if tag == "STuple":
        return tuple(size for part in rest[0] for size in _sizes(part))
    return tuple(map(_expression, rest[1:])) if tag[1:] in _BASES else ()


def _function(fields: dict[str, SExp]) -> Function:
    tag, returned = _split(fields["fdrt"])
    return Function(
        fields["fdname"],
        _type(returned[0]) if tag == "ReturnType" else None,
        tuple(
            Parameter(name, _type(t), level == "DataOnly") for level, name, t in fields["fdargs"]
        ),
        _statement(fields["fdbody"][0]) if fields["fdbody"] else None,
    )


def _unquoted(atom: str) -> str:
    """Undoes the S-expression's escapes, which give bytes in decimal."""
    if not atom.startswith('"'):
        return atom

    def undo(found: re.Match[bytes]) -> bytes:
        return bytes([int(found[1])]) if found[1].isdigit() else found[1]

    return re.sub(rb"\\(\d{3}|.)", undo, atom[1:-1].encode()).decode(errors="replace")


def _call(target: SExp, args: SExp) -> tuple[str, str, tuple[Expr, ...]]:
    name, details = _split(target[1])
    given = tuple(map(_expression, args))
    if name == "FnReadParam":
        kind, bounds = _split(_fields(details)["constrain"])
        read = tuple(_expression(b) for b in bounds if b and b[0][:1] == ["pattern"])
        given += (Expr("Constraint", kind, read),)
    elif name == "FnCheck":
        given += (_expression(_fields(details)["var"]),)
    return target[0], name, given


def _index(node: SExp) -> Expr:
    tag, rest = _split(node)
    return Expr(tag, args=tuple(map(_expression, rest)))


def _expression(node: SExp) -> Expr:
    fields = _fields(node)
    meta = _fields(fields["meta"])
    kind, rest = _split(fields["pattern"])
    name = ""
    args: tuple[Expr, ...] = ()
    if kind in ("Var", "Lit"):
        name = rest[-1]
        if rest[0] == "Str":
            kind, name = "Text", _unquoted(name)
    elif kind == "FunApp":
        kind, name, args = _call(*rest)
    elif kind == "Indexed":
        args = (_expression(rest[0]), *map(_index, rest[1]))
    elif kind == "Promotion":
        args = (_expression(rest[0]),)
    elif kind == "TupleProjection":
        args = (_expression(rest[0]), Expr("Slot", rest[1]))
    elif kind in ("TernaryIf", "EAnd", "EOr"):
        args = tuple(map(_expression, rest))
    return Expr(kind, name, args, _type(meta["type_"]), meta["adlevel"] == "DataOnly")


def _declaration(fields: dict[str, SExp]) -> Stmt:
    sizing, declared = fields["decl_type"]
    name, sized = fields["decl_id"], sizing == "Sized"
    decl = Stmt("Decl", name, _sizes(declared) if sized else (), type=_type(declared))
    tag, value = _split(fields["initialize"])
    if tag != "Assign":
        return decl
    return Stmt("Block", body=(decl, Stmt("Assignment", name, (_expression(value[0]),))))


def _statement(node: SExp) -> Stmt:
    kind, rest = _split(_fields(node)["pattern"])
    if kind in ("Block", "SList", "Profile"):
        return Stmt("Block", body=tuple(map(_statement, rest[-1])))
    if kind == "Decl":
        return _declaration(_fields(rest))
    if kind == "Assignment":
        (target, indices), _, value = rest
        axes = list(map(_index, indices))
        while target[0] != "LVariable":  # A slot of a tuple.
            (inner, indices), slot = target[1:]
            target, axes = inner, [*map(_index, indices), Expr("Slot", slot), *axes]
        return Stmt(kind, target[1], (_expression(value), *axes))
    if kind == "For":
        f = _fields(rest)
        bounds = _expression(f["lower"]), _expression(f["upper"])
        return Stmt(kind, f["loopvar"], bounds, (_statement(f["body"]),))
    if kind == "While":
        return Stmt(kind, exprs=(_expression(rest[0]),), body=(_statement(rest[1]),))
    if kind == "IfElse":
        otherwise = _statement(rest[2][0]) if rest[2] else Stmt("Block")
        return Stmt(kind, exprs=(_expression(rest[0]),), body=(_statement(rest[1]), otherwise))
    if kind == "Return":
        return Stmt(kind, exprs=tuple(map(_expression, rest[0])))
    if kind == "NRFunApp":
        return Stmt("Call", exprs=(Expr(*_call(*rest)),))
    if kind in ("TargetPE", "JacobianPE"):
        return Stmt(kind, exprs=(_expression(rest[0]),))
    return Stmt(kind)
