"""Times pystanpf beside its rivals, interleaved on one core: `python -m benchmarks [part ...]`."""

import argparse
import functools
import os
import platform
from pathlib import Path

from benchmarks import accuracy, filters, large, limits, posteriors, profile, solver, twisted
from benchmarks.contenders import OUTPUT, Bare, Ours, Peer
from pystanpf.toolchain import find_compiler

PARTS = (
    *posteriors.RACES,
    "accuracy",
    "twisted",
    "solver",
    "filters",
    "profile",
    "scaling",
    "limits",
)
LONG = ("towns", "large", "maxima")  # Hours, on data that are not distributed.


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((s.split(": ")[1] for s in lines if s.startswith("model name")), platform.machine())


@functools.cache
def _peer(name: str) -> Peer:
    peer = Peer(name, "particles" if name == "particles" else "jax")
    print(f"Against {peer.version}")
    return peer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default {PARTS}; by name also {LONG}")
    parser.add_argument("--seeds", type=int, default=3, help="for each whole posterior")
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    if not set(parts) <= {*PARTS, *LONG}:
        parser.error(f"the parts are {', '.join(PARTS + LONG)}")
    OUTPUT.mkdir(exist_ok=True)
    if hasattr(os, "sched_setaffinity"):  # Child processes inherit it.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    compiler, ours = find_compiler(), Ours()
    print(f"{_processor()}, {compiler.vector_instructions}, {compiler.version}")

    for name in [name for name in parts if name in posteriors.RACES]:
        posteriors.race(name, arguments.seeds)
    if "towns" in parts:
        large.towns()
    if "large" in parts:
        large.posteriors(arguments.seeds)
    if "maxima" in parts:
        large.maxima()
    if "accuracy" in parts:
        accuracy.table()
    if "twisted" in parts:
        twisted.efficiency()
        twisted.length()
    if "solver" in parts:
        solver.table()
    if "filters" in parts:
        contenders: dict[str, filters.Contender] = {
            "ours": ours,
            "autodiff": Ours(kernel="autodiff"),
        }
        contenders |= {name: _peer(name) for name in ("jax", "pypomp", "particles")}
        if platform.machine() == "x86_64":
            contenders |= {"avx2": Bare("-march=x86-64-v3"), "baseline": Bare("-march=x86-64")}
        filters.check_likelihoods(contenders)
        filters.race(contenders, rounds=7)
        filters.vector_share(ours)
    if "profile" in parts:
        profile.peak()
        profile.table()
    if "scaling" in parts:
        filters.scaling({"ours": ours, "jax": _peer("jax")})
    if "limits" in parts:
        limits.many_parameters()
        limits.peak_memory()


if __name__ == "__main__":
    main()
