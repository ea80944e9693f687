"""What many parameters cost in time, and what a large problem costs in memory."""

import multiprocessing
import re
from pathlib import Path

import numpy as np

import pystanpf
from benchmarks import problems
from benchmarks.contenders import ROOT, Ours
from benchmarks.peers.serve import Case, least_time


def many_parameters() -> None:
    model, steps = pystanpf.compile_model(ROOT / "benchmarks/varying.stan"), 500
    data = {
        "T": steps,
        "y": problems.sv_series(steps),
        "pf": pystanpf.Settings(resampling="moments"),
    }

    def seconds(count: int) -> float:
        bridge = model.bridgestan({**data, "K": count, "period": 1 + np.arange(steps) % count})
        at = np.zeros(count)
        return least_time(lambda: bridge.log_density_gradient(at)[0], 0.1)

    few, many = np.min([[seconds(3), seconds(500)] for _ in range(5)], axis=0)
    print(f"A gradient in 500 parameters costs {many / few:.2f} times one in 3.")


def _peak_megabytes(resampling: str) -> float:
    Ours().ask(case=Case("sv", resampling, 20_000, 5000, True), seconds=0)
    found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) / 1024 if found else np.nan


def peak_memory() -> None:
    for resampling in ("moments", "ordered"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(_peak_megabytes, (resampling,))
        print(
            f"Gradients at T=5,000 and N=20,000, {resampling}: the process peaks at {peak:.0f} MB."
        )
