"""One call of `sample`: its attempts, and its accounts.

Tuning sees only a few points of a guess at the posterior. The draws show the rest, so an attempt
that the review would fault is repeated with better filters or longer chains, as far as the user
has left those to us. Only the last attempt is returned.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from importlib import metadata
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pystanpf.inference import correction, measure, review, tuning
from pystanpf.inference.chain import Chain, Plan, all_positions
from pystanpf.inference.correction import Correction
from pystanpf.inference.execution import run_all
from pystanpf.inference.measure import Quality
from pystanpf.inference.options import SAMPLERS, Options
from pystanpf.inference.region import Region
from pystanpf.inference.survey import survey
from pystanpf.inference.target import Array, Problem, fresh_seed
from pystanpf.inference.tuning import Tuning
from pystanpf.settings import Settings

FEWEST_TO_RETRY = 400  # With fewer draws, the checks are too noisy to act on.
LEAST_EFFICIENCY = 0.15  # Effective draws a draw.
MOST_THINNING = 16


@dataclass(frozen=True)
class Attempt:
    options: Options
    settings: Settings  # With every default resolved.
    quality: Quality
    plans: list[Plan]
    chains: list[Chain]
    correction: Correction | None
    tail: review.Tail | None
    mixing: review.Mixing
    correction_failed: bool
    warnings: list[str]


@dataclass
class Job:
    problem: Problem
    settings: Settings | None  # The user's, if any.
    correct: bool | Settings
    chains: int
    seeds: np.random.SeedSequence
    rng: np.random.Generator
    executor: Executor
    show_progress: bool
    attempts: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    gradients: Counter[str] = field(default_factory=Counter)

    def complete(self, options: Options, starts: list[Array], max_attempts: int) -> Attempt:
        problem, rng = self.problem, self.rng
        bar = tqdm(desc="tuning", bar_format="{desc} [{elapsed}]", disable=not self.show_progress)
        with self._phase("tuning"), bar:
            program = survey(problem, starts, rng)
            tuned = tuning.tune(problem, program, rng)
            bar.set_description_str("tuned")
        attempt = self._attempt(tuned, options, starts)

        ours = self.settings is None and self.chains * options.draws >= FEWEST_TO_RETRY
        while ours and self.attempts < max_attempts:
            positions = all_positions(attempt.chains)
            region = Region.from_draws(positions, rng.choice(positions, 16))
            longer = None
            room = tuned.settings.particles < tuning.MOST
            if attempt.tail and attempt.correction_failed and room:
                points = rng.permutation([*attempt.tail.points[:6], *region.points[:10]])
                with self._phase("tuning"):
                    suspect = replace(region, points=points)
                    tuned = tuning.choose(problem, program, suspect, rng, beyond=tuned)
            elif not (longer := self._longer(attempt, options)):
                break
            ends = [chain.positions[-1] for chain in attempt.chains]
            attempt = self._attempt(replace(tuned, region=region), longer or attempt.options, ends)
        return attempt

    def _longer(self, last: Attempt, given: Options) -> Options | None:
        """Return options for a more careful run of NUTS, if one is needed and could help."""
        if given.sampler != "nuts" or given.thin or given.step_size or given.adapt_engaged is False:
            return None
        mixing, plan, total = last.mixing, last.plans[0], self.chains * given.draws
        least = LEAST_EFFICIENCY if plan.thin == 1 else LEAST_EFFICIENCY / 1.5  # The next is dear.
        slow = mixing.ess < least * total or mixing.r_hat > 1.01 + 20 / total
        diverged = mixing.divergent > review.DIVERGENT_SHARE and not given.adapt_delta
        hopeless = mixing.r_hat > (1.7 if self.attempts == 1 else 1.2)  # As with separate modes.
        if hopeless or not (slow or diverged):
            return None
        factor = min(max(2 * LEAST_EFFICIENCY * total / max(mixing.ess, 1), 2), 4) if slow else 1
        return replace(
            last.options,
            thin=min(math.ceil(plan.thin * factor), MOST_THINNING),
            warmup=given.warmup if given.warmup is not None else min(2 * plan.warmup, 1000),
            adapt_delta=given.adapt_delta or max(0.95, (1 + plan.dynamics.adapt_delta) / 2),
        )

    @contextlib.contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        began, before = time.perf_counter(), self.problem.gradients
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began
        if name == "tuning":  # Chains count their own, since they may run elsewhere.
            self.gradients[name] += self.problem.gradients - before

    def _attempt(self, tuned: Tuning, options: Options, starts: list[Array]) -> Attempt:
        problem, points = self.problem, tuned.region.points
        pseudo_marginal = options.sampler == "pmmh"
        self.attempts += 1
        with self._phase("tuning"):
            settings, quality = self._filter(tuned, pseudo_marginal)
            resolved = problem.resolve(settings, points)
            exact = self.correct if isinstance(self.correct, Settings) else tuned.exact
            exact = problem.resolve(exact, points)
            rough = tuning.is_rough(resolved, quality)
            plans = self._plans(options, tuned.region, settings, rough, starts)

        with self._phase("sampling"):
            chains = run_all(
                self.executor,
                SAMPLERS[options.sampler],
                [(plan,) for plan in plans],
                label=f"sampling ({resolved.resampling}, {resolved.particles} particles)",
                units=[plan.warmup + plan.draws * plan.thin for plan in plans],
                show_progress=self.show_progress,
            )
        self.gradients["warmup"] += sum(chain.warmup_gradients for chain in chains)
        self.gradients["sampling"] += sum(chain.sampling_gradients for chain in chains)

        weights, tail, doubts, missed = None, None, [], []
        draws = all_positions(chains)
        if pseudo_marginal:
            missed = review.of_proposal(problem, resolved, draws, "settings", self.rng)
        elif self.correct:
            with self._phase("correction"):
                weights, tail = self._correct(chains, settings, exact)
                if review.lacks_particles(weights, tail) and self.correct is True:
                    exact = replace(exact, particles=4 * exact.particles)
                    weights, tail = self._correct(chains, settings, exact)
                missed = review.of_proposal(problem, exact, draws, "correct", self.rng)
            doubts = review.of_correction(weights, tail, resolved)

        mixing = review.examine_mixing(problem, chains, weights)
        found = review.of_filter(
            resolved, quality, tuned, corrected=bool(weights), pseudo_marginal=pseudo_marginal
        )
        found += doubts + missed + review.of_mixing(mixing, len(chains))
        return Attempt(
            options, resolved, quality, plans, chains, weights, tail, mixing, bool(doubts), found
        )

    def _filter(self, tuned: Tuning, pseudo_marginal: bool) -> tuple[Settings, Quality]:
        """Return the settings to sample with, and their quality."""
        problem, rng, settings = self.problem, self.rng, self.settings
        if settings is None and not pseudo_marginal:
            return fresh_seed(tuned.settings, rng), tuned.quality
        if settings is None:
            fewest = replace(tuned.exact, particles=tuning.FEWEST)
            enough = tuning.enough_particles(problem, fewest, tuned.region.points, 0.8, rng)[0]
            settings = fresh_seed(enough, rng)
        return settings, measure.quality(problem, settings, tuned.reference, rng)

    def _plans(
        self, options: Options, region: Region, settings: Settings, rough: bool, starts: list[Array]
    ) -> list[Plan]:
        dynamics, duration = options.dynamics(region, rough)
        own = dict(options.own)
        if options.sampler == "nuts":
            own |= {"metric": options.metric, "adapt_engaged": options.adapt_engaged}
            own["duration"] = duration
        target = self.problem.target(settings)
        if self.attempts > 1 and min(target.value_and_gradient(x)[0] for x in starts) == -math.inf:
            starts = []  # A chain ended where this attempt's filter fails.
        starts = starts or region.starts(target, self.chains, self.rng)
        return [
            Plan(
                problem=self.problem,
                settings=settings,
                chain=i + 1,
                seed=seed,
                start=starts[i],
                dynamics=dynamics,
                rough=rough,
                warmup=options.warmup_for(dynamics),
                draws=options.draws,
                thin=options.thin or 1,
                save_warmup=options.save_warmup,
                options=own,
            )
            for i, seed in enumerate(self.seeds.spawn(self.chains))
        ]

    def _correct(
        self, chains: list[Chain], settings: Settings, exact: Settings
    ) -> tuple[Correction, review.Tail]:
        seed = self.seeds.spawn(1)[0]
        weights = correction.correct(
            self.problem, chains, settings, exact, seed, self.executor, self.show_progress
        )
        return weights, review.examine_tail(self.problem, chains, weights, self.rng)

    def corrected_values(self, attempt: Attempt) -> Array | None:
        if attempt.correction is None:
            return None
        with self._phase("correction"):
            return correction.corrected_values(
                self.problem,
                attempt.chains,
                attempt.correction,
                self.seeds.spawn(1)[0],
                self.executor,
                self.show_progress,
            )

    def record(self, attempt: Attempt) -> dict[str, Any]:
        """Describe the run in numbers and strings, which netCDF can hold."""
        packages = "pystanpf", "cmdstanpy", "bridgestan", "arviz", "numpy"
        versions = {name: _version(name) for name in packages}
        attrs = {
            "inference_library": "pystanpf",
            "inference_library_version": versions["pystanpf"],
            "versions": json.dumps({**versions, "stan": self.problem.stan_version}),
            "kernel": self.problem.model.kernel,
            "parameters": " ".join(self.problem.parameters),
            "sampler": attempt.options.sampler,
            "settings": json.dumps(dataclasses.asdict(attempt.settings)),
            "stan_seed": self.problem.stan_seed,
            "warmup": attempt.plans[0].warmup,
            "thin": attempt.plans[0].thin,
            "attempts": self.attempts,
            "value_sd": attempt.quality.value_sd,
            "warnings": "\n".join(attempt.warnings),
            "gradients": self.gradients["warmup"] + self.gradients["sampling"],
            **{f"{phase}_gradients": count for phase, count in self.gradients.items()},
            **{f"{phase}_seconds": time for phase, time in self.seconds.items()},
        }
        if weights := attempt.correction:
            attrs["correction_settings"] = json.dumps(dataclasses.asdict(weights.settings))
            attrs["pareto_k"], attrs["ess_kept"] = weights.pareto_k, weights.ess_kept
        return attrs


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # Imported from a source tree.
        return "unknown"
