"""Which of Stan Math's headers are precompiled, and which a unit includes for itself.

A precompiled header saves the parsing, but GCC still instantiates, in every unit, each template
that any plain inline function in it calls. For the whole of Stan Math that takes longer than a
small model does. So the distributions, the solvers and the rarer functions are left out, by
defining their include guards, and a unit includes those of them that it names. All the overloads
of a name come or go together, so a unit calls the same functions as it would with every header.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

_TOP = "stan/model/model_header.hpp"
# These are left out, with every header that needs one, unless Stan's model class needs them.
_RARE = re.compile(
    r"stan/math/\w+/(prob/"
    r"|functor/(ode_|integrate_|algebra_|solve_|dae|idas_|cvodes_|kinsol_|hcubature)"
    r"|fun/\w*(bessel|hypergeometric|grad_2F1|grad_pFq|inc_beta|inc_gamma|gamma_[pq]|owens_t"
    r"|lambert_w|lmgamma|matrix_exp|matrix_power|gp_|cov_exp_quad|welford|autoco|fft|svd|qr_"
    r"|eigen(values|vectors|decompose)|schur|singular_values|mdivide|determinant|inverse))"
)
# These only list other headers.
_INDEX = re.compile(r"stan/math(/\w+(/(fun|prob|functor|constraint))?)?\.hpp")
# Only macros that we never define include these.
_DISABLED = re.compile(r"stan/math/(opencl|mix|fwd)\b|.*mpi")

_INCLUDE = re.compile(r'^#\s*include\s*[<"](stan/[^>"]+)', re.MULTILINE)
_GUARD = re.compile(r"\s*#ifndef (\w+)\s+#define \1\b")
_NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|"(?:[^"\\\n]|\\.)*"|#\s*include[^\n]*', re.DOTALL)
# Stan's format indents everything but what a namespace itself declares.
_DECLARED = re.compile(
    r"^(?:(?:struct|class) (\w+)|(?:(?=\w)[^(\n]*?(?:decltype\(auto\) )?)?\b(?!decltype)(\w+)\()",
    re.MULTILINE,
)
# A call, a template, or a qualified name.
_NAMED = re.compile(r"(?<=::)\w+|(?<![.\w])\w+(?=\s*[(<])")
# Stan's algorithms count on the left-out headers to include these.
_INHERITED = re.compile(r"^#include <(boost/random/\w+\.hpp|\w+)>", re.MULTILINE)


@dataclass(frozen=True)
class Split:
    """Stan's model header, in two parts. Paths are relative to Stan's include folder."""

    precompiled: list[str]
    left_out: list[str]
    """In the order in which Stan reads them."""
    guards: list[str]
    inherited: list[str]
    needs: dict[str, list[str]]
    """The left-out headers that each one includes or calls."""
    homes: dict[str, list[str]]
    """The left-out headers that declare each name."""

    @classmethod
    def of(cls, include: Path) -> "Split":
        """Work out the two parts from the headers under ``include``."""
        texts = _reached(include, [_TOP], skip=_DISABLED.match)
        code = {path: _NOT_CODE.sub("", text) for path, text in texts.items()}
        guards = {path: found[1] for path in code if (found := _GUARD.match(code[path]))}
        movable = [
            path
            for path in guards
            if re.match(r"stan/math/\w+/(fun|prob|functor)/", path) and not _INDEX.fullmatch(path)
        ]
        homes = defaultdict(list)
        for path in movable:
            for name in {a or b for a, b in _DECLARED.findall(code[path])}:
                homes[name].append(path)
        needs = {
            path: _wanted(texts[path], code[path], homes).intersection(movable) - {path}
            for path in texts
            if not _INDEX.fullmatch(path)
        }
        needed_by = defaultdict(set)
        for path, others in needs.items():
            for other in others:
                needed_by[other].add(path)
        essential = _closure(needs.keys() - movable, needs)
        rare = _closure(set(filter(_RARE.match, movable)) - essential, needed_by)
        left_out = [path for path in movable if path in rare]
        return cls(
            [path for path in texts if path not in rare],
            left_out,
            [guards[path] for path in left_out],
            sorted({name for path in left_out for name in _INHERITED.findall(texts[path])}),
            {path: sorted(needs[path] & rare) for path in left_out},
            {name: paths for name, paths in homes.items() if rare.issuperset(paths)},
        )

    @classmethod
    def load(cls, file: Path) -> "Split":
        return cls(**json.loads(file.read_text(encoding="utf-8")))

    def save(self, file: Path) -> None:
        file.write_text(json.dumps(asdict(self)), encoding="utf-8")

    def header(self) -> str:
        """Return the header to precompile."""
        return "".join(
            [
                *(f"#define {guard}\n" for guard in self.guards),
                f"#include <{_TOP}>\n",
                *(f"#include <{name}>\n" for name in self.inherited),
                *(f"#undef {guard}\n" for guard in self.guards),
            ]
        )

    def includes(self, include: Path, sources: Iterable[str]) -> str:
        """Return the lines that include what ``sources`` need beyond the precompiled header."""
        text = "\n".join(sources)
        known = {*self.precompiled, *self.left_out}
        text += "\n".join(_reached(include, _INCLUDE.findall(text), known.__contains__).values())
        wanted = _wanted(text, _NOT_CODE.sub("", text), self.homes).intersection(self.left_out)
        wanted = _closure(wanted, self.needs)
        return "".join(f"#include <{path}>\n" for path in self.left_out if path in wanted)

    def all_includes(self) -> str:
        """Return the lines that include all the rest of Stan Math."""
        return "".join(f"#include <{path}>\n" for path in self.left_out)


def _reached(include: Path, start: Iterable[str], skip: Callable[[str], object]) -> dict[str, str]:
    """Return the texts of Stan's headers ``start`` and all they include, each after its own."""
    texts: dict[str, str] = {}
    seen: set[str] = set()

    def visit(path: str) -> None:
        if path not in seen and not skip(path) and (include / path).is_file():
            seen.add(path)
            text = (include / path).read_text(encoding="utf-8", errors="replace")
            for other in _INCLUDE.findall(text):
                visit(other)
            texts[path] = text

    for path in start:
        visit(path)
    return texts


def _wanted(text: str, code: str, homes: Mapping[str, list[str]]) -> set[str]:
    """Return the headers that ``text`` includes, and those that declare what its ``code`` names."""
    called = (path for name in set(_NAMED.findall(code)) for path in homes.get(name, ()))
    return {*_INCLUDE.findall(text), *called}


def _closure(start: Iterable[str], edges: Mapping[str, Iterable[str]]) -> set[str]:
    found, todo = set(start), list(start)
    while todo:
        new = set(edges.get(todo.pop(), ())) - found
        found |= new
        todo += new
    return found
