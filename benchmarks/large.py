"""The field's large models: the twenty towns' likelihoods, whole posteriors, and maxima."""

import json
import math
import time
from typing import Any

import numpy as np

import pystanpf
from benchmarks import published
from benchmarks.methods import Sample
from benchmarks.report import show

POSTERIORS = ("blowflies", "dacca", "london")
MAXIMA = ("flu", "consett", "dacca", "london")
TOWN_SE = 0.5


def towns() -> None:
    """The gap is also given in joint standard errors, ours and the published one."""
    folder = published.FOLDER / "towns"
    model = pystanpf.compile_model(folder / "model.stan")
    known = json.loads((folder / "towns.json").read_text())

    def row(name: str) -> list[Any]:
        town, began = known[name], time.process_time()
        found = pystanpf.loglik(
            model, town["data"], town["at"], se=TOWN_SE, seed=1, show_progress=False
        )
        seconds, value, se = time.process_time() - began, float(found.loglik), float(found.se)
        gap = value - town["loglik"]
        values = f"{value:.1f} ({se:.2f})", f"{town['loglik']:.1f} ({town['loglik_sd']:.2f})"
        joint = math.hypot(se, town["loglik_sd"])
        return [name, *values, f"{gap:.1f}", f"{gap / joint:.1f}", found.attrs["filter"], seconds]

    by_size = sorted(known, key=lambda name: -np.mean(known[name]["data"]["population"]))
    header = ["Town", "Ours (se)", "Published (se)", "Gap", "In ses", "Filter", "Seconds"]
    show(header, map(row, by_size))


def posteriors(seeds: int) -> None:
    rows = []
    for name in POSTERIORS:
        file, data, _ = published.load(name)
        runs = list(map(Sample(pystanpf.compile_model(file), data), range(1, seeds + 1)))
        apart = np.ptp([run.means for run in runs], axis=0) / runs[0].sds
        minutes = ", ".join(f"{run.seconds / 60:.1f}" for run in runs)
        rows.append([name, minutes, min(run.ess for run in runs), float(apart.max())])
    show(["Model", "CPU minutes", "Least ESS", "Widest gap between the seeds' means, in sds"], rows)


def maxima() -> None:
    rows = []
    for name in MAXIMA:
        file, data, _ = published.load(name)
        model = pystanpf.compile_model(file)
        began = time.process_time()
        found = pystanpf.maximize(model, data, seed=1, show_progress=False)
        ours = f"{float(found.loglik):.2f} ({float(found.se):.2f})"
        rows.append([name, ours, f"{published.LOGLIK[name]:.2f}", time.process_time() - began])
    show(["Model", "Maximum (se)", "Published", "Seconds"], rows)
