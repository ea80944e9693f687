"""The types that a program gives its states and observations, and whether it can simulate."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from pystanpf.compiler import mir
from pystanpf.compiler.interface import Interface, find_interfaces
from pystanpf.density.target import ProgramError
from pystanpf.program.built import Built, translation_of


@dataclass(frozen=True)
class Kinds:
    whole_state: bool
    scalar_state: bool
    whole_y: bool
    lacking: str  # How to add `observation_rng`, if the program has none.

    def require_observations(self, purpose: str, otherwise: str = "") -> None:
        if self.lacking:
            raise ProgramError(f"To {purpose}, {self.lacking}{otherwise}")


@functools.lru_cache(maxsize=16)
def kinds_of(model: Built) -> Kinds:
    """A program usually has one state-space model. If several differ, the wider type serves."""
    program = mir.parse(translation_of(model).mir)
    found = find_interfaces(program)
    return Kinds(
        whole_state=all(each.state.kind == "int" for each in found),
        scalar_state=any(not each.state.rank for each in found),
        whole_y=all(each.arguments[0].type.kind == "int" for each in found),
        lacking=_advice(found[0]) if found and not any(map(_draws, found)) else "",
    )


def _draws(interface: Interface) -> bool:
    types = interface.functions["observation"].types[1:]
    return interface.program.find("observation_rng", types) is not None


def _advice(interface: Interface) -> str:
    density = interface.functions["observation"]
    y, *rest = density.parameters
    arguments = ", ".join(f"{'data ' * p.is_data}{p.type} {p.name}" for p in rest)
    return (
        "the model must be able to draw an observation. Add this to the functions block:\n"
        f"  {y.type} observation_rng({arguments}) {{\n"
        f"    return ...;  // One draw of {y.name}, from the distribution in {density.name}.\n"
        "  }\n"
        "A result of pystanpf.sample stays valid after that edit."
    )
