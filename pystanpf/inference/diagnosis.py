"""`diagnose`: how noisy, rough and biased a filter is, and the settings to use."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

import numpy as np

from pystanpf.data import Data
from pystanpf.inference import measure, tuning
from pystanpf.inference.container import variables
from pystanpf.inference.options import whole
from pystanpf.inference.region import region_around
from pystanpf.inference.sampling import resolve_seed
from pystanpf.inference.survey import initial_values, survey
from pystanpf.inference.target import Array, Problem, fresh_seed
from pystanpf.model import Model
from pystanpf.settings import Settings


@dataclass(frozen=True)
class Diagnosis:
    """Measurements of one filter across seeds, in nats. Distances are in posterior sds."""

    settings: Settings  # The filter that was measured, with every default resolved.
    at: Mapping[str, Array]  # The parameters that it was measured at.
    value_sd: float
    roughness: float  # The change over 0.05 sd that the gradient does not predict.
    gradient_sd: float  # Per sd, in a typical direction.
    bias: float  # The mean value, less the exact log-likelihood.
    bias_se: float
    distortion: float  # The sd of one seed's error across the posterior.
    lowest_ess: tuple[tuple[int, int, float], ...]  # (call, t, mean ESS), both counted from 1.
    dead: float  # The particles that get zero weight, in an average step.
    most_dead: tuple[int, int, float]  # (call, t, their mean number) where it is highest.
    recommended: Settings

    def __str__(self) -> str:
        at = [f"{name} = {_brief(value)}" for name, value in self.at.items()]
        several = any(call > 1 for call, _, _ in (*self.lowest_ess, self.most_dead))
        *steps, worst = (
            f"{count:.1f} at t = {t}" + (f" of call {call}" if several else "")
            for call, t, count in (*self.lowest_ess, self.most_dead)
        )
        s = self.settings
        rows = {
            "filter": f"{s.particles} particles, {s.proposal}, {s.resampling}, {s.gradient}",
            "at": ", ".join(at),
            "sd of value": f"{self.value_sd:.2g}",
            "roughness": f"{self.roughness:.2g} over {measure.NUDGE} posterior sd",
            "sd of gradient": f"{self.gradient_sd:.2g} per posterior sd",
            "bias": f"{self.bias:+.2f} (se {self.bias_se:.2f}) against the exact filter",
            "distortion": f"{self.distortion:.2g} across the posterior",
            "lowest ESS": "; ".join(steps),
            "zero weights": f"{self.dead:.2g} a step, and {worst}" if self.dead else "none",
            "recommended": tuning.describe(self.recommended),
        }
        return "\n".join(f"{name:<16}{text}" for name, text in rows.items())


def _brief(value: Array) -> str:
    shown = ", ".join(f"{x:.4g}" for x in value.flat[:4])
    return f"[{shown}{', ...' if value.size > 4 else ''}]" if value.ndim else shown


@overload
def diagnose(
    model: Model, data: Data, *, details: Literal[False] = False, **options: Any
) -> Settings: ...
@overload
def diagnose(model: Model, data: Data, *, details: Literal[True], **options: Any) -> Diagnosis: ...
def diagnose(  # type: ignore[misc]
    model: Model,
    data: Data,
    *,
    settings: Settings | None = None,
    at: Mapping[str, Any] | None = None,
    replicates: int = 50,
    seed: int | None = None,
    details: bool = False,
) -> Settings | Diagnosis:
    """Measure a filter across seeds, print a short report, and return the settings to use.

    Args:
        model: From `compile_model`.
        data: The program's data, without `pf`.
        settings: The filter to measure. By default, the recommended one.
        at: A value for every parameter. By default, the posterior's mode.
        replicates: The number of filter seeds.
        seed: Fixes the result.
        details: Print nothing, and return a `Diagnosis`, which holds the figures as well.
    """
    if settings is not None and not isinstance(settings, Settings):
        raise TypeError(f"settings must be a pystanpf.Settings or None; got {settings!r}")
    replicates = whole("replicates", replicates, 2)
    rng = np.random.default_rng(resolve_seed(seed))
    problem = Problem(model, data, stan_seed=int(rng.integers(2**31)))

    if at is None:
        tuned = tuning.tune(problem, survey(problem, [], rng), rng)
    else:
        if missing := [name for name in problem.parameters if name not in at]:
            raise ValueError(f"at must give every parameter, and lacks {missing}")
        given = initial_values(problem, at, rng)
        program = survey(problem, [given], rng)
        steady = replace(Settings.exact(1024, 1), proposal=program.scout.proposal)
        tuned = tuning.choose(
            problem, program, region_around(problem.target(steady), given, rng), rng
        )

    diagnosis = _measure(problem, settings or tuned.settings, tuned, replicates, rng)
    if details:
        return diagnosis
    print(diagnosis)
    return diagnosis.recommended


def _measure(
    problem: Problem,
    settings: Settings,
    tuned: tuning.Tuning,
    replicates: int,
    rng: np.random.Generator,
) -> Diagnosis:
    x, scale = tuned.region.centre, tuned.region.scale
    resolved = problem.resolve(settings, tuned.region.points)
    value_sd, gradient_sd = measure.spread(problem, settings, x, scale, replicates, rng)
    mean = measure.values(problem, settings, x[None], replicates, rng).mean()
    precise = replace(tuned.exact, particles=8 * tuned.exact.particles)
    exact = measure.reference(x[None], measure.values(problem, precise, x[None], 16, rng))
    table = measure.values(problem, settings, tuned.reference.points, 8, rng)

    seen: dict[tuple[int, int], list[tuple[float, float]]] = {}
    for _ in range(min(replicates, 10)):
        for c, call in enumerate(problem.watchable(fresh_seed(settings, rng)).watch(x), 1):
            for t, pair in enumerate(zip(call.ess, call.dead, strict=True), 1):
                seen.setdefault((c, t), []).append(pair)
    ess, dead = (
        [(c, t, float(np.mean(pairs, axis=0)[k])) for (c, t), pairs in seen.items()] for k in (0, 1)
    )

    return Diagnosis(
        settings=resolved,
        at=variables(problem.names(), problem.constrain(x)),
        value_sd=value_sd,
        roughness=measure.roughness(problem, settings, x, scale, replicates, rng),
        gradient_sd=gradient_sd,
        bias=float(mean - exact.values[0]),
        bias_se=math.hypot(value_sd / math.sqrt(replicates), exact.error),
        distortion=measure.distortion(table, tuned.reference),
        lowest_ess=tuple(sorted(ess, key=lambda step: step[2])[:3]),
        dead=sum(count for _, _, count in dead) / max(len(dead), 1),
        most_dead=max(dead, key=lambda step: step[2], default=(1, 1, 0.0)),
        recommended=tuned.settings,
    )
