"""`sample`: tune, run the chains, correct, and review."""

from __future__ import annotations

import contextlib
import secrets
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from pystanpf.data import Data
from pystanpf.inference import arviz_compat
from pystanpf.inference.container import Layout
from pystanpf.inference.execution import cores
from pystanpf.inference.job import Job
from pystanpf.inference.options import Options, whole
from pystanpf.inference.review import PosteriorWarning
from pystanpf.inference.survey import Init, initial_values
from pystanpf.inference.target import Array, Problem
from pystanpf.model import Model
from pystanpf.settings import UNBIASED, Settings


def sample(
    model: Model,
    data: Data,
    *,
    settings: Settings | None = None,
    sampler: str = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int | None = None,
    correct: bool | Settings = True,
    max_attempts: int = 3,
    inits: Init | Sequence[Init] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    observed: str | Sequence[str] | None = None,
    executor: Executor | None = None,
    show_progress: bool = True,
    **options: Any,
) -> Any:
    """Draw from the exact posterior of a model that calls `particle_loglik`.

    Args:
        model: From `compile_model`.
        data: The program's data, without `pf`.
        settings: The filter to sample with. By default it is chosen by measurement.
        sampler: `"nuts"` (Stan's own), `"mala"`, `"hmc"`, `"rhmc"` or `"pmmh"`.
        chains: The number of chains.
        draws: The draws to keep from each.
        warmup: Warm-up iterations. The default suits the sampler and the number of parameters.
        seed: Fixes the whole result, on any executor.
        correct: Whether to reweight the draws to the exact posterior, or the unbiased filter to do
            it with. PMMH needs no correction.
        max_attempts: With no `settings`, a run that fails its checks is repeated with a better
            filter or longer chains, up to this many runs in all.
        inits: As for cmdstanpy, for all chains or for each. By default, points near the mode.
        coords: ArviZ's labels for each dimension.
        dims: ArviZ's dimensions for each variable.
        observed: The data for `observed_data`. By default, what `particle_loglik` scores.
        executor: Runs the chains and the correction. By default, this machine's cores do.
        show_progress: Whether to draw progress bars.
        **options: For every sampler, `step_size` and `inv_metric`, which then stay fixed, and
            `metric`, `adapt_delta`, `adapt_engaged`, `thin`, `save_warmup` and `parallel_chains`.
            For HMC and RHMC, `steps`. For NUTS, the other options of `CmdStanModel.sample`.

    Returns:
        An `InferenceData` under ArviZ 0, and a `DataTree` under ArviZ 1.

    Warns:
        PosteriorWarning: If the draws may be wrong. The message says what to change.
    """
    arviz_compat.load()  # An import, which is no part of the recorded time.
    began = time.perf_counter()
    chains = whole("chains", chains, 1)
    seed = resolve_seed(seed)
    max_attempts = whole("max_attempts", max_attempts, 1)
    _check_filters(settings, correct)
    if isinstance(correct, Settings):
        correct = _unbiased(correct, "the correction")
    if settings is not None and sampler == "pmmh":
        settings = _unbiased(settings, "PMMH")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(); got {type(executor).__name__}"
        )
    seeds = np.random.SeedSequence(seed)
    rng = np.random.default_rng(seeds.spawn(1)[0])
    problem = Problem(model, data, stan_seed=int(rng.integers(2**31)))
    parsed = Options.parse(sampler, draws, warmup, problem.size, options)
    layout = Layout(problem, coords, dims, observed)
    starts = _starts(problem, inits, chains, rng)

    with contextlib.ExitStack() as stack:
        # cmdstanpy mutes all warnings while it reads draws. Two threads at that can leave them so.
        stack.enter_context(warnings.catch_warnings())
        if executor is None:
            # Threads suffice: the work is in Stan's processes, or in C calls that free the GIL.
            threads = (parsed.parallel_chains or cores()) if problem.thread_safe else 1
            executor = stack.enter_context(ThreadPoolExecutor(threads))
        job = Job(problem, settings, correct, chains, seeds, rng, executor, show_progress)
        attempt = job.complete(parsed, starts, max_attempts)
        values = job.corrected_values(attempt)

    for message in attempt.warnings:
        warnings.warn(message, PosteriorWarning, stacklevel=2)
    attrs = {**job.record(attempt), "seed": seed, "seconds": time.perf_counter() - began}
    return layout.assemble(attempt.chains, attempt.correction, values, attrs)


def resolve_seed(seed: int | None) -> int:
    seed = secrets.randbits(32) if seed is None else whole("seed", seed, 0)
    if seed >= 2**63:
        raise ValueError(f"seed must be below 2**63; got {seed}")
    return seed


def _check_filters(settings: Settings | None, correct: bool | Settings) -> None:
    if settings is not None and not isinstance(settings, Settings):
        raise TypeError(f"settings must be a pystanpf.Settings or None; got {settings!r}")
    if not isinstance(correct, bool | Settings):
        raise TypeError(f"correct must be True, False or a pystanpf.Settings; got {correct!r}")


def _unbiased(settings: Settings, purpose: str) -> Settings:
    if settings.resampling not in (None, *UNBIASED):
        raise ValueError(
            f"{purpose} needs an unbiased filter, and resampling={settings.resampling!r} is not "
            f"one. Use Settings.exact, or one of {UNBIASED}."
        )
    return replace(settings, resampling=settings.resampling or "ordered")


def _starts(
    problem: Problem, inits: Init | Sequence[Init] | None, chains: int, rng: np.random.Generator
) -> list[Array]:
    if inits is None:
        return []
    each: list[Any] = list(inits) if isinstance(inits, list | tuple) else [inits] * chains
    if len(each) != chains:
        raise ValueError(f"inits has {len(each)} entries, for {chains} chains")
    return [initial_values(problem, init, rng) for init in each]
