"""Which Stan builds a model's executable, and which its shared library."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import bridgestan
from bridgestan.compile import get_bridgestan_path

from pystanpf.toolchain.bundled import Bundled, is_available, stan_root
from pystanpf.toolchain.cxx import find_compiler
from pystanpf.toolchain.errors import BuildError
from pystanpf.toolchain.installed import BridgeStan, CmdStan
from pystanpf.toolchain.program import Job

TOOLCHAINS = ("auto", "bundled", "installed")


@dataclass(frozen=True)
class Locations:
    """The installations to use. None stands for the bundled toolchain."""

    cmdstan: Path | None
    bridgestan: Path | None

    @classmethod
    def find(cls, toolchain: str | None = None) -> "Locations":
        """Resolve ``toolchain``, or else PYSTANPF_TOOLCHAIN, or else ``"auto"``."""
        name = toolchain or os.environ.get("PYSTANPF_TOOLCHAIN") or "auto"
        if name not in TOOLCHAINS:
            raise ValueError(f"toolchain must be one of {TOOLCHAINS}, not {name!r}.")
        if name == "bundled":
            return cls(None, None)
        found = cls(CmdStan.locate(), BridgeStan.locate())
        if name == "installed" and found.cmdstan is None:
            major, minor = CmdStan.oldest()
            raise BuildError(
                f"toolchain='installed' needs CmdStan {major}.{minor} or later, and cmdstanpy "
                "finds none. Run `python -m cmdstanpy.install_cmdstan`, or set CMDSTAN."
            )
        if name == "installed" and found.bridgestan is None and os.environ.get("BRIDGESTAN"):
            raise BuildError(
                f"BRIDGESTAN names {os.environ['BRIDGESTAN']}, which does not hold the sources of "
                f"BridgeStan {bridgestan.__version__}, the release of the Python package."
            )
        return found

    @property
    def stanc(self) -> Path:
        """The stanc that goes with the executable."""
        return CmdStan.stanc(self.cmdstan) if self.cmdstan else stan_root() / "stanc"


class Products(NamedTuple):
    """A model's executable, and the builds that wait for their first use."""

    executable: Path
    library: Callable[[], Path]
    add_optimizers: Callable[[], None]


def build(
    job: Job,
    where: Locations,
    *,
    cxx: str | None,
    cxx_flags: str | Sequence[str] | None,
    progress: bool,
) -> Products:
    """Build a model's executable, and whatever comes with it at little cost."""
    compiler = find_compiler(cxx, cxx_flags)
    toolchain = Bundled(compiler, progress)
    bundled = functools.cache(lambda: toolchain.build(job))

    @functools.cache
    def library() -> Path:
        if where.bridgestan is None and is_available():
            return bundled()[1]
        # With neither at hand, the bridgestan package downloads its own sources.
        root = where.bridgestan or Path(get_bridgestan_path())
        return BridgeStan(root, compiler, cxx is not None, progress).library(job)

    if where.cmdstan is None:
        executable = bundled()[0]
        return Products(executable, library, lambda: toolchain.add_optimizers(job, executable))
    executable = CmdStan(where.cmdstan, compiler, cxx is not None, progress).executable(job)
    return Products(executable, library, lambda: None)
