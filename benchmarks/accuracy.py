"""How noisy, rough and biased each filter is, on models whose exact likelihood is known."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.report import show
from pystanpf import Settings
from tests import harness, reference

SEEDS = 50
STEP = 0.05  # In posterior sds, for the roughness.

SMOOTH, LARGER = Settings(resampling="moments"), Settings(particles=1024, resampling="moments")
EXACT, PAPER = Settings.exact(1024, discount=0.95), Settings.paper(1024)
FILTERS: dict[str, dict[str, Settings]] = {
    "stochastic_volatility": {
        "`moments`": SMOOTH,
        "`moments` ": LARGER,
        "`continuous`": Settings(resampling="continuous"),
        "exact": EXACT,
        "`systematic`, `mop`": Settings(particles=1024, resampling="systematic", discount=0.97),
        "paper": PAPER,
        "`soft`": Settings(particles=1024, resampling="soft"),
        "`gumbel`": Settings(particles=64, resampling="gumbel"),
        "`transport`": Settings(particles=32, resampling="transport"),
    },
    "linear_gaussian": {
        "`moments`": SMOOTH,
        "`moments`, `optimal`": dataclasses.replace(SMOOTH, proposal="optimal"),
        "paper": PAPER,
        "paper, `optimal`": dataclasses.replace(PAPER, proposal="optimal"),
    },
    "ricker": {"`moments`": LARGER, "exact": EXACT, "paper": PAPER},
    "kitagawa": {"`moments`": LARGER, "exact": EXACT, "paper": PAPER},
    "counts": {"exact": EXACT},
}
PARAMETERS = {
    "stochastic_volatility": (-0.15, 0.96, 0.17),
    "linear_gaussian": (0.7, 1.2, 1.0),
    "ricker": problems.RICKER,
    "kitagawa": (10**0.5, 1.0),
    "counts": (0.75, 2.5),
}


def _rows(name: str, y: Any, exact: Callable[..., float]) -> list[list[object]]:
    theta, kernel = np.array(PARAMETERS[name]), harness.kernel(name)
    value, slope = exact(*theta), reference.gradient(exact, *theta)
    sds = reference.curvature_sds(exact, *theta)
    shift = STEP * sds / np.sqrt(len(sds))
    rows: list[list[object]] = []
    for label, settings in FILTERS[name].items():
        seeded = [dataclasses.replace(settings, seed=seed) for seed in range(SEEDS)]
        here, there = (
            np.array([np.r_[kernel.gradient(y, s, *at)] for s in seeded])
            for at in (theta, theta + shift)
        )
        surprise = there[:, 0] - here[:, 0] - (here[:, 1:] + there[:, 1:]) @ shift / 2
        errors = (here[:, 1:] - slope) * sds
        figures = (
            here[:, 0].mean() - value,
            here[:, 0].std(),
            np.sqrt(np.mean(surprise**2)),
            np.abs(errors.mean(axis=0)).max(),
            errors.std(axis=0).max(),
        )
        rows.append([name, label.strip(), settings.particles, *(f"{x:.2g}" for x in figures)])
    return rows


def table() -> None:
    rows = []
    for name in FILTERS:
        is_real = name == "stochastic_volatility"
        y = problems.returns() if is_real else getattr(reference, f"simulate_{name}")(seed=1)
        exact = getattr(reference, name)
        rows += _rows(name, y, lambda *p, exact=exact, y=y: exact(y, *p).loglik)
    measures = ["Value bias", "Value sd", "Roughness", "Gradient bias", "Gradient sd"]
    show(["Model", "Filter", "N", *measures], rows)
