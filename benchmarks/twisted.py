"""The twisted filter against `Settings.exact`: 1 / (mean squared error × CPU time), at the best N.

The error is taken from the mean likelihood of the steadiest runs, which the table sets beside the
published or exact value. The time includes the twist's fit.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from benchmarks import problems, published
from benchmarks.posteriors import ricker_series
from benchmarks.report import show
from pystanpf import Settings
from tests import harness, reference

FEWEST_SEEDS, MOST_SEEDS, SECONDS = 10, 200, 3.0  # For each filter and particle count.
# The particle counts to try: twisted, and bootstrap.
COUNTS = {
    "vans": ((16, 64, 256), (1024, 16384)),
    "flu": ((256, 1024, 4096), (512, 4096, 32768)),
    "stocks": ((16, 64, 256), (512, 8192)),
    "ricker": ((16, 64, 256), (1024, 8192, 65536)),
    "dacca": ((256, 1024), (1024, 4096)),
    "blowflies": ((1024, 4096), (4096, 16384)),
    "consett": ((256, 1024, 4096), (256, 4096)),
    "london": ((256, 512), (1024, 4096)),
    "volatility": ((16, 64, 256), (64, 1024)),
}


class Case(NamedTuple):
    kernel: harness.Kernel
    y: Any
    arguments: Sequence[Any]
    quoted: float | None


class Runs(NamedTuple):
    particles: int
    values: problems.Array
    seconds: float  # Of one.

    def error(self, exact: float) -> float:
        return float(np.sqrt(np.mean((self.values - exact) ** 2)))


def _case(name: str) -> Case:
    if name == "ricker":
        y, theta = ricker_series(), problems.RICKER
        return Case(harness.kernel(name), y, theta, reference.ricker(y, *theta).loglik)
    if name == "volatility":
        y, theta = problems.returns(), problems.SV
        exact = reference.stochastic_volatility(y, *theta).loglik
        return Case(harness.kernel("stochastic_volatility"), y, theta, exact)
    model = published.load(name)
    kernel, y = harness.Kernel(model.file.read_text()), np.array(model.data["y"], float)
    return Case(kernel, y, published.arguments(name), published.LOGLIK.get(name))


def _runs(case: Case, proposal: str, counts: Sequence[int]) -> Iterator[Runs]:
    for count in counts:
        values: list[float] = []
        settings, began = replace(Settings.exact(count), proposal=proposal), time.process_time()
        while len(values) < (FEWEST_SEEDS if time.process_time() - began > SECONDS else MOST_SEEDS):
            seeded = replace(settings, seed=len(values))
            try:
                values.append(case.kernel.value(case.y, seeded, *case.arguments))
            except harness.Rejected:
                values.append(-np.inf)
        yield Runs(count, np.array(values), (time.process_time() - began) / len(values))


def _row(name: str) -> list[object]:
    case = _case(name)
    ours, blind = (
        list(_runs(case, proposal, counts))
        for proposal, counts in zip(("twisted", "bootstrap"), COUNTS[name], strict=True)
    )
    finite = [runs for runs in ours + blind if np.isfinite(runs.values).all()]
    steadiest = min(finite, key=lambda runs: runs.values.var() / len(runs.values)).values
    exact = special.logsumexp(steadiest) - np.log(len(steadiest))
    estimate = f"{exact:.2f} ({steadiest.std(ddof=1) / np.sqrt(len(steadiest)):.2f})"

    def cost(runs: Runs) -> float:
        return runs.error(exact) ** 2 * runs.seconds

    best = min(ours, key=cost), min(blind, key=cost)
    cells = [f"{r.particles}, {r.error(exact):.2g}, {1e3 * r.seconds:.0f}" for r in best]
    quoted = None if case.quoted is None else f"{case.quoted:.2f}"
    return [name, quoted, estimate, *cells, cost(best[1]) / cost(best[0])]


def efficiency() -> None:
    names = [n for n in COUNTS if n in ("ricker", "volatility") or (published.FOLDER / n).is_dir()]
    filters = [f"{name}: N, error, ms" for name in ("Twisted", "Bootstrap")]
    show(["Model", "Quoted", "Estimate (se)", *filters, "Efficiency ratio"], map(_row, names))


def length() -> None:
    """Each series, and the same repeated ten times."""
    rows = []
    for name in "volatility", "ricker", "stocks", "vans", "blowflies":
        if name not in ("ricker", "volatility") and not (published.FOLDER / name).is_dir():
            continue
        case, count = _case(name), COUNTS[name][0][0]
        longer = [np.tile(a, 10) if np.shape(a) == case.y.shape else a for a in case.arguments]
        cases = case, case._replace(y=np.concatenate(10 * [case.y]), arguments=longer)
        short, long = (next(_runs(c, "twisted", [count])).seconds for c in cases)
        rows.append([name, len(case.y), long / short])
    show(["Model", "T", "Time at 10 T over time at T"], rows)
