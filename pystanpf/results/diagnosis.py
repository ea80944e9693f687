"""`diagnose`: how noisy, rough and biased a filter is, and the settings to use."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

import numpy as np

from pystanpf.density.prior import STAN_SD, Prior
from pystanpf.density.problem import Array, Problem
from pystanpf.density.starts import initial_values
from pystanpf.filters import choice, measure, screen
from pystanpf.filters.estimator import Estimator
from pystanpf.filters.survey import Survey
from pystanpf.panels.fit import locate_panel
from pystanpf.panels.structure import NoPanel
from pystanpf.program.arguments import resolve_seed, whole
from pystanpf.program.built import Built
from pystanpf.program.data import Data
from pystanpf.program.names import variables
from pystanpf.program.settings import Settings
from pystanpf.running.call import evaluating
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.progress import PosteriorWarning
from pystanpf.sources import search
from pystanpf.sources.adaptation import Adaptation
from pystanpf.sources.locate import Posterior, first_look, locate
from pystanpf.sources.region import POINTS, Region

AROUND = 512  # Particles of the filter that measures the posterior's scale at a given point.
WATCHED_SEEDS = 10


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
    blind: tuple[str, ...] = ()  # The parameters in which this filter's gradient misses a path.
    rejected: str = ""  # What Stan said of the particles that it rejected, and their share.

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
            "rejected": self.rejected,
            "gradient misses": self.blind
            and f"what {', '.join(self.blind)} does through rounding or a comparison",
            "recommended": choice.describe(self.recommended),
        }
        return "\n".join(f"{name:<16}{text}" for name, text in rows.items() if text)


def _brief(value: Array) -> str:
    shown = ", ".join(f"{x:.4g}" for x in value.flat[:4])
    return f"[{shown}{', ...' if value.size > 4 else ''}]" if value.ndim else shown


@overload
def diagnose(
    model: Built, data: Data, *, details: Literal[False] = False, **options: Any
) -> Settings: ...
@overload
def diagnose(model: Built, data: Data, *, details: Literal[True], **options: Any) -> Diagnosis: ...
def diagnose(  # type: ignore[misc]
    model: Built,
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
        at: A value for every parameter. By default, the posterior's centre.
        replicates: The number of filter seeds.
        seed: Fixes the result.
        details: Print nothing, and return a `Diagnosis`, which holds the figures as well.
    """
    if settings is not None and not isinstance(settings, Settings):
        raise TypeError(f"settings must be a pystanpf.Settings or None; got {settings!r}")
    replicates = whole("replicates", replicates, 2, 100_000)
    rng = np.random.default_rng(resolve_seed(seed))
    problem = Problem(model, data, stan_seed=int(rng.integers(2**31)))

    given = []
    if at is not None:
        if missing := [name for name in problem.parameters if name not in at]:
            raise ValueError(f"at must give every parameter, and lacks {missing}")
        given = [initial_values(problem, at, rng)]

    with evaluating(problem, shown=not details) as evaluator:
        if given:
            posterior = _around(evaluator, given[0], settings, rng)
        else:
            posterior = _located(evaluator, settings, rng)
        diagnosis = _measure(posterior, settings, replicates, rng)
    for message in evaluator.progress.warnings:
        warnings.warn(message, PosteriorWarning, stacklevel=2)
    if details:
        return diagnosis
    print(diagnosis)
    return diagnosis.recommended


def _located(
    evaluator: Evaluator, settings: Settings | None, rng: np.random.Generator
) -> Posterior:
    """A panel is found by its units, and then measured as a whole."""
    prior = Prior(evaluator.problem)
    try:
        points = locate_panel(evaluator, prior, None, rng).tuner.whole
    except NoPanel:
        return locate(evaluator, prior, rng, settings=settings)
    evaluator, program = first_look(evaluator, list(points), [], [settings], rng)
    return _at(
        evaluator,
        program,
        search.Cloud(points.mean(axis=0), np.diag(points.std(axis=0))),
        points,
        rng,
    )


def _at(
    evaluator: Evaluator,
    program: Survey,
    cloud: search.Cloud,
    points: Array,
    rng: np.random.Generator,
) -> Posterior:
    exact = choice.choose_exact(evaluator, program, points, rng)
    assert exact is not None
    state = Adaptation(search.mixture_of([cloud]))
    return Posterior(evaluator, program, Region(cloud.mean, cloud.root, points), exact, state)


def _around(
    evaluator: Evaluator, x: Array, settings: Settings | None, rng: np.random.Generator
) -> Posterior:
    """Describe the neighbourhood of one point, which need not be a mode."""
    evaluator, program = first_look(evaluator, [x], [], [settings], rng)
    proposal = "twisted" if "twisted" in program.proposals else None
    steady = Estimator(evaluator, Settings.exact(AROUND, proposal=proposal))
    start = search.Cloud(x, STAN_SD / 10 * np.eye(len(x)), pinned=True)
    [cloud] = search.search(steady, [start], rng)
    return _at(evaluator, program, cloud, cloud.draw(POINTS, rng), rng)


def _measure(
    posterior: Posterior, settings: Settings | None, replicates: int, rng: np.random.Generator
) -> Diagnosis:
    evaluator, program = posterior.evaluator, posterior.survey
    problem, region, exact = evaluator.problem, posterior.region, posterior.exact
    recommended = replace(exact.settings, tries=None)
    if not program.blind_if_smooth:
        recommended = choice.choose_for_chains(evaluator, program, exact, rng).settings
    settings, x, scale = settings or recommended, region.centre, region.scale
    runs = 4 * replicates + 8 * len(region.points) + 100
    with evaluator.progress.stage("Measuring", "tuning", runs):
        resolved = measure.resolve(evaluator, settings, region.points)
        value_sd, gradient_sd = measure.spread(evaluator, settings, x, scale, replicates, rng)
        mean = evaluator.table(settings, x[None], replicates, rng).mean()
        precise = replace(exact.settings, particles=8 * exact.settings.particles)
        truth = measure.Reference.of(x[None], evaluator.table(precise, x[None], 16, rng))
        table = measure.fixed_seed_table(evaluator, settings, exact.reference.points, 8, rng)
        roughness = measure.roughness(evaluator, settings, x, scale, replicates, rng)
        watched = measure.watch(evaluator, settings, np.tile(x, (WATCHED_SEEDS, 1)), rng)

    seen: dict[tuple[int, int], list[tuple[float, float]]] = {}
    for calls in watched:
        for c, call in enumerate(calls, 1):
            for t, pair in enumerate(zip(call.ess, call.dead, strict=True), 1):
                seen.setdefault((c, t), []).append(pair)
    ess, dead = (
        [(c, t, float(np.mean(pairs, axis=0)[k])) for (c, t), pairs in seen.items()] for k in (0, 1)
    )
    return Diagnosis(
        settings=resolved,
        at=variables(problem.names(), problem.constrain(x)),
        value_sd=value_sd,
        roughness=roughness,
        gradient_sd=gradient_sd,
        bias=float(mean - truth.values[0]),
        bias_se=math.hypot(value_sd / math.sqrt(replicates), truth.error),
        distortion=measure.distortion(table, exact.reference),
        lowest_ess=tuple(sorted(ess, key=lambda step: step[2])[:3]),
        dead=sum(count for _, _, count in dead) / max(len(dead), 1),
        most_dead=max(dead, key=lambda step: step[2], default=(1, 1, 0.0)),
        recommended=recommended,
        blind=program.blind_under(resolved),
        rejected=" ".join(screen.rejected_particles(watched)),
    )
