"""Running CMakeLists.txt, with a progress bar and a short message if it fails."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from pystanpf.toolchain.cache import cache_dir, write_files
from pystanpf.toolchain.cores import cores
from pystanpf.toolchain.cxx import Compiler
from pystanpf.toolchain.errors import BuildError, build_failure
from pystanpf.toolchain.progress import Task, progress_bar

# These would change the build, unseen by the cache's keys. The folders in CPATH, which a cluster's
# modules set, would put another Eigen, Boost or TBB before Stan's own.
_IGNORED_ENVIRONMENT = re.compile(r"CXX|CXXFLAGS|CPPFLAGS|LDFLAGS|CPATH|CMAKE_.*|NINJA_.*")


def run_cmake(
    scratch: Path,
    files: Mapping[str, str],
    compiler: Compiler,
    variables: Mapping[str, object],
    *,
    task: Task,
    progress: bool,
) -> Path:
    """Write ``files`` into ``scratch``, build them, and return the folder of products."""
    if ";" in str(scratch):
        raise BuildError(
            f"CMake cannot build in {cache_dir()}, since its path holds a semicolon. "
            "Set the environment variable PYSTANPF_CACHE to another folder."
        )
    write_files(scratch, files)
    build, log = scratch / "build", scratch / "build.log"
    cmake, ninja = _tools()
    settings = {
        "CMAKE_MAKE_PROGRAM": ninja,
        "CMAKE_CXX_COMPILER": ";".join(compiler.command),
        "CMAKE_CXX_FLAGS": shlex.join(compiler.flags),
        **variables,
    }
    configure = [cmake, "-G", "Ninja", "-S", str(scratch), "-B", str(build)]
    configure += [f"-D{name}={value}" for name, value in settings.items()]

    with progress_bar(task, progress):
        for command in (configure, [ninja, "-C", str(build), "-j", str(_jobs())]):
            if _run(command, log) != 0:
                output = log.read_text(errors="replace").replace(f"{scratch}{os.sep}", "")
                raise build_failure(task.what, output, scratch.with_suffix(".log"))
    log.rename(build / "out" / log.name)
    return build / "out"


def _run(command: list[str], log: Path) -> int:
    environment = {k: v for k, v in os.environ.items() if not _IGNORED_ENVIRONMENT.fullmatch(k)}
    with log.open("ab") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
        )
    try:
        process.wait()
    finally:
        process.terminate()  # after an interrupt; ninja then stops its compilers
    return process.wait()


def _tools() -> tuple[str, str]:
    """Return cmake and ninja from their Python packages, which need not be on the PATH."""
    import cmake
    import ninja

    found = (
        shutil.which("cmake", path=cmake.CMAKE_BIN_DIR) or shutil.which("cmake"),
        shutil.which("ninja", path=ninja.BIN_DIR) or shutil.which("ninja"),
    )
    if found[0] is None or found[1] is None:
        raise BuildError("cmake or ninja is missing: `pip install --force-reinstall cmake ninja`.")
    return found[0], found[1]


def _jobs() -> int:
    """One compiler a core, but at most four: each takes up to 2 GB for Stan Math."""
    return min(cores(), 4)
