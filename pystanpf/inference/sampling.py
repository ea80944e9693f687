"""`sample`: tune, run the chains, correct, and review."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import secrets
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from importlib import metadata
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pystanpf.data import Data
from pystanpf.inference import arviz_compat, correction, measure, review, tuning
from pystanpf.inference.chain import Chain, Plan
from pystanpf.inference.container import Layout
from pystanpf.inference.correction import Correction
from pystanpf.inference.execution import cores, run_all
from pystanpf.inference.measure import Quality
from pystanpf.inference.options import SAMPLERS, Options, whole
from pystanpf.inference.region import Region
from pystanpf.inference.survey import Init, initial_values, survey
from pystanpf.inference.target import Array, Problem, fresh_seed
from pystanpf.inference.tuning import UNBIASED, Tuning
from pystanpf.model import Model
from pystanpf.settings import Settings

FEWEST_TO_RETRY = 400  # With fewer draws, the checks are too noisy to act on.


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
    _check_filters(settings, correct)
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
        if executor is None:
            # Threads suffice: the work is in Stan's processes, or in C calls that free the GIL.
            threads = (parsed.parallel_chains or cores()) if problem.thread_safe else 1
            executor = stack.enter_context(ThreadPoolExecutor(threads))
        job = _Job(problem, parsed, chains, starts, correct, seeds, rng, executor, show_progress)
        run = job.complete(settings)

    found = run.filter_warnings + run.correction_warnings
    found += review.of_chains(problem, run.chains, run.correction)
    for message in found:
        warnings.warn(message, review.PosteriorWarning, stacklevel=2)
    attrs = job.record(run) | {"seed": seed, "warnings": "\n".join(found)}
    attrs["seconds"] = time.perf_counter() - began
    return layout.assemble(run.chains, run.correction, attrs)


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


@dataclass(frozen=True)
class _Run:
    settings: Settings  # With every default resolved.
    quality: Quality
    warmup: int
    chains: list[Chain]
    correction: Correction | None
    tail: review.Tail | None
    filter_warnings: list[str]
    correction_warnings: list[str]


@dataclass
class _Job:
    """One call of `sample`, and its accounts."""

    problem: Problem
    options: Options
    chains: int
    starts: list[Array]  # The user's, if any.
    correct: bool | Settings
    seeds: np.random.SeedSequence
    rng: np.random.Generator
    executor: Executor
    show_progress: bool
    attempts: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    gradients: Counter[str] = field(default_factory=Counter)

    @property
    def pseudo_marginal(self) -> bool:
        return self.options.sampler == "pmmh"

    @contextlib.contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        began, before = time.perf_counter(), self.problem.gradients
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began
        if name == "tuning":  # Chains count their own, since they may run elsewhere.
            self.gradients[name] += self.problem.gradients - before

    def complete(self, settings: Settings | None) -> _Run:
        """Run once, and once more with better filters if ours prove too poor for the draws."""
        problem, rng = self.problem, self.rng
        if isinstance(self.correct, Settings):
            self.correct = _unbiased(self.correct, "the correction")
        if settings is not None and self.pseudo_marginal:
            settings = _unbiased(settings, "PMMH")

        bar = tqdm(desc="tuning", bar_format="{desc} [{elapsed}]", disable=not self.show_progress)
        with self._phase("tuning"), bar:
            program = survey(problem, self.starts, rng)
            tuned = tuning.tune(problem, program, rng)
            bar.set_description_str(f"tuned: {tuning.describe(settings or tuned.settings)}")
        run = self._attempt(tuned, settings)

        enough = self.chains * self.options.draws >= FEWEST_TO_RETRY
        room = tuned.settings.particles < tuning.MOST
        if run.tail and run.correction_warnings and settings is None and enough and room:
            with self._phase("tuning"):
                positions = np.concatenate([chain.positions for chain in run.chains])
                points = np.concatenate([run.tail.points, rng.choice(positions, 8)])
                region = Region.from_draws(positions, rng.permutation(points))
                better = tuning.choose(problem, program, region, rng, beyond=tuned)
            run = self._attempt(replace(better, region=tuned.region), None)
        return run

    def _filter(self, tuned: Tuning, settings: Settings | None) -> tuple[Settings, Quality]:
        """Return the settings to sample with, and their quality."""
        problem, rng = self.problem, self.rng
        if settings is None and not self.pseudo_marginal:
            return fresh_seed(tuned.settings, rng), tuned.quality
        if settings is None:
            fewest = replace(tuned.exact, particles=tuning.FEWEST)
            enough = tuning.enough_particles(problem, fewest, tuned.region.points, 0.8, rng)[0]
            settings = fresh_seed(enough, rng)
        problem.resolve(settings, tuned.region.points)
        return settings, measure.quality(problem, settings, tuned.reference, rng)

    def _attempt(self, tuned: Tuning, given: Settings | None) -> _Run:
        problem, options, rng = self.problem, self.options, self.rng
        self.attempts += 1
        exact = self.correct if isinstance(self.correct, Settings) else tuned.exact
        with self._phase("tuning"):
            settings, quality = self._filter(tuned, given)
            resolved = problem.resolve(settings, tuned.region.points)
            problem.resolve(exact, tuned.region.points)
            plans = self._plans(tuned.region, settings, tuning.is_rough(resolved, quality))

        with self._phase("sampling"):
            chains = run_all(
                self.executor,
                SAMPLERS[options.sampler],
                [(plan,) for plan in plans],
                label="sampling",
                units=[plan.warmup + plan.draws * plan.thin for plan in plans],
                show_progress=self.show_progress,
            )
        self.gradients["warmup"] += sum(chain.warmup_gradients for chain in chains)
        self.gradients["sampling"] += sum(chain.sampling_gradients for chain in chains)

        weights, tail, doubts = None, None, []
        if self.correct and not self.pseudo_marginal:
            with self._phase("correction"):
                seed = self.seeds.spawn(1)[0]
                weights = correction.correct(
                    problem, chains, settings, exact, seed, self.executor, self.show_progress
                )
                tail = review.examine_tail(problem, chains, weights, rng)
                doubts = review.of_correction(weights, tail, resolved)
        faults = review.of_filter(
            resolved, quality, tuned, corrected=bool(weights), pseudo_marginal=self.pseudo_marginal
        )
        return _Run(resolved, quality, plans[0].warmup, chains, weights, tail, faults, doubts)

    def _plans(self, region: Region, settings: Settings, rough: bool) -> list[Plan]:
        options = self.options
        dynamics, duration = options.dynamics(region)
        own = dict(options.own)
        if options.sampler == "nuts":
            own |= {"metric": options.metric, "adapt_engaged": options.adapt_engaged}
            own["duration"] = duration
        starts = self.starts or region.starts(self.problem.target(settings), self.chains, self.rng)
        return [
            Plan(
                problem=self.problem,
                settings=settings,
                chain=i + 1,
                seed=seed,
                start=start,
                dynamics=dynamics,
                rough=rough,
                warmup=options.warmup_for(dynamics),
                draws=options.draws,
                thin=options.thin,
                save_warmup=options.save_warmup,
                options=own,
            )
            for i, (start, seed) in enumerate(
                zip(starts, self.seeds.spawn(self.chains), strict=True)
            )
        ]

    def record(self, run: _Run) -> dict[str, Any]:
        """Describe the run in numbers and strings, which netCDF can hold."""
        packages = "pystanpf", "cmdstanpy", "bridgestan", "arviz", "numpy"
        versions = {name: metadata.version(name) for name in packages}
        attrs = {
            "inference_library": "pystanpf",
            "inference_library_version": versions["pystanpf"],
            "versions": json.dumps({**versions, "stan": self.problem.stan_version}),
            "kernel": self.problem.model.kernel,
            "parameters": " ".join(self.problem.parameters),
            "sampler": self.options.sampler,
            "settings": json.dumps(dataclasses.asdict(run.settings)),
            "stan_seed": self.problem.stan_seed,
            "warmup": run.warmup,
            "attempts": self.attempts,
            "value_sd": run.quality.value_sd,
            "gradients": self.gradients["warmup"] + self.gradients["sampling"],
            **{f"{phase}_gradients": count for phase, count in self.gradients.items()},
            **{f"{phase}_seconds": time for phase, time in self.seconds.items()},
        }
        if run.correction:
            attrs["correction_settings"] = json.dumps(dataclasses.asdict(run.correction.settings))
            attrs["pareto_k"], attrs["ess_kept"] = run.correction.pareto_k, run.correction.ess_kept
        return attrs
