"""One replication, as a worker runs it: simulate, fit, and rank the truth among the draws."""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pystanpf import arviz_compat
from pystanpf.answers.simulation import simulate
from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import ProgramError
from pystanpf.program.data import prepare_data
from pystanpf.running.monitor import Monitor, Stopped
from pystanpf.running.progress import PosteriorWarning
from pystanpf.running.workers import InTurn
from pystanpf.sampling import sample

Values = Mapping[str, Any]
Prior = Callable[[np.random.Generator], Values]
Simulator = Callable[[Values, np.random.Generator], Values]

MOST_DRAWS = 99  # To rank among. Few, so that they are far apart in the chains.
_STREAMS = ("prior", "simulation", "fit", "ties")


@dataclass(frozen=True)
class Record:
    """What one replication gave. The fields are the stored format: see `store.FORMAT`."""

    replication: int
    truth: dict[str, Any]
    simulated: dict[str, Any]
    seed: int  # Of the fit.
    seconds: float
    error: str = ""
    warnings: str = ""
    draws: int = 0  # A rank is from 0 to this.
    scalars: dict[str, dict[str, float]] = field(default_factory=dict)  # truth, rank, mean, sd, ess


@dataclass(frozen=True)
class Study:
    """What all replications share. Each has random streams of its own, set by its number."""

    problem: Problem  # Carries the model to a worker, which loads it once.
    data: dict[str, Any]
    simulator: Simulator | None
    observed: str
    options: dict[str, Any]
    seed: int

    def rng(self, replication: int, stream: str) -> np.random.Generator:
        key = replication, _STREAMS.index(stream)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def simulate(self, replication: int, truth: Values) -> dict[str, Any]:
        """Return the data variables that this replication adds or replaces."""
        rng = self.rng(replication, "simulation")
        if self.simulator is None:
            seed = int(rng.integers(2**63))
            y = simulate(self.problem.model, self.data, truth, seed=seed, observed=self.observed).y
            if isinstance(y, list):
                raise ValueError(
                    f"The program calls particle_loglik {len(y)} times, so pass a simulator that "
                    "arranges the series as the data block holds them."
                )
            return prepare_data({self.observed: y})
        simulated = self.simulator(truth, rng)
        if not isinstance(simulated, Mapping):
            raise TypeError(
                "simulator must return a mapping of data variables, such as {'y': y}, but "
                f"returned {type(simulated).__name__}."
            )
        return prepare_data(simulated)


def replicate(task: tuple[Study, int, Values], monitor: Monitor) -> Record:
    """Run one replication. A simulation or fit that fails is a result too."""
    study, replication, truth = task
    # The record keeps the warnings. `catch_warnings` would not be safe among threads.
    warnings.filterwarnings("ignore", category=PosteriorWarning, module=re.escape(__name__))
    model = study.problem.model  # A failed build is no fault of the fit.
    seed = int(study.rng(replication, "fit").integers(2**63))
    began = time.perf_counter()
    simulated: dict[str, Any] = {}
    outcome: dict[str, Any]
    stage = "simulation"
    try:
        simulated = study.simulate(replication, truth)
        stage = "fit"
        fit = sample(
            model,
            {**study.data, **simulated},
            seed=seed,
            executor=InTurn(monitor),
            show_progress=False,
            **study.options,
        )
    except ProgramError:
        raise
    except (RuntimeError, ValueError, ArithmeticError) as error:
        outcome = {"error": f"{stage}: {type(error).__name__}: {error}"}
    else:
        outcome = _ranked(fit, truth, study.rng(replication, "ties"))
    if monitor.stopped:  # The fit was cut short.
        raise Stopped
    monitor.done += 1
    seconds = time.perf_counter() - began
    return Record(replication, prepare_data(truth), simulated, seed, seconds, **outcome)


def rank(truth: float, draws: Array, rng: np.random.Generator) -> int:
    """Count the draws below the truth, and break ties at random."""
    # A constant, such as a correlation matrix's diagonal, must tie in spite of rounding.
    tied = np.isclose(draws, truth, rtol=1e-14, atol=0)
    return int(np.sum((draws < truth) & ~tied) + rng.integers(np.sum(tied) + 1))


def _ranked(fit: Any, truth: Values, rng: np.random.Generator) -> dict[str, Any]:
    posterior = arviz_compat.group(fit, "posterior")
    assert posterior is not None
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    count = min(total, MOST_DRAWS)
    spaced = ((np.arange(count) + 0.5) * total / count).astype(int)
    scalars = {}
    for name in (name for name in truth if name in posterior):
        values = posterior[name].values
        true = np.reshape(truth[name], values.shape[2:])
        for index in np.ndindex(true.shape):
            draws = values[(..., *index)]
            label = f"{name}[{', '.join(str(i + 1) for i in index)}]" if index else name
            scalars[label] = {
                "truth": float(true[index]),
                "rank": rank(float(true[index]), draws.ravel()[spaced], rng),
                "mean": float(draws.mean()),
                "sd": float(draws.std()),
                "ess": float(np.nan_to_num(arviz_compat.ess(draws))),
            }
    return {"warnings": fit.attrs["warnings"], "draws": count, "scalars": scalars}
