"""The bundled toolchain: a Stan under the two hosts in stan/host/."""

import functools
import importlib.metadata
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pystanpf.compiler import amend
from pystanpf.toolchain import cache, stan_math
from pystanpf.toolchain.cmake import run_cmake
from pystanpf.toolchain.cxx import Compiler
from pystanpf.toolchain.errors import BuildError
from pystanpf.toolchain.headers import ROOT, included_headers
from pystanpf.toolchain.instances import share_functions, share_overloads, share_seeding
from pystanpf.toolchain.program import Job, run_stanc
from pystanpf.toolchain.progress import Task
from pystanpf.toolchain.stan_source import StanSource, stan_root

Files = dict[str, str]

# The sources in stan/host/ of each unit. Sources that share a unit share their template instances.
_HOSTS = {
    "command": ("sample", "evaluate", "run", "main"),
    "common": ("model",),
    "bridge": ("bridge",),
    "arguments": ("arguments", "defaults"),
    "absent": ("absent",),
}
_LIBRARY_HOSTS = {unit: _HOSTS[unit] for unit in ("common", "bridge")}
_OPTIMIZERS = {"pathfinder": ("pathfinder",), "optimize": ("optimize",)}
_WITHOUT_STAN = ("arguments", "absent", "kernel", "runtime")


@dataclass(frozen=True)
class Bundled:
    """Builds through CMakeLists.txt, compiling only the parts that the cache lacks.

    On a CmdStan's headers it builds the shared library alone.
    """

    compiler: Compiler
    progress: bool = True
    stan: StanSource = field(default_factory=StanSource)

    def build(self, job: Job) -> tuple[Path, Path]:
        """Return a model's executable, which may lack the optimizers, and its shared library."""
        name, units = job.program.identifier, _model_units(job, self.stan.stanc)

        def make(scratch: Path) -> Path:
            out = self._link(scratch, name, units)
            if job.kernel:
                (out / "kernel.cpp").write_text(job.kernel, encoding="utf-8")
            return out

        hosts = self._hosts_entry(self._needed_hosts).name, self._hosts_entry(_OPTIMIZERS).name
        entry = cache.entry_path("models", name, hosts, units)
        cache.ensure(entry, make, progress=self.progress)
        return entry / f"{name}_model", entry / f"{name}_model.so"

    def complete(self, job: Job, executable: Path) -> None:
        """Replace what `build` gave by the executable of ``job``, with Stan's optimizers too."""

        def make(scratch: Path) -> Path:
            optimizers = self._hosts(_OPTIMIZERS, Task("Stan's optimizers (once)", 40))
            out = self._link(
                scratch,
                job.program.identifier,
                _model_units(job, self.stan.stanc),
                OPTIMIZERS_DIR=optimizers,
            )
            return out / executable.name

        cache.upgrade(executable, make, progress=self.progress)

    def _link(self, scratch: Path, name: str, units: Mapping[str, Files], **more: object) -> Path:
        """Compile those of ``units`` that the cache lacks, and link them to the hosts."""
        header = self._precompiled_header()
        hosts = self._hosts(self._needed_hosts, Task("Stan's sampler (once)", 35))
        archives = {
            unit: cache.entry_path("units", header.name, files).with_suffix(".a")
            for unit, files in units.items()
        }
        missing = {unit: units[unit] for unit in units if not cache.hold(archives[unit])}
        out = self._compile(
            scratch,
            missing,
            Task(name, 15 if missing else 2),
            STAGE="model",
            HOSTS_DIR=hosts,
            LIBRARY_ONLY=self.stan.cmdstan is not None,
            MODEL_NAME=f"{name}_model",
            UNITS=";".join(unit if unit in missing else str(archives[unit]) for unit in units),
            **more,
        )
        for unit in missing:
            archives[unit].parent.mkdir(exist_ok=True)
            os.replace(out / f"lib{unit}.a", archives[unit])
        return out

    @property
    def _needed_hosts(self) -> Mapping[str, tuple[str, ...]]:
        return _LIBRARY_HOSTS if self.stan.cmdstan else _HOSTS

    def _stan(self) -> Path:
        return self.stan.cached(self.progress)

    def _header_entry(self) -> Path:
        """Every other key holds this entry's name, and so the compiler, flags, CPU and Stan."""
        compiler = self.compiler
        return cache.entry_path(
            "header",
            (compiler.command, compiler.flags, compiler.version, compiler.macros),
            self._stan(),  # The whole path, since clang checks that the sources have not moved.
            _cmake_lists(),
        )

    def _precompiled_header(self) -> Path:
        def make(scratch: Path) -> Path:
            return self._run(scratch, {}, Task("Stan Math (once)", 22), STAGE="header")

        return cache.ensure(self._header_entry(), make, progress=self.progress)

    def _hosts_entry(self, sources: Mapping[str, tuple[str, ...]]) -> Path:
        units = _host_units(sources)
        return cache.entry_path("hosts", self._header_entry().name, units, _bridgestan_version())

    def _hosts(self, sources: Mapping[str, tuple[str, ...]], task: Task) -> Path:
        def make(scratch: Path) -> Path:
            return self._compile(
                scratch,
                _host_units(sources),
                task,
                STAGE="hosts",
                UNITS=";".join(sources),
                BRIDGESTAN_VERSION=_bridgestan_version(),
            )

        return cache.ensure(self._hosts_entry(sources), make, progress=self.progress)

    def _compile(
        self, scratch: Path, units: Mapping[str, Files], task: Task, **variables: object
    ) -> Path:
        """Run a stage whose units include what they need beyond the precompiled header."""
        header, stan = self._precompiled_header(), self._stan()
        split = stan_math.Split.load(stan / "split.json")
        on_stan = [unit for unit in units if unit not in _WITHOUT_STAN]

        def run(includes: Callable[[Files], str]) -> Path:
            files = {path: text for files in units.values() for path, text in files.items()}
            files |= {f"{unit}_math.hpp": includes(units[unit]) for unit in on_stan}
            return self._run(scratch, files, task, HEADER_DIR=header, **variables)

        try:
            return run(lambda files: split.includes(stan / "include", files.values()))
        except BuildError:
            log = scratch / "build.log"
            output = log.read_text(errors="replace") if log.exists() else ""
            if not any(re.search(rf"FAILED: .*/{unit}\.cpp\.o", output) for unit in on_stan):
                raise
        # The choice of headers goes by names, so it can miss one.
        log.unlink()
        return run(lambda _: split.all_includes())

    def _run(self, scratch: Path, files: Files, task: Task, **variables: object) -> Path:
        stan = self._stan()
        return run_cmake(
            scratch,
            {**files, "CMakeLists.txt": _cmake_lists()},
            self.compiler,
            {**variables, "STAN_COPY": stan, "STAN_ROOT": stan_root()},
            task=task,
            progress=self.progress,
        )


@functools.cache
def _bridgestan_version() -> str:
    return ";".join(re.findall(r"\d+", importlib.metadata.version("bridgestan"))[:3])


def _host_units(sources: Mapping[str, tuple[str, ...]]) -> dict[str, Files]:
    return {
        unit: _unit_files(unit, "".join(f'#include "host/{name}.cpp"\n' for name in names))
        for unit, names in sources.items()
    }


def _model_units(job: Job, stanc: Path) -> dict[str, Files]:
    """Return them in link order: where units share an inline function, the first one's is kept."""
    header = job.header
    model = run_stanc(stanc, job.program, allow_undefined=bool(header)).cpp
    if header:
        model = share_functions(amend(model))
    sources = {
        "kernel": job.kernel,
        "runtime": '#include "runtime.hpp"\n' if header else "",
        "model": f"{header}\n#include <model.hpp>\n",
    }
    units = {unit: _unit_files(unit, code) for unit, code in sources.items() if code}
    units["model"]["stanc/model.hpp"] = share_seeding(share_overloads(model))
    return units


def _cmake_lists() -> str:
    return (ROOT / "CMakeLists.txt").read_text(encoding="utf-8")


def _unit_files(unit: str, code: str) -> Files:
    """Return a unit's source and headers. It is both keyed on these texts and built from them."""
    # Under PYSTANPF_PREBUILT only the runtime's own unit includes runtime.hpp.
    headers = included_headers(code, skip=() if unit == "runtime" else ("runtime.hpp",))
    return {f"{unit}.cpp": code} | {f"stan/{path}": text for path, text in headers.items()}
