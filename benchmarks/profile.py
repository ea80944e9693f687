"""Where a gradient's time goes, by Linux's `perf`, and the most that the processor could do."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.contenders import ROOT, Ours
from benchmarks.filters import LORENZ, MOMENTS, MOMENTS_128, SYSTEMATIC, label
from benchmarks.report import show
from pystanpf.toolchain import find_compiler

CASES = MOMENTS_128, MOMENTS, SYSTEMATIC, LORENZ
# A symbol counts towards the first part whose pattern it holds.
PARTS = {
    "move": r"_rng_stage::forward",
    "observe": r"observation_stage::forward",
    "weights": r"Filter::advance|exponentiate",
    "resample": r"(Moments|Selection)::(forward|replay)|::choose|Comb",
    "fused step, reverse": r"Fused<",
    "move, reverse": r"_rng_stage::reverse",
    "observe, reverse": r"observation_stage::reverse",
    "resample, reverse": r"::reverse|::add_adjoints|Moments::",
    "step loop, reverse": r"Filter::retreat",
    "the rest": "",
}


def _output(*command: object) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True).stdout


def peak() -> None:
    compiler = find_compiler()
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "peak")
        flags = *compiler.flags, "-O3", "-Istan"
        _output(*compiler.command, *flags, "benchmarks/peak.cpp", "-o", program)
        print(f"At best, a multiply-add takes {float(_output(program)):.4f} ns.")


def _shares(number: int) -> list[str]:
    """Of the time in the model's library."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "perf.data")
        _output("perf", "record", "-o", data, sys.executable, "-m", __name__, number)
        report = _output("perf", "report", "-i", data, "--stdio", "-n", "--sort", "dso,symbol")
    samples: Counter[str] = Counter()
    for count, symbol in re.findall(r"%\s+(\d+)\s+\S+_model\.so\s+(.*)", report):
        samples[next(p for p, pattern in PARTS.items() if re.search(pattern, symbol))] += int(count)
    return [f"{samples[part] / samples.total():.0%}" for part in PARTS]


def table() -> None:
    if not shutil.which("perf"):
        print("The profile needs perf on the PATH.")
        return
    columns = [_shares(number) for number in range(len(CASES))]
    show(["Part", *map(label, CASES)], list(zip(PARTS, *columns, strict=True)))


if __name__ == "__main__":
    Ours().ask(case=CASES[int(sys.argv[1])], seconds=3)
