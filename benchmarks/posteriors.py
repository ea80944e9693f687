"""Whole posteriors: the smallest bulk ESS per second, over the parameters that the rivals share.

Tuning, warm-up and the correction count; compilation does not.
"""

import json
import logging
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import arviz as az
import numpy as np

import pystanpf
from benchmarks import problems
from benchmarks.contenders import LORENZ_DATA, ROOT, Peer, ready_made
from benchmarks.report import show


class Run(NamedTuple):
    seconds: float
    ess: float
    rhat: float
    means: list[float]


def _run(seconds: float, draws: Sequence[problems.Array]) -> Run:
    """`draws` holds each parameter by chain and draw."""
    halves = [d if len(d) > 1 else d[:, : d.size // 2 * 2].reshape(2, -1) for d in draws]
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = float(np.nan_to_num([az.rhat(d) for d in halves], nan=np.inf, posinf=np.inf).max())
    # ArviZ gives a chain that never moved its whole length.
    ess = min(float(az.ess(d)) for d in draws) if rhat < np.inf else 0.0
    return Run(seconds, ess, rhat, [float(d.mean()) for d in draws])


def ours(name: str, data: Mapping[str, Any], names: Sequence[str]) -> Callable[[int], Run]:
    model = ready_made(name)

    def run(seed: int) -> Run:
        began = time.perf_counter()
        fit = pystanpf.sample(model, data, seed=seed, show_progress=False)
        seconds, attrs = time.perf_counter() - began, fit.attrs
        filters = [json.loads(attrs[k]) for k in ("settings", "correction_settings")]
        print(
            f"{name}, seed {seed}:",
            *(f"{f['proposal']} {f['resampling']} {f['particles']}," for f in filters),
            *(f"{p} {attrs[f'{p}_seconds']:.2f} s," for p in ("tuning", "sampling", "correction")),
            f"{attrs['gradients']} gradients, {attrs['attempts']} attempts",
        )
        return _run(seconds, [fit.posterior[n].values for n in names])

    return run


def latent(
    name: str, data: Mapping[str, Any], names: Sequence[str], **options: Any
) -> Callable[[int], Run]:
    """Its seconds are Stan's own for warm-up and sampling, which leave out reading its output."""
    file = ROOT / f"benchmarks/latent/{name}.stan"
    model = pystanpf.compile_model(file, cxx_flags="-march=native -DSTAN_NO_RANGE_CHECKS")
    chains = options.pop("chains", 4)

    def run(seed: int) -> Run:
        fit = model.sample(
            data,
            seed=seed,
            chains=chains,
            parallel_chains=1,
            show_progress=False,
            sig_figs=6,
            **options,
        )
        seconds = sum(chain["total"] for chain in fit.time)
        return _run(seconds, [fit.stan_variable(n).reshape(chains, -1) for n in names])

    return run


def _compare(title: str, rivals: Mapping[str, Callable[[int], Run]], seeds: int) -> None:
    runs: dict[str, list[Run]] = {name: [] for name in rivals}
    for seed in range(1, seeds + 1):
        for name, run in rivals.items():
            runs[name].append(run(seed))
    rate = {name: float(np.median([r.ess / r.seconds for r in rs])) for name, rs in runs.items()}
    show(
        [title, "Seconds", "ESS", "Worst R-hat", "Means", "ESS/s", "Ours over it"],
        [
            [
                name,
                float(np.median([r.seconds for r in rs])),
                float(np.median([r.ess for r in rs])),
                f"{max(r.rhat for r in rs):.2f}",
                ", ".join(f"{m:.3g}" for m in np.median([r.means for r in rs], axis=0)),
                rate[name],
                rate["pystanpf.sample"] / rate[name] if rate[name] else np.inf,
            ]
            for name, rs in runs.items()
        ],
    )


def volatility(particles: Peer, seeds: int) -> None:
    source, y = problems.returns()
    data, names = {"T": len(y), "y": y}, ("mu", "phi", "sigma")

    def pmmh(seed: int) -> Run:
        reply = particles.ask(call="pmmh", seconds=40, seed=seed)
        return _run(reply["seconds"], [np.array([d]) for d in reply["draws"]])

    rivals = {
        "pystanpf.sample": ours("stochastic_volatility", data, names),
        "latent Stan": latent("sv", data, names),
        "particles' PMMH": pmmh,
    }
    _compare(f"SV, {source}", rivals, seeds)


def dynamics(seeds: int) -> None:
    """Latent-state Stan starts from the true parameters, and when centred from states near y.

    Its non-centred forms run to the deepest tree at every iteration, and a gradient of Lorenz-63
    takes it milliseconds, so those get short chains.
    """
    counts, path = problems.ricker_series(), problems.lorenz_series()
    height = np.full((len(path), 1), problems.LORENZ_START[2])
    cases = [
        (
            "ricker",
            {},
            counts,
            ("log_r", "sigma", "phi"),
            problems.RICKER,
            np.log((counts + 0.1) / 10),
        ),
        (
            "lorenz63",
            LORENZ_DATA,
            path,
            ("sigma_q", "s", "r", "b"),
            problems.LORENZ,
            np.c_[path, height],
        ),
    ]
    short = {"chains": 2, "iter_warmup": 150, "iter_sampling": 150, "max_treedepth": 8}
    for name, extra, y, names, truth, states in cases:
        data, start = {"T": len(y), "y": y, **extra}, dict(zip(names, truth, strict=True))
        length = {"chains": 2, "iter_warmup": 200, "iter_sampling": 200} if extra else {}
        rivals = {
            "pystanpf.sample": ours(name, data, names),
            "latent Stan, centred": latent(
                name, data | {"centred": 1}, names, inits=start | {"z": states}, **length
            ),
            "latent Stan, non-centred": latent(
                name, data | {"centred": 0}, names, inits=start | {"z": 0 * states}, **short
            ),
        }
        _compare(name, rivals, seeds)


def quieten() -> None:
    logging.getLogger("cmdstanpy").disabled = True
    warnings.simplefilter("once", pystanpf.PosteriorWarning)
