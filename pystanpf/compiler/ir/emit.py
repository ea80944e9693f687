"""Prints a vectorised graph as the body of a C++ function, in the terms of kernel/compiled.hpp."""

from __future__ import annotations

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Container, Sequence

from ..errors import Unsupported
from .analysis import LOOPS, needed
from .graph import Block, Buffer, Graph, Node
from .operations import OPERATIONS

_SHARED = {"real": "double", "int": "Index", "bool": "bool", "row": "double*"}
_STACKS = {"Pack": "packs_", "Mask": "masks_"}
_PACK = "[[maybe_unused]] Index i, [[maybe_unused]] auto& pack"
_KINDS = {"uniform": "StepNoise::kUniform", "normal": "StepNoise::kNormal"}


def _type(node: Node) -> str:
    return _SHARED[node.kind] if not node.varying else "Mask" if node.kind == "bool" else "Pack"


def _literal(value: float) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not math.isfinite(value):
        return "kNaN" if math.isnan(value) else "kInfinity" if value > 0 else "(-kInfinity)"
    return f"({value!r})" if repr(value).startswith("-") else repr(value)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("??", "?\\?")


def _identifier(name: str, number: object) -> str:
    stem = re.sub(r"[\W_]+", "_", name, flags=re.ASCII).strip("_")
    return f"{stem}_{number}" if stem else f"v{number}"


class Emitter:
    """``lines`` is the function's body, and ``members`` what its class must declare for it.

    The function "forward" writes the nodes in ``kept`` to the rows ``tape``, and any other reads
    them from there, unless the filter gives it no rows.
    """

    def __init__(
        self,
        g: Graph,
        effects: Container[str],
        function: str,
        arguments: Sequence[str],
        kept: Sequence[Node] = (),
        tape: str = "",
    ) -> None:
        self.live = needed(g, [*kept, *(n for n in g.root.walk() if n.op in effects)])
        self.headers = {OPERATIONS[n.op].header for n in self.live if n.op in OPERATIONS} - {""}
        self._kept, self._tape = kept, tape
        ordered = [n for n in g.root.walk() if n in self.live]
        self._function, self._arguments = function, arguments
        self._numbers = {node: k for k, node in enumerate(ordered)}
        self._uses = Counter(a for n in ordered if n.op in ("add", "sub") for a in n.args)
        self._buffers = {n.attr: n for n in ordered if isinstance(n.attr, Buffer)}
        self._recalled: dict[Block, list[Node]] = defaultdict(list)
        self._results: dict[Node, list[Node]] = defaultdict(list)
        for node in ordered:
            if node.op == "recall":
                self._recalled[node.args[0].block].append(node.args[0])
            elif node.op == "result":
                self._results[node.args[0]].append(node)
        self._fixed: set[Node] = set()  # The same at every step.
        self._tables: dict[Node, str] = {}  # For gamma draws with such a shape.
        self._once = 0
        self._indent = 0
        self._views: dict[str, str] = {}
        self.lines: list[str] = []
        self._block(g.root)
        self.lines[:0] = [f"const auto {name} = {view};" for name, view in self._views.items()]
        self.members = [
            f"Buffer<{'Pack' if b.varying else 'double'}> {self._buffer(b)};" for b in self._buffers
        ]
        self.members += [f"GammaTable {name};" for name in self._tables.values()]
        if self._once:
            self.members.append(f"Once<{self._once}> {function}_once_;")
            self.lines.append(f"{function}_once_.done = true;")

    def _line(self, text: str) -> None:
        self.lines.append("  " * self._indent + text)

    def _name(self, node: Node) -> str:
        if node.op in ("const", "undefined"):
            return _literal(node.value if node.op == "const" else 0 if node.kind == "int" else 0.0)
        if node.op == "result" and node.args[0].op in LOOPS:
            return self._name(node.args[0].blocks[0].params[node.attr + 1])
        return _identifier(node.name, self._numbers.get(node, f"i{node.id}"))

    def _as(self, node: Node, varying: bool) -> str:
        """``node``, spread over the lanes if it is shared and ``varying`` is asked for."""
        if not varying or node.varying:
            return self._name(node)
        return f"{'Mask' if node.kind == 'bool' else 'Pack'}({self._name(node)})"

    def _at(self, index: Node) -> str:
        return f"Index({self._name(index)})" if index.op == "const" else self._name(index)

    def _buffer(self, buffer: Buffer) -> str:
        return _identifier(f"{self._function}_{buffer.name}", self._numbers[self._buffers[buffer]])

    def _argument(self, number: int, part: str) -> str:
        name = _identifier(self._arguments[number], part)
        self._views[name] = f"span(arguments_[{number}].{part})"
        return name

    def _expression(self, node: Node) -> str:
        op, args, attr = node.op, node.args, node.attr
        if op == "unknown":
            raise Unsupported(attr)
        if op in OPERATIONS:
            return OPERATIONS[op].cpp.format(*(self._as(a, node.varying) for a in args))
        if op == "select":
            yes, no = (self._as(a, node.varying) for a in args[1:])
            test = self._name(args[0])
            return f"select({test}, {yes}, {no})" if args[0].varying else f"{test} ? {yes} : {no}"
        first = self._at(args[0]) if args else ""
        match op:
            case "time":
                return "step.t"
            case "state_size":
                return "step.size"
            case "dim":
                return f"arguments_[{attr[0]}].dims[{attr[1]}]"
            case "read":
                return f"{self._argument(attr, 'values')}.get({first})"
            case "input":
                return f"pack.{attr}().get({first})"
            case "load":
                return f"span({self._buffer(attr)}.values).get({first})"
            case "take_adj":
                return f"span({self._buffer(attr)}.adjoints).take({first})"
            case "noise_row":
                return f"step.noise->row({_KINDS[attr]}, {first})"
            case "noise_at":
                return f"load({first} + i)"
            case "noise":
                return f"gather_noise(step, i, {_KINDS[attr]}, {first})"
            case "draw":
                return self._draw(node)
            case "tilting":
                return "step.tilts != nullptr"
            case "fractions":
                return "step.fractions"
            case "entered":
                return "alive(step, i)"
            case "has_adjoint":
                return f"pack.has_adjoint({'step.size' if attr else 0})"
            case "output_adj" if args:
                return f"pack.state_adj().get({first})"
            case "output_adj":
                return "pack.log_weight_adj()"
            case "any":
                return f"any({first})"
            case "widest":
                return f"max_lane({first})"
        raise AssertionError(f"no C++ for {op}")

    def _gamma_table(self, shape: Node) -> str | None:
        if shape not in self._fixed and shape.op != "const":
            return None
        return self._tables.setdefault(shape, f"{self._function}_gamma_{len(self._tables)}_")

    def _draw(self, node: Node) -> str:
        taken, slot, *parameters = node.args
        given = ", ".join(self._as(a, True) for a in parameters)
        u = f"uniform(step, i, {self._at(slot)})"
        plain = f"{node.attr}_quantile({u}, {given})"
        if node.attr == "log_gamma":
            if table := self._gamma_table(parameters[0]):
                plain = f"{table}.log_quantile({u}, {self._name(parameters[0])})"
            given += f", &{table}" if table else ", nullptr"
        tilted = f"step.tilts->{node.attr}(i, {self._as(taken, True)}, {given})"
        return f"step.tilts ? {tilted} : {plain}"

    def _statement(self, node: Node) -> str:
        args, attr = node.args, node.attr
        first = self._at(args[0]) if args else ""
        packs = [self._as(a, True) for a in args]
        match node.op:
            case "reserve":
                return f"{self._buffer(attr)}.reserve({first});"
            case "fill":
                return f"span({self._buffer(attr)}.values).fill({self._name(args[0])});"
            case "store":
                value = self._as(args[1], attr.varying)
                return f"span({self._buffer(attr)}.values).set({first}, {value});"
            case "clear_adj":
                return f"span({self._buffer(attr)}.adjoints).fill(0.0);"
            case "add_adj":
                return f"span({self._buffer(attr)}.adjoints).add({first}, {packs[1]});"
            case "add_read_adj":
                return f"{self._argument(attr, 'adjoints')}.add({first}, {packs[1]});"
            case "add_input_adj":
                return f"pack.{attr}_adj().add({first}, {packs[1]});"
            case "put_state":
                value = f"select({packs[2]}, {packs[1]}, Pack(0.0))"
                return f"pack.state().set({first}, {value});"
            case "put_weight" if args[0].value == 0:
                return f"kill_unless(step, i, {packs[1]});"
            case "put_weight":
                return f"add_log_weight(step, i, {packs[0]}, {packs[1]});"
            case "put_noise":
                return f"report_noise(step, i, {first}, {packs[1]});"
            case "put_size":
                return f"size_ = {first};"
            case "require":
                values = ", ".join(packs[1:])
                call = f"stop({packs[0]}, {_quoted(attr)}, {{{values}}})"
                return f"if (any({self._name(args[0])})) {call};"
            case "print":
                return f"print({packs[0]}, {packs[1] if packs[1:] else _quoted(attr)});"
        raise AssertionError(f"no C++ for {node.op}")

    def _define(self, node: Node) -> None:
        value = self._expression(node)
        if node.op == "mul" and node.varying and self._uses[node] > 1:
            value = f"shared_product({value})"
        settled = [a in self._fixed or a.op == "const" for a in node.args]
        if node.op == "log_gamma_quantile" and (table := self._gamma_table(node.args[1])):
            value = f"{table}.log_quantile({', '.join(map(self._name, node.args))})"
        row = OPERATIONS.get(node.op)
        if (node.op in ("dim", "read", "select") or row) and all(settled):
            self._fixed.add(node)
            if row and row.costly and node.block.parent is None:
                once = f"{self._function}_once_"
                slot = f"{once}.value[{self._once}]"
                value = f"{once}.done ? {slot} : {slot} = {value}"
                self._once += 1
        name, tape = self._name(node), self._tape
        rows = [f"{tape} + {k} * step.lanes + i" for k, n in enumerate(self._kept) if n is node]
        if rows and self._function != "forward":
            value, rows = f"{tape} ? load({rows[0]}) : {value}", []
        unused = "[[maybe_unused]] " if node.op == "draw" else ""
        self._line(f"{unused}const {_type(node)} {name} = {value};")
        for place in rows:
            self._line(f"if ({tape}) store({place}, {name});")

    def _by_stack(self, block: Block) -> dict[str, list[Node]]:
        groups: dict[str, list[Node]] = defaultdict(list)
        for node in self._recalled[block]:
            groups[_type(node) if node.varying else "double"].append(node)
        return groups

    def _pop(self, block: Block) -> None:
        recalls = {n.args[0]: n for n in block.nodes if n.op == "recall" and n in self.live}
        if not recalls:
            return
        for kind, nodes in self._by_stack(next(iter(recalls)).block).items():
            slots = f"kept_{self._numbers[recalls[nodes[0]]]}"
            stack = _STACKS.get(kind, "scalars_")
            self._line(f"const {kind}* const {slots} = {stack}.pop({len(nodes)});")
            for k, node in enumerate(nodes):
                self._line(f"const {_type(node)} {self._name(recalls[node])} = {slots}[{k}];")

    def _make_room(self, block: Block, trips: str = "") -> None:
        for kind, nodes in self._by_stack(block).items():
            slots, stack = f"keep_{self._numbers[nodes[0]]}", _STACKS.get(kind, "scalars_")
            self._line(f"{kind}* {slots} = {stack}.push({len(nodes)}{trips});")

    def _has_room_ahead(self, block: Block) -> bool:
        """Whether a loop can push for all its trips at once: a call inside it spills registers."""
        owner = block.owner
        plain = owner is not None and owner.op == "loop" and not owner.attr
        return plain and not any(node.blocks for node in block.nodes)

    def _push(self, block: Block) -> None:
        if not self._has_room_ahead(block):
            self._make_room(block)
        for nodes in self._by_stack(block).values():
            for node in nodes:
                self._line(f"*keep_{self._numbers[nodes[0]]}++ = {self._name(node)};")

    def _block(self, block: Block) -> None:
        self._pop(block)
        for node in block.nodes:
            if node not in self.live or node.op in ("const", "undefined", "recall", "result"):
                continue
            if node.blocks:
                (self._loop if node.op in LOOPS else self._if)(node)
            elif node.kind == "none":
                self._line(self._statement(node))
            elif node.op == "take_adj":  # It may be needed only for the zero that it leaves.
                self._line(
                    f"[[maybe_unused]] const Pack {self._name(node)} = {self._expression(node)};"
                )
            else:
                self._define(node)
        self._push(block)

    def _nested(self, block: Block, targets: dict[Node, Node]) -> None:
        """The block, then the assignment of each target from its yield, all at once."""
        self._indent += 1
        self._block(block)
        values = {t: self._as(v, t.varying) for t, v in targets.items() if v is not t}
        for target in values:
            if targets[target] in values:
                self._line(f"const {_type(target)} next_{self._name(target)} = {values[target]};")
                values[target] = f"next_{self._name(target)}"
        for target, value in values.items():
            self._line(f"{self._name(target)} = {value};")
        self._indent -= 1

    def _loop(self, owner: Node) -> None:
        block = owner.blocks[0]
        carried = {p: k for k, p in enumerate(block.params[1:]) if p in self.live}
        for param, k in carried.items():
            param.name = param.name or block.yields[k].name
            start = self._as(owner.args[k + 1], param.varying)
            self._line(f"{_type(param)} {self._name(param)} = {start};")
        if owner.op == "particles":
            self._line(f"each_pack(step, [&]({_PACK}) PYSTANPF_INLINED {{")
        else:
            index, count = self._name(block.params[0]), self._name(owner.args[0])
            if self._has_room_ahead(block):
                self._make_room(block, f" * std::max<Index>({count}, 0)")
            guard = f" && any({self._name(block.params[1])})" if owner.attr else ""
            self._line(f"for (Index {index} = 0; {index} < {count}{guard}; ++{index}) {{")
        self._nested(block, {param: block.yields[k] for param, k in carried.items()})
        self._line("});" if owner.op == "particles" else "}")

    def _if(self, owner: Node) -> None:
        results = self._results[owner]
        for result in results:
            self._line(f"{_type(result)} {self._name(result)};")
        self._line(f"if ({self._name(owner.args[0])}) {{")
        self._nested(owner.blocks[0], {r: owner.blocks[0].yields[r.attr] for r in results})
        self._line("} else {")
        self._nested(owner.blocks[1], {r: owner.blocks[1].yields[r.attr] for r in results})
        self._line("}")
