"""Ways to draw from a posterior. Each is a function from a seed to a `Run`.

Seconds are CPU seconds. Tuning, warm-up and weighting count; compilation does not.
"""

import json
import os
import resource
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pystanpf
from benchmarks.contenders import OUTPUT, ROOT
from benchmarks.problems import Array
from pystanpf import arviz_compat
from pystanpf.density.problem import Problem
from pystanpf.density.starts import earlier_draws
from pystanpf.running.monitor import Monitor
from pystanpf.sources.chain import Dynamics, Metric, Plan
from pystanpf.sources.pmmh import run_pmmh


class Run(NamedTuple):
    seconds: float
    ess: float  # The smallest bulk ESS.
    rhat: float
    means: Array
    sds: Array


Method = Callable[[int], Run]


def summarise(seconds: float, draws: Sequence[Array]) -> Run:
    """`draws` holds each variable by chain and draw. Elements that are constants are left out."""
    columns = [c for d in draws for c in np.moveaxis(d.reshape(*d.shape[:2], -1), -1, 0)]
    columns = [c for c in columns if not np.isin(c, (0, 1)).all()]
    rhat = float(np.nan_to_num([arviz_compat.rhat(c) for c in columns], nan=np.inf).max())
    ess = float(np.nan_to_num([arviz_compat.ess(c) for c in columns]).min())
    return Run(seconds, ess, rhat, np.mean(columns, axis=(1, 2)), np.std(columns, axis=(1, 2)))


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


class Sample:
    """`pystanpf.sample`. It keeps its last fit, from which PMMH starts."""

    def __init__(self, model: pystanpf.Model, data: Mapping[str, Any], **options: Any) -> None:
        self.model, self.data, self.options = model, data, options
        self.fit: Any = None

    def __call__(self, seed: int) -> Run:
        arviz_compat.load()
        began = _cpu_seconds()
        self.fit = pystanpf.sample(
            self.model, self.data, seed=seed, show_progress=False, **self.options
        )
        seconds, attrs = _cpu_seconds() - began, self.fit.attrs
        used = json.loads(attrs["settings"])
        run = summarise(seconds, [self.fit.posterior[n].values for n in self.names])
        print(
            f"  seed {seed}: {attrs['sampler']} on {used['proposal']}, N={used['particles']};",
            f"{seconds:.1f} s; ESS {run.ess:.0f}; log evidence {attrs['log_evidence']:.2f};",
            f"means {np.round(run.means[:4], 4)}; {attrs['warnings'] or 'no warning'}",
            flush=True,
        )
        return run

    @property
    def names(self) -> list[str]:
        return list(self.model.src_info()["parameters"])


@dataclass
class _ForSeconds(Monitor):
    """Stops a chain when this process's CPU time reaches `until`."""

    until: float = 0.0

    @property
    def stopped(self) -> bool:
        return time.process_time() > self.until


def bootstrap_pmmh(ours: Sample, particles: int, seconds: float) -> Method:
    """What pomp and dust do, on our filter, with the start and the covariance given free."""
    settings = pystanpf.Settings(particles=particles, resampling="systematic")
    problem = Problem(ours.model, ours.data, stan_seed=1)

    def run(seed: int) -> Run:
        known = earlier_draws(problem, ours.fit)
        walk = Dynamics(2.38 / np.sqrt(problem.size), Metric(np.cov(known.T)))
        plan = Plan(
            problem=problem,
            settings=settings,
            chain=1,
            seed=seed,
            start=known[0],
            dynamics=walk,
            rough=False,
            warmup=0,
            draws=10**8,
            thin=1,
            save_warmup=False,
            options={},
        )
        chain = run_pmmh(plan, _ForSeconds(until=time.process_time() + seconds))
        return summarise(seconds, [chain.draws.values[None, :, : len(problem.names())]])

    return run


def latent(file: Path | str, ours: Sample, extra: Mapping[str, Any], **options: Any) -> Method:
    """Stan with every state a parameter. It is charged only its own process's seconds."""
    path = ROOT / f"benchmarks/latent/{file}.stan" if isinstance(file, str) else file
    model = pystanpf.compile_model(path, cxx_flags="-march=native -DSTAN_NO_RANGE_CHECKS")
    options = {"chains": 4, "parallel_chains": 1, "show_progress": False, "sig_figs": 6} | options

    def run(seed: int) -> Run:
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        fit = model.sample({**ours.data, **extra}, seed=seed, **options)
        seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        draws = [fit.stan_variable(name) for name in ours.names]
        return summarise(seconds, [d.reshape(fit.chains, -1, *d.shape[1:]) for d in draws])

    return run


def stochvol(returns: Array) -> Method | None:
    """R's stochvol, from conda-forge, or None if there is no program here to install it with."""
    prefix = OUTPUT / "stochvol"
    if not (prefix / "bin/Rscript").exists():
        if not (conda := next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)):
            print("stochvol is left out: it needs micromamba, mamba or conda.")
            return None
        install = [conda, "create", "-qy", "-p", str(prefix), "-c", "conda-forge", "r-stochvol"]
        subprocess.run(install, check=True, stdout=subprocess.DEVNULL)
    script = [prefix / "bin/Rscript", ROOT / "benchmarks/peers/stochvol.R"]
    environment = os.environ | {"PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}"}

    def run(seed: int) -> Run:
        with tempfile.TemporaryDirectory() as folder:
            given, drawn = Path(folder, "returns"), Path(folder, "draws")
            np.savetxt(given, returns)
            seconds = subprocess.check_output([*script, given, str(seed), drawn], env=environment)
            return summarise(float(seconds), list(np.loadtxt(drawn).T[:, None]))

    return run
