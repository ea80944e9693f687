"""Whole posteriors: `sample`, with nothing but a seed, against what a user would run instead.

The measure is the smallest bulk ESS per CPU second, and its median over the seeds.
"""

import logging
from collections.abc import Callable, Mapping

import numpy as np

import pystanpf
from benchmarks import problems, published
from benchmarks.contenders import LORENZ_DATA
from benchmarks.methods import Method, Run, Sample, bootstrap_pmmh, latent, stochvol
from benchmarks.report import show
from tests import reference, support
from tests.panels import gaussian

CONVERGED = 1.05  # An R-hat.
PMMH_SECONDS = 15

Race = tuple[Sample, Mapping[str, Method | None]]


def _published(name: str) -> Sample:
    file, data, _ = published.load(name)
    return Sample(pystanpf.compile_model(file), data)


def _against_pmmh(name: str, counts: tuple[int, ...]) -> Race:
    """The counts lie about the best, at which the log-likelihood's sd is 1 to 2."""
    ours = _published(name)
    return ours, {f"bootstrap PMMH, N={n}": bootstrap_pmmh(ours, n, PMMH_SECONDS) for n in counts}


def vans() -> Race:
    ours = _published("vans")
    return ours, {"latent Stan": latent(published.FOLDER / "vans/latent.stan", ours, {})}


def stocks() -> Race:
    ours = _published("stocks")
    return ours, {"latent Stan": latent("stocks", ours, {})}


def omxs30() -> Race:
    y = problems.returns()
    ours = Sample(pystanpf.load_model("stochastic_volatility"), {"T": len(y), "y": y})
    return ours, {"stochvol": stochvol(y), "latent Stan": latent("sv", ours, {})}


def polio() -> Race:
    y = reference.load("polio", "cases")
    covariates = reference.polio_covariates(len(y))
    ours = Sample(
        pystanpf.load_model("poisson_ar1"), {"T": len(y), "y": y, "K": 6, "Z": covariates}
    )
    return ours, {"latent Stan": latent("poisson_ar1", ours, {})}


def ricker_series() -> problems.Array:
    return reference.simulate_ricker(100, *problems.RICKER, seed=3)


def ricker() -> Race:
    """Latent-state Stan starts from the true parameters, and from states near y."""
    y = ricker_series()
    ours = Sample(pystanpf.load_model("ricker"), {"T": len(y), "y": y})
    start = dict(zip(ours.names, problems.RICKER, strict=True)) | {"z": np.log((y + 0.1) / 10)}
    return ours, {"latent Stan, centred": latent("ricker", ours, {"centred": 1}, inits=start)}


def lorenz63() -> Race:
    """A gradient takes latent-state Stan milliseconds, so it gets short chains from the truth."""
    y = problems.lorenz_series()
    ours = Sample(pystanpf.load_model("lorenz63"), {"T": len(y), "y": y, **LORENZ_DATA})
    start = dict(zip(ours.names, problems.LORENZ, strict=True)) | {"z": np.zeros((len(y), 3))}
    short = {"chains": 2, "iter_warmup": 150, "iter_sampling": 150, "max_treedepth": 8}
    return ours, {"latent Stan": latent("lorenz63", ours, {"centred": 0}, inits=start, **short)}


def panel() -> Race:
    """Fifty Gaussian series of 8 to 16 steps, each with three correlated parameters."""
    ours = Sample(support.build("units"), gaussian.simulate(50, 3, (8, 16)))
    return ours, {"latent Stan": latent("units", ours, {})}


RACES: dict[str, Callable[[], Race]] = {
    "flu": lambda: _against_pmmh("flu", (1024, 4096)),
    "consett": lambda: _against_pmmh("consett", (32, 64, 128)),
    **{race.__name__: race for race in (vans, stocks, omxs30, polio, ricker, lorenz63, panel)},
}


# The races whose real data are not distributed.
NEEDS = {name: published.FOLDER / name for name in ("flu", "consett", "vans", "stocks")}
NEEDS["polio"] = reference.DATA / "polio.csv"


def race(name: str, seeds: int) -> None:
    if name in NEEDS and not NEEDS[name].exists():
        print(f"{name} is left out: it needs {NEEDS[name]}.")
        return
    logging.getLogger("cmdstanpy").disabled = True
    ours, rivals = RACES[name]()
    methods = {"sample": ours, **{k: method for k, method in rivals.items() if method}}
    runs: dict[str, list[Run]] = {label: [] for label in methods}
    for seed in range(1, seeds + 1):
        for label, method in methods.items():
            runs[label].append(method(seed))

    def rate(label: str) -> float:
        return float(np.median([run.ess / run.seconds for run in runs[label]]))

    def row(label: str) -> list[object]:
        seconds, ess, rhat, means, _ = map(np.array, zip(*runs[label], strict=True))
        gaps = [(run.means - means.mean(axis=0)) / run.sds for run in runs["sample"]]
        mark = "" if np.median(rhat) < CONVERGED else ", not converged"
        ratio = rate("sample") / rate(label) if rate(label) else np.inf
        figures = np.median(seconds), np.median(ess), f"{rhat.max():.2f}{mark}", rate(label), ratio
        return [label, *figures, np.abs(gaps).max()]

    header = [name, "CPU s", "ESS", "Worst R-hat", "ESS/s", "Ours over it", "Worst gap, in sds"]
    show(header, map(row, methods))
