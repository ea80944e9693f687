"""The command line: ``pystanpf header``, ``pystanpf doctor`` and ``pystanpf clean``."""

import argparse
import dataclasses
import importlib.metadata
import platform
import shlex
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from pystanpf.program.built import KERNELS, translate_program
from pystanpf.toolchain import BuildError, cache, find_compiler, get_include
from pystanpf.toolchain.choice import Locations
from pystanpf.toolchain.program import Program, run_stanc
from pystanpf.toolchain.stan_source import is_available, stan_root


def _header(args: argparse.Namespace) -> int:
    program = Program.read(args.stan_file, args.include_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job, kernel = translate_program(program, Locations.find().stanc, args.kernel)
    for warning in caught:
        print(f"pystanpf: {warning.message}", file=sys.stderr)
    if not job.header:
        raise ValueError(f"{program.path} declares no function of pystanpf, so it needs no header.")
    if job.kernel:  # Nothing rewrites this header when the model changes, so it checks itself.
        header = f'#define PYSTANPF_CHECK_KERNEL\n{job.header}#include "filter/staleness.hpp"\n'
        job = dataclasses.replace(job, header=header)
    if args.output == "-":
        sys.stdout.write(job.user_header())
        return 0
    # Not <name>.hpp, which is where CmdStan puts the model's own C++.
    output = Path(args.output or program.path.with_name(f"{program.path.stem}_pystanpf.hpp"))
    output.write_text(job.user_header(), encoding="utf-8", newline="\n")
    print(f"Wrote {output} ({kernel} kernel)")
    return 0


def _describe_stanc() -> str:
    stanc = Locations.find().stanc
    run_stanc(stanc, Program(Path("empty.stan"), "", {}), allow_undefined=False)
    version = subprocess.run([stanc, "--version"], capture_output=True, text=True).stdout.strip()
    return f"{version}, {stanc}"


def _describe_executable() -> str:
    where = Locations.find()
    where.check()
    cmdstan = where.cmdstan
    return f"CmdStan at {cmdstan}" if cmdstan else f"bundled, from {stan_root()}"


def _describe_library() -> str:
    where = Locations.find()
    if where.bridgestan:
        return f"BridgeStan at {where.bridgestan}"
    if not is_available():
        return "BridgeStan, fetched on first use"
    return f"bundled, from {where.stan.cmdstan or stan_root()}"


def _describe_cache() -> str:
    size, limit = cache.cache_size() / 1e6, cache.cache_limit() / 1e6
    return f"{cache.cache_dir()} ({size:,.0f} MB, of at most {limit:,.0f})"


def _doctor(_: argparse.Namespace) -> int:
    packages = ("pystanpf", "cmdstanpy", "bridgestan", "arviz")
    checks: dict[str, Callable[[], str]] = {
        "Python": lambda: f"{platform.python_version()} on {sys.platform} {platform.machine()}",
        "packages": lambda: ", ".join(f"{p} {importlib.metadata.version(p)}" for p in packages),
        "executable": _describe_executable,
        "library": _describe_library,
        "stanc": _describe_stanc,
        "compiler": lambda: f"{find_compiler().version}, {shlex.join(find_compiler().command)}",
        "flags": lambda: shlex.join(find_compiler().flags),
        "vector instructions": lambda: find_compiler().vector_instructions,
        "headers": get_include,
        "cache": _describe_cache,
    }
    problems: list[str] = []
    for name, check in checks.items():
        try:
            answer = check()
        except (BuildError, ValueError, OSError, ImportError) as error:
            answer = "unavailable"
            problems.append(str(error))
        print(f"{name:<21}{answer}")
    for problem in dict.fromkeys(problems):
        print(f"\n{problem}")
    return 1 if problems else 0


def _clean(_: argparse.Namespace) -> int:
    size = cache.cache_size()
    cache.clear_cache()
    print(f"Removed {(size - cache.cache_size()) / 1e6:,.0f} MB from {cache.cache_dir()}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(prog="pystanpf")
    commands = parser.add_subparsers(required=True, metavar="command")

    header = commands.add_parser("header", help="write a model's user header, for CmdStan")
    header.add_argument("stan_file")
    header.add_argument(
        "-o", "--output", help="the default is <name>_pystanpf.hpp beside the model; - is stdout"
    )
    header.add_argument("--kernel", choices=KERNELS, default="auto")
    header.add_argument(
        "-I", "--include-path", action="append", default=[], help="a folder for #include"
    )
    header.set_defaults(run=_header)
    doctor = commands.add_parser("doctor", help="report the toolchain, compiler, CPU and cache")
    doctor.set_defaults(run=_doctor)
    commands.add_parser("clean", help="empty the build cache").set_defaults(run=_clean)

    args = parser.parse_args(argv)
    try:
        return args.run(args)
    except (BuildError, ValueError, OSError) as error:
        print(f"pystanpf: {error}", file=sys.stderr)
        return 1
