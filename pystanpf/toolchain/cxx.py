"""The C++ compiler, and the flags on which all the units of a model must agree."""

import functools
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field

from pystanpf.toolchain.errors import BuildError

_BASE_FLAGS = (
    "-std=c++17",
    "-pthread",
    "-fPIC",
    "-fvisibility=hidden",
    "-fvisibility-inlines-hidden",
    "-fno-math-errno",
)
_VECTOR_MACROS = {
    "__AVX512F__": "AVX-512",
    "__AVX2__": "AVX2",
    "__AVX__": "AVX",
    "__SSE2__": "SSE2",
    "__ARM_NEON": "NEON",
}


@dataclass(frozen=True)
class Compiler:
    """A working C++17 compiler. ``[*command, *flags, "-O3", "x.cpp"]`` builds as a model does."""

    command: tuple[str, ...]
    cpu_flags: tuple[str, ...]
    version: str
    macros: str = field(repr=False)
    """What the compiler predefines under ``flags``, which tells apart what ``native`` means."""

    @property
    def flags(self) -> tuple[str, ...]:
        """The flags of every unit."""
        return (*_BASE_FLAGS, *self.cpu_flags)

    @property
    def vector_instructions(self) -> str:
        """The widest vector instructions that ``flags`` allow."""
        names = (name for macro, name in _VECTOR_MACROS.items() if f" {macro} " in self.macros)
        return next(names, "none")


def _cpu_flags(cxx_flags: str | Sequence[str] | None = None) -> tuple[str, ...]:
    """Return ``cxx_flags``, or else PYSTANPF_CXX_FLAGS, or else the flag for this very CPU."""
    if cxx_flags is None:
        x86 = platform.machine().lower() in ("x86_64", "amd64")
        cxx_flags = os.environ.get("PYSTANPF_CXX_FLAGS", "-march=native" if x86 else "-mcpu=native")
    return tuple(shlex.split(cxx_flags) if isinstance(cxx_flags, str) else cxx_flags)


def find_compiler(cxx: str | None = None, cxx_flags: str | Sequence[str] | None = None) -> Compiler:
    """Return the compiler ``cxx``, or else CXX, or else the first usual one on the PATH."""
    named = cxx or os.environ.get("CXX")
    if named:
        program, *options = [named] if os.path.isfile(named) else shlex.split(named)
        path = shutil.which(program)
        if path is None:
            origin = "cxx=" if cxx else "the environment variable CXX"
            raise BuildError(f"The C++ compiler {program!r}, named by {origin}, was not found.")
    else:
        options = []
        path = next(filter(None, map(shutil.which, ("c++", "g++", "clang++"))), None)
        if path is None:
            raise BuildError(
                "No C++ compiler was found. Install one (Debian or Ubuntu: `apt install g++`; "
                "macOS: `xcode-select --install`), or name yours in the environment variable CXX."
            )
    return _probe((os.path.abspath(path), *options), _cpu_flags(cxx_flags))


@functools.cache
def _probe(command: tuple[str, ...], cpu_flags: tuple[str, ...]) -> Compiler:
    def output(*arguments: str) -> str:
        result = subprocess.run(
            [*command, *arguments], input="", capture_output=True, text=True, errors="replace"
        )
        if result.returncode != 0 or not result.stdout:
            reason = "\n".join(result.stderr.splitlines()[:3])
            raise BuildError(
                f"`{shlex.join([*command, *arguments])}` failed. pystanpf needs g++ or clang++ "
                f"with C++17; check CXX and cxx_flags.\n{reason}"
            )
        return result.stdout

    macros = output(*_BASE_FLAGS, *cpu_flags, "-dM", "-E", "-x", "c++", "-").splitlines()
    # A wrapper script or CXX can bring the flag too, so ask the compiler.
    if "#define __FINITE_MATH_ONLY__ 1" in macros:
        raise ValueError(
            f"`{shlex.join([*command, *cpu_flags])}` removes the checks for NaN. Leave "
            "-ffast-math, -Ofast and -ffinite-math-only out of CXX and cxx_flags."
        )
    version = output("--version").splitlines()[0]
    return Compiler(command, cpu_flags, version, "\n".join(sorted(macros)))
