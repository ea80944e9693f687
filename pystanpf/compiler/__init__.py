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
from .errors import ModelError, Unsupported
from .initial import has_initial_parameter
from .interface import (
    ENTRY_POINTS,
    Interface,
    declared_entry_points,
    filters_under_map_rect,
    find_interfaces,
)
from .kernel import generate
from .sequence import sequence_draws

__all__ = ["ModelError", "Translation", "sequence_draws", "translate"]

_SHARED_NOISE = (
    "Under map_rect, calls of particle_loglik with identical observations share their noise, which "
    "biases the likelihood upwards. Use reduce_sum, or give each series a seed of its own in pf[2]."
)


@dataclass(frozen=True)
class Translation:
    """The C++ that a program needs beside stanc's.

    Attributes:
        kernel: ``"compiled"`` or ``"autodiff"``.
        header: Goes before the model. Empty if the program declares none of our functions.
        source: The compiled kernel, which needs no Stan. Empty on the autodiff kernel.
        warnings: For the user.
    """

    kernel: str
    header: str = ""
    source: str = ""
    warnings: tuple[str, ...] = ()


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
    warnings = (_SHARED_NOISE,) if filters_under_map_rect(program) else ()
    if kernel == "autodiff":
        return Translation(kernel, _header(interfaces, compiled=False), warnings=warnings)
    try:
        header = _header(interfaces, compiled=True)
        return Translation("compiled", header, _source(interfaces), warnings)
    except Unsupported as error:
        problem = f"The compiled kernel does not support {error}"
        problem += f", in {error.function}." if error.function else "."
    if kernel == "compiled":
        raise ModelError(f"{problem} Rewrite that part, or pass kernel='autodiff'.")
    warning = f"{problem} The model runs on the autodiff kernel, which is much slower."
    return Translation(
        "autodiff", _header(interfaces, compiled=False), warnings=(*warnings, warning)
    )


def _source(interfaces: list[Interface]) -> str:
    if len(interfaces) > 1:
        raise Unsupported("several models, with different arguments, in one program")
    try:
        return generate(interfaces[0])
    except RecursionError:
        raise Unsupported("expressions nested this deeply") from None


def _header(interfaces: list[Interface], *, compiled: bool) -> str:
    lines = [f"#define PYSTANPF_COMPILED {json.dumps(compiled)}"]
    if len(interfaces) == 1:
        names = ", ".join(json.dumps(argument.name) for argument in interfaces[0].arguments[1:])
        lines.append(f"#define PYSTANPF_DISCRETE {json.dumps(interfaces[0].discrete)}")
        lines.append(f"#define PYSTANPF_ARGUMENT_NAMES {names}")
    initial = any(map(has_initial_parameter, interfaces))
    lines.append(f"#define PYSTANPF_INITIAL_PARAMETER {json.dumps(initial)}")
    lines.append('#include "particle_loglik.hpp"')
    # The user is free to take the names that the program does not declare.
    declared = {entry.name for entry in declared_entry_points(interfaces[0].program)}
    lines += [f"#undef {name}" for name in ENTRY_POINTS if name not in declared]
    return "\n".join(lines) + "\n"
