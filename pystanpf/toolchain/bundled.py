"""The bundled toolchain: Stan from the httpstan wheel, under the two hosts in stan/host/."""

import importlib.metadata
import importlib.util
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pystanpf.compiler import sequence_draws
from pystanpf.toolchain import cache
from pystanpf.toolchain.cmake import run_cmake
from pystanpf.toolchain.cxx import Compiler
from pystanpf.toolchain.errors import BuildError
from pystanpf.toolchain.headers import ROOT, get_include, included_headers
from pystanpf.toolchain.program import Job, run_stanc


def is_available() -> bool:
    """Whether the httpstan wheel is installed."""
    return importlib.util.find_spec("httpstan") is not None


def stan_root() -> Path:
    """Return the folder with stanc, include/ and lib/. httpstan itself is never imported."""
    spec = importlib.util.find_spec("httpstan")
    if spec is None or spec.origin is None:
        raise BuildError(
            "No Stan was found. On Linux x86-64 and macOS, `pip install httpstan` brings one. "
            "Elsewhere, install CmdStan: `python -m cmdstanpy.install_cmdstan`."
        )
    return Path(spec.origin).resolve().parent


def boost_include() -> str:
    """Return the folder that holds boost/, and also Eigen/ and Stan's own headers."""
    return str(stan_root() / "include")


@dataclass(frozen=True)
class Bundled:
    """Builds through CMakeLists.txt, compiling only the parts that the cache lacks."""

    compiler: Compiler
    progress: bool = True

    def build(self, job: Job) -> tuple[Path, Path]:
        """Return the executable and the shared library of a model."""
        name, header, kernel = job.program.identifier, job.header, job.kernel
        model = run_stanc(stan_root() / "stanc", job.program, allow_undefined=bool(header)).cpp
        if header:
            model = sequence_draws(model)
        # In link order: where units share an inline function, the linker keeps the first.
        sources = {
            "kernel": kernel,
            "runtime": '#include "runtime.hpp"\n' if header else "",
            "model": f"{header}\n#include <model.hpp>\n",
        }
        units = {unit: _unit_files(unit, code) for unit, code in sources.items() if code}
        units["model"]["stanc/model.hpp"] = model

        precompiled = self._precompiled_header()
        hosts = self._hosts(precompiled)
        archives = {
            unit: cache.entry_path("units", precompiled.name, files).with_suffix(".a")
            for unit, files in units.items()
        }

        def make(scratch: Path) -> Path:
            missing = [unit for unit in units if not archives[unit].exists()]
            files = {path: text for unit in missing for path, text in units[unit].items()}
            out = self._run(
                scratch,
                files,
                name,
                STAGE="model",
                HEADER_DIR=precompiled,
                HOSTS_DIR=hosts,
                MODEL_NAME=f"{name}_model",
                UNITS=";".join(unit if unit in missing else str(archives[unit]) for unit in units),
            )
            for unit in missing:
                archives[unit].parent.mkdir(exist_ok=True)
                os.replace(out / f"lib{unit}.a", archives[unit])
            if kernel:
                (out / "kernel.cpp").write_text(kernel, encoding="utf-8")
            return out

        entry = cache.entry_path("models", name, hosts.name, [a.name for a in archives.values()])
        cache.ensure(entry, make, progress=self.progress)
        return entry / f"{name}_model", entry / f"{name}_model.so"

    def _precompiled_header(self) -> Path:
        """Every other key holds this entry's name, and so the compiler, flags, CPU and Stan."""
        compiler, root = self.compiler, stan_root()
        entry = cache.entry_path(
            "header",
            (compiler.command, compiler.flags, compiler.version, compiler.macros),
            (root, (root / "include/stan/version.hpp").stat().st_mtime_ns),
            _cmake_lists(),
        )
        what = "Stan Math (once for each compiler)"
        return cache.ensure(
            entry,
            lambda scratch: self._run(scratch, {}, what, STAGE="header"),
            progress=self.progress,
        )

    def _hosts(self, precompiled: Path) -> Path:
        files = {
            f"stan/host/{path.name}": path.read_text(encoding="utf-8")
            for path in Path(get_include(), "host").glob("*.[ch]pp")
        }
        version = ";".join(re.findall(r"\d+", importlib.metadata.version("bridgestan"))[:3])

        def make(scratch: Path) -> Path:
            what = "Stan's algorithms (once for each compiler)"
            return self._run(
                scratch,
                files,
                what,
                STAGE="hosts",
                HEADER_DIR=precompiled,
                BRIDGESTAN_VERSION=version,
            )

        entry = cache.entry_path("hosts", precompiled.name, files, version)
        return cache.ensure(entry, make, progress=self.progress)

    def _run(self, scratch: Path, files: Mapping[str, str], what: str, **variables: object) -> Path:
        return run_cmake(
            scratch,
            {**files, "CMakeLists.txt": _cmake_lists()},
            self.compiler,
            {**variables, "STAN_ROOT": stan_root()},
            what=what,
            progress=self.progress,
        )


def _cmake_lists() -> str:
    return (ROOT / "CMakeLists.txt").read_text(encoding="utf-8")


def _unit_files(unit: str, code: str) -> dict[str, str]:
    """Return a unit's source and headers. It is both keyed on these texts and built from them."""
    # Under PYSTANPF_PREBUILT only the runtime's own unit includes runtime.hpp.
    headers = included_headers(code, skip=() if unit == "runtime" else ("runtime.hpp",))
    return {f"{unit}.cpp": code} | {f"stan/{path}": text for path, text in headers.items()}
