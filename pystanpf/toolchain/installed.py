"""The installed toolchain: a user's CmdStan or BridgeStan, each through its own makefile.

Both take the filter as a user header. make is asked first for stanc's C++, which is then amended as
on the bundled toolchain, and second for the product. Each build runs in a new folder under plain
names, because their makefiles go by timestamps and fail on spaces, and its product then joins our
cache.
"""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import bridgestan
import cmdstanpy

from pystanpf.compiler import amend
from pystanpf.toolchain import cache
from pystanpf.toolchain.cxx import Compiler
from pystanpf.toolchain.errors import build_failure
from pystanpf.toolchain.program import Job
from pystanpf.toolchain.progress import Task, progress_bar
from pystanpf.toolchain.stan_source import EXE, StanSource

_BRIDGESTAN_VERSION = "src/version.hpp"
_USER_HEADER = "pystanpf-header.hpp"
# What the makefiles and the compiler take from the environment.
_BUILD_ENVIRONMENT = re.compile(r"(CXX|CPPFLAGS|LDFLAGS|LDLIBS|STAN_|TBB_).*|STANCFLAGS|CPATH|O")


@dataclass(frozen=True)
class _Installation:
    root: Path
    compiler: Compiler
    override_compiler: bool
    """Whether the user named a compiler. If not, the installation's make/local chooses."""
    progress: bool
    default_make: ClassVar[str] = "make"

    def _make_variables(self) -> dict[str, str]:
        compiler = self.compiler
        tag = cache.digest(compiler.command, compiler.cpu_flags, compiler.macros)[:8]
        variables = {
            "STAN_THREADS": "true",
            "PRECOMPILED_HEADERS": "false",  # The user header must come first.
            "CXXFLAGS_LANG": shlex.join(
                ["-std=c++17", "-fno-math-errno", "-DEIGEN_NO_DEBUG", *compiler.cpu_flags]
            ),
            # Eigen allocates differently for different CPUs, so the installation's own main object
            # cannot be linked to ours. This suffix has make build another beside it.
            "STAN_FLAGS": f"_threads_pystanpf_{tag}",
        }
        if self.override_compiler:
            variables["CXX"] = shlex.join(compiler.command)
        return variables

    def _make(self, target: Path, variables: dict[str, str]) -> None:
        assignments = [f"{name}={value}" for name, value in variables.items()]
        done = subprocess.run(
            [os.environ.get("MAKE", self.default_make), *assignments, target.as_posix()],
            cwd=self.root,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        if done.returncode != 0:
            raise RuntimeError(done.stdout)

    def _run(self, stan_file: Path, header: str, target: Path) -> None:
        folder, model = stan_file.parent, stan_file.with_suffix(".hpp")
        flags = f"--include-paths={folder.as_posix()} --filename-in-msg={stan_file.name}"
        variables = {**self._make_variables(), "STANCFLAGS": flags}
        if header:
            cache.write_files(folder, {_USER_HEADER: header})
            variables["STANCFLAGS"] += " --allow-undefined"
            variables["USER_HEADER"] = (folder / _USER_HEADER).as_posix()
            self._make(model, variables)
            model.write_bytes(
                amended := amend(model.read_bytes().decode("latin-1")).encode("latin-1")
            )
        self._make(target, variables)
        if header and model.read_bytes() != amended:
            raise RuntimeError(
                f"error: make ran stanc twice. Is a file in {self.root} dated in the future?"
            )

    def _build(self, job: Job, suffix: str, product: str) -> Path:
        """Return ``product`` from the cache. make's name for it ends in ``suffix``."""
        program, header = job.program, job.user_header()
        what = f"{program.identifier} with {type(self).__name__}"
        names = ("makefile", "Makefile", "make/local", _BRIDGESTAN_VERSION)
        settings = [self.root / name for name in names]
        environment = {k: v for k, v in os.environ.items() if _BUILD_ENVIRONMENT.fullmatch(k)}
        environment.pop("STAN_NUM_THREADS", None)  # Read at run time; cmdstanpy sets it.
        entry = cache.entry_path(
            "installed",
            (self.root, [path.read_bytes() for path in settings if path.is_file()]),
            (self._make_variables(), self.compiler.version, environment),
            (product, program.text, program.includes, header),
        )

        def make(scratch: Path) -> Path:
            with (
                # Two runs of make in one installation would both write its main object.
                cache.locked(cache.entry_path("installed", self.root), progress=self.progress),
                tempfile.TemporaryDirectory(prefix="pystanpf-") as name,
                progress_bar(Task(what, 90), self.progress),
            ):
                folder = Path(name).resolve()
                program.stage(folder)
                (scratch / "out").mkdir()
                target = folder / f"{program.identifier}{suffix}"
                try:
                    self._run(folder / f"{program.identifier}.stan", header, target)
                    shutil.copy(target, scratch / "out" / product)
                except (RuntimeError, OSError) as error:
                    raise build_failure(what, str(error), entry.with_suffix(".log")) from None
            return scratch / "out"

        return cache.ensure(entry, make, progress=self.progress) / product


class CmdStan(_Installation):
    """Builds the executable."""

    default_make = "mingw32-make" if os.name == "nt" else "make"  # As in cmdstanpy.

    @staticmethod
    def locate() -> Path | None:
        """Return the CmdStan that cmdstanpy finds, if it is built and recent enough."""
        try:
            root = Path(cmdstanpy.cmdstan_path())
        except ValueError:
            return None
        recent = (cmdstanpy.cmdstan_version() or (0, 0)) >= CmdStan.oldest()
        return root if recent and StanSource(root).stanc.is_file() else None

    @staticmethod
    def oldest() -> tuple[int, int]:
        """The oldest release that both the filter and the installed cmdstanpy accept."""
        return (2, 35) if cmdstanpy.__version__.startswith("1.") else (2, 37)

    def executable(self, job: Job) -> Path:
        return self._build(job, EXE, f"{job.program.identifier}_model{EXE}")


class BridgeStan(_Installation):
    """Builds the shared library."""

    @staticmethod
    def locate() -> Path | None:
        """Return the folder that BRIDGESTAN names, if it matches the bridgestan package."""
        root = os.environ.get("BRIDGESTAN")
        if not root or not Path(root, _BRIDGESTAN_VERSION).is_file():
            return None
        text = Path(root, _BRIDGESTAN_VERSION).read_text(encoding="utf-8")
        release = re.findall(r"#define BRIDGESTAN_M(?:AJ|IN)OR (\d+)", text)
        return Path(root) if release == bridgestan.__version__.split(".")[:2] else None

    def library(self, job: Job) -> Path:
        return self._build(job, "_model.so", f"{job.program.identifier}_model.so")
