"""Which Stan builds a model's executable, and which its shared library."""

import functools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import bridgestan
import cmdstanpy
from bridgestan.compile import get_bridgestan_path

from pystanpf.toolchain.bundled import Bundled, is_available, stan_root
from pystanpf.toolchain.cxx import find_compiler
from pystanpf.toolchain.errors import BuildError, StanError
from pystanpf.toolchain.installed import BridgeStan, CmdStan, stan_release
from pystanpf.toolchain.program import Job, Program, run_stanc

TOOLCHAINS = ("auto", "bundled", "installed")
# Stan has changed how it unconstrains these, so a point or a metric does not carry across releases.
_RELEASE_BOUND = re.compile(r"\b(simplex|\w+_stochastic_matrix|sum_to_zero_\w+)\s*\[")
_ONE_STAN = (
    "Take both from one Stan: pass toolchain='bundled', or set BRIDGESTAN to a BridgeStan that "
    "holds the same Stan as CmdStan."
)


@dataclass(frozen=True)
class Locations:
    """The installations to use. None stands for the bundled toolchain."""

    cmdstan: Path | None
    bridgestan: Path | None

    @classmethod
    def find(cls, toolchain: str | None = None, program: Program | None = None) -> "Locations":
        """Resolve ``toolchain``, or else PYSTANPF_TOOLCHAIN, or else ``"auto"``.

        ``"auto"`` passes over installations that would give ``program`` two parameterisations.
        """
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
        if name == "auto" and program and found.conflict(program) and _bundled_accepts(program):
            return cls(None, None)
        return found

    def releases(self) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
        """Return the Stan releases of the executable and of the library, where they are known."""
        bundled = stan_release(stan_root() / "include/stan/version.hpp") if is_available() else None
        executable = cmdstanpy.cmdstan_version() if self.cmdstan else bundled
        if self.bridgestan:
            return executable, stan_release(self.bridgestan / "stan/src/stan/version.hpp")
        return executable, bundled

    def conflict(self, program: Program) -> str | None:
        """Say why the executable and the library of ``program`` could disagree, if they could."""
        found = _RELEASE_BOUND.search("\n".join([program.text, *program.includes.values()]))
        executable, library = self.releases() if found else (None, None)
        if not found or not executable or not library or executable == library:
            return None
        return (
            f"The executable is from Stan {_dotted(executable)} and the shared library would be "
            f"from Stan {_dotted(library)}, which may transform a {found[1]} differently."
        )

    def check(self) -> None:
        """Raise if cmdstanpy would refuse the executable, which it does only after the build."""
        release = self.releases()[0]
        if release and release < CmdStan.oldest():
            raise BuildError(
                f"cmdstanpy {cmdstanpy.__version__} needs Stan {_dotted(CmdStan.oldest())} or "
                f"later, but the installed httpstan holds Stan {_dotted(release)}. Run `pip "
                "install 'cmdstanpy<2'` or `pip install --upgrade httpstan`, or install CmdStan."
            )

    @property
    def stanc(self) -> Path:
        """The stanc that goes with the executable."""
        return CmdStan.stanc(self.cmdstan) if self.cmdstan else stan_root() / "stanc"


def _dotted(release: tuple[int, ...]) -> str:
    return ".".join(map(str, release))


def _bundled_accepts(program: Program) -> bool:
    try:
        run_stanc(stan_root() / "stanc", program, allow_undefined=True)
    except (StanError, BuildError):
        return False
    return True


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
    where.check()
    compiler = find_compiler(cxx, cxx_flags)
    toolchain = Bundled(compiler, progress)
    bundled = functools.cache(lambda: toolchain.build(job))

    @functools.cache
    def library() -> Path:
        if conflict := where.conflict(job.program):
            raise BuildError(f"{conflict} {_ONE_STAN}")
        if where.bridgestan is None and is_available():
            try:
                return bundled()[1]
            except StanError as error:  # CmdStan's stanc has accepted the program.
                raise StanError(
                    "The shared library comes from the bundled Stan, which refuses this program "
                    f"though CmdStan accepts it. {_ONE_STAN}\n{error}"
                ) from None
        # With neither at hand, the bridgestan package downloads its own sources.
        root = where.bridgestan or Path(get_bridgestan_path())
        return BridgeStan(root, compiler, cxx is not None, progress).library(job)

    if where.cmdstan is None:
        executable = bundled()[0]
        return Products(executable, library, lambda: toolchain.add_optimizers(job, executable))
    executable = CmdStan(where.cmdstan, compiler, cxx is not None, progress).executable(job)
    return Products(executable, library, lambda: None)
