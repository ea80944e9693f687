"""The kernel compiler: from stanc's typed tree of the user's functions to SIMD C++.

``interface`` finds the model in the ``mir``; ``trace`` runs its functions into a graph, with
``library`` supplying Stan's own; ``stages`` and ``guides`` make one graph for each job of the
filter; the passes in ``ir`` vectorise, differentiate and print them; ``kernel`` joins the pieces.
Nothing here reads or writes a file.
"""

from __future__ import annotations

import json
from dataclasses import dataclass

from . import mir as _mir
from .errors import ModelError
from .initial import has_initial_parameter
from .integers import check_integers
from .interface import (
    ENTRY_POINTS,
    Interface,
    declared_entry_points,
    find_interfaces,
    settings_are_data,
)
from .kernel import Generated, generate, source
from .sequence import sequence_draws

__all__ = ["ModelError", "Translation", "amend", "translate"]

# What to write instead, by a word in the name of the construct.
_INSTEAD = {
    "integrate_ode": "Use ode_rk45.",
    "ode_bdf": "Unless the system is stiff, use ode_rk45. If it is linear, use matrix_exp.",
    "ode_adams": "Use ode_rk45.",
    "ode_adjoint": "Use ode_rk45.",
    "solve_": "A fixed number of Newton steps in a loop would compile.",
    "algebra_solver": "A fixed number of Newton steps in a loop would compile.",
    "integrate_1d": "A sum over fixed quadrature points would compile.",
    "recursion": "Write it as a loop.",
    "own bound": "Write it as a while loop.",
    "upper bound": "Assign the draw to a variable first.",
    "] tuple": "Use a tuple of arrays.",
    "complex": "Keep the real and imaginary parts as two reals.",
}
_WORTH_SPARING = 2000  # Lines, which take some five seconds to build.
_CODES = {"int": "i", "vector": "v", "row_vector": "w", "matrix": "m"}  # As in autodiff/facts.hpp.


@dataclass(frozen=True)
class Translation:
    """The C++ that a program needs beside stanc's.

    Attributes:
        kernel: ``"compiled"``, ``"autodiff"``, or ``"mixed"`` if some functions run on each.
        header: Goes before the model. Empty if the program declares none of our functions.
        source: The compiled kernel, which needs no Stan. Empty on the autodiff kernel.
        warnings: For the user.
        lean_source: That kernel without its ekf and ukf proposals, if they are long and the data
            will show when they are wanted.
    """

    kernel: str
    header: str = ""
    source: str = ""
    warnings: tuple[str, ...] = ()
    lean_source: str = ""


def translate(mir: str, *, kernel: str = "auto") -> Translation:
    """Translates the output of ``stanc --debug-transformed-mir``.

    Raises:
        ModelError: A function is missing or mis-declared, or ``kernel`` is ``"compiled"`` and
            the model is outside the compiled subset.
    """
    program = _mir.parse(mir)
    interfaces = find_interfaces(program)
    if not interfaces:
        return Translation("autodiff")
    if kernel == "autodiff":
        return Translation(kernel, _header(interfaces, [kernel] * len(interfaces)))
    models = [generate(interface, k) for k, interface in enumerate(interfaces)]
    problems = [problem for model in models for problem in _problems(model)]
    if problems and kernel == "compiled":
        raise ModelError(f"{problems[0][0]} Rewrite that part, or pass kernel='auto'.")
    warnings = tuple(
        f"{problem} So the autodiff kernel, which is much slower, runs {' and '.join(names)}."
        for problem, names in problems
    )
    each = ["autodiff" if not m.text else "mixed" if m.obstacles else "compiled" for m in models]
    overall = each[0] if len(set(each)) == 1 else "mixed"
    code = "" if overall == "autodiff" else source(models)
    lean = source(models, lean=True) if code and settings_are_data(program) else code
    spared = code.count("\n") - lean.count("\n")
    return Translation(
        overall, _header(interfaces, each), code, warnings, lean if spared > _WORTH_SPARING else ""
    )


def amend(cpp: str) -> str:
    """Gives stanc's C++ the compiled kernel's meaning where C++ leaves it open.

    That is the order of two draws in one expression, and an integer's overflow. The result needs
    `Translation.header`.
    """
    return check_integers(sequence_draws(cpp))


def _problems(model: Generated) -> list[tuple[str, list[str]]]:
    """Each obstacle as a sentence or two, with the functions that it holds back."""
    found: dict[str, list[str]] = {}
    for name, error in model.obstacles.items():
        place = f", in {error.function}" if error.function else ""
        advice = next((f" {text}" for word, text in _INSTEAD.items() if word in str(error)), "")
        problem = f"The compiled kernel does not support {error}{place}.{advice}"
        found.setdefault(problem, []).append(name)
    return list(found.items())


def _code(declared: _mir.Type) -> str:
    parts = "".join(map(_code, declared.parts))
    return "a" * declared.arrays + (f"({parts})" if parts else _CODES.get(declared.base, "r"))


def _facts(interface: Interface, coverage: str) -> str:
    y, *own = interface.arguments
    signature = f"{_code(y.type).replace('m', 'aw')}({''.join(_code(a.type) for a in own)})"
    flags = map(json.dumps, (interface.discrete, has_initial_parameter(interface)))
    names = " ".join(argument.name for argument in own)
    return f'{{"{signature}", Coverage::{coverage}, {", ".join(flags)}, "{names}"}}'


def _header(interfaces: list[Interface], coverage: list[str]) -> str:
    facts = ", ".join(map(_facts, interfaces, coverage))
    lines = [f"#define PYSTANPF_MODELS {facts}", '#include "particle_loglik.hpp"']
    # The user is free to take the names that the program does not declare.
    declared = {entry.name for entry in declared_entry_points(interfaces[0].program)}
    lines += [f"#undef {name}" for name in ENTRY_POINTS if name not in declared]
    return "\n".join(lines) + "\n"
