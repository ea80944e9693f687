"""What Stan's own algorithms need to be right uncorrected: starts, a filter and a warm-up."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pystanpf.density.prior import Prior
from pystanpf.density.probe import declared, problem_for
from pystanpf.density.problem import Array
from pystanpf.density.starts import initial_values
from pystanpf.density.target import NotOurs
from pystanpf.filters import choice, fixed, measure
from pystanpf.filters.choice import ChainFilter
from pystanpf.filters.fixed import FixedChoice
from pystanpf.program.arguments import check_size, whole
from pystanpf.program.built import Built, program_of
from pystanpf.program.data import prepare_data
from pystanpf.program.settings import UNBIASED, Settings
from pystanpf.running.call import evaluating
from pystanpf.running.monitor import Monitor, Stopped
from pystanpf.running.progress import PosteriorWarning
from pystanpf.sources import chains, nuts
from pystanpf.sources.chain import Plan
from pystanpf.sources.locate import Posterior, locate
from pystanpf.sources.options import Options

POINTS = 48  # At which a filter is judged.
NEAR_MODE = 0.1  # In posterior sds: half of what the filter itself may move it by.
FEWEST_TO_CLIMB = 256  # Particles. A ripple moves a mode more than a mean, and a climb is short.
# A user who gives any of these has taken charge of the warm-up.
_ADAPTATION = ("step_size", "adapt_engaged", *nuts.STAN_ADAPTATION)

Arguments = dict[str, Any]


def prepared(model: Built, method: str, arguments: Arguments) -> tuple[Arguments, Settings | None]:
    """Return the arguments to run a method of cmdstanpy's with, and the filter that they name."""
    arguments = {name: value for name, value in arguments.items() if value is not None}
    for name in "iter_warmup", "iter_sampling", "draws", "chains", "num_paths":
        if name in arguments:
            arguments[name] = whole(name, arguments[name], 0)
    check_size(arguments.get("chains") or 1, arguments.get("iter_sampling", 0), 1)
    if not program_of(model).mentions("particle_loglik") or "pf" not in declared(model)["inputs"]:
        return arguments, None
    data = prepare_data(arguments.get("data"))
    given = Settings.from_vector(data["pf"]) if "pf" in data else None
    if arguments.get("fixed_param") or not _leaves_open(given, np.size(data.get("pf", [0] * 16))):
        return arguments, given

    # Any random draws in `transformed data` must be the same here as in Stan's own run.
    seed = arguments.setdefault("seed", int(np.random.default_rng().integers(2**31)))
    stan_seed = whole("seed", np.ravel(seed)[0].item(), 0, 2**32 - 1)
    problem = problem_for(model, data, stan_seed)
    rng = np.random.default_rng(stan_seed if given is None else given.seed)
    inits = arguments.get("inits", arguments.get("opt_args", {}).get("inits", []))
    each = inits if isinstance(inits, list | tuple) else [inits]
    starts = [initial_values(problem, init, rng) for init in each if init != {}]

    with evaluating(problem, shown=arguments.get("show_progress", True)) as evaluator:
        try:
            posterior = locate(evaluator, Prior(problem), rng, inits=starts, settings=given)
        except NotOurs:
            return arguments, given
        used = _filter(posterior, given, method, rng)
        evaluator.progress.note(f"The filter is {choice.describe(used.settings)}.")
        arguments["data"] = {**data, "pf": used.settings.vector}
        count = arguments.get("chains", 4) if method == "sample" else arguments.get("num_paths", 4)
        if not starts:
            starts = chains.starts_for(evaluator, posterior.region, used.settings, count)
            arguments |= _inits(method, arguments, list(map(problem.as_variables, starts)))
        if method == "sample" and not any(name in arguments for name in _ADAPTATION):
            arguments |= _dynamics(posterior, used, arguments, (starts * count)[:count], rng)
        kinked = used.settings.resampling != "moments" or used.settings.proposal == "twisted"
        if method in ("optimize", "laplace_sample") and kinked:
            arguments |= _tolerance(method, arguments, posterior.region.scale)
        resolved = measure.resolve(evaluator, used.settings, posterior.region.points)
    for message in evaluator.progress.warnings:
        warnings.warn(message, PosteriorWarning, stacklevel=3)
    return arguments, resolved


def _leaves_open(given: Settings | None, length: int) -> bool:
    """Tell whether `pf` has room for a choice, and has left one that can bias a result."""
    if given is None or length != len(Settings().vector):
        return given is None
    discounted = given.gradient != "pathwise" and given.resampling in UNBIASED[:3]
    return given.resampling is None or (discounted and given.discount is None)


def _filter(
    posterior: Posterior, given: Settings | None, method: str, rng: np.random.Generator
) -> ChainFilter:
    survey, smooth = posterior.survey, method != "sample"
    points = posterior.adaptation.pick(POINTS, rng)
    start = given or Settings(seed=int(rng.integers(2**31)))
    judge = FixedChoice(posterior.evaluator, survey, posterior.exact, points, start, smooth=smooth)
    if start.resampling:
        return judge.measured(start, whatever=True)
    instead = (
        "pystanpf.sample(model, data), which needs no gradient and corrects the filter's error"
    )
    if survey.floor or (smooth and survey.discrete) or survey.blind:
        cause = "needs a smooth likelihood" if smooth else "needs a gradient"
        raise RuntimeError(
            f"{method} {cause}, and this model's whole numbers, jumps or rare events leave it "
            f"none that can be trusted. Use {instead}."
        )
    least = max(choice.smallest_smooth(survey), FEWEST_TO_CLIMB * smooth)
    if found := judge.of_size(given.particles) if given else judge.from_size(least):
        return found
    size = f"{given.particles} particles" if given else f"up to {fixed.MOST_PARTICLES} particles"
    fault = (
        "the gradient is too rough to follow"
        if judge.least <= fixed.MOST_DISTORTION
        else f"the error varies by {judge.least:.2g} nats across the posterior, which could move a "
        "mean by as many sds"
    )
    larger = judge.from_size(2 * given.particles) if given else None
    advice = f"particles={larger.settings.particles}, or leave out pf, or use " if larger else ""
    raise RuntimeError(f"No filter of {size} will do for {method}: {fault}. Use {advice}{instead}.")


def _inits(method: str, arguments: Arguments, starts: list[dict[str, Any]]) -> Arguments:
    if method == "laplace_sample":
        own = {"opt_args": {**arguments.get("opt_args", {}), "inits": starts[0]}}
        return {} if "mode" in arguments else own
    return {"inits": starts if method in ("sample", "pathfinder") and starts[1:] else starts[0]}


def _tolerance(method: str, arguments: Arguments, scale: Array) -> Arguments:
    """The filter's value has kinks, so at its top the gradient is small but need not vanish."""
    given = arguments if method == "optimize" else arguments.get("opt_args", {})
    if str(given.get("algorithm")).lower() == "newton" or "mode" in arguments:
        return {}
    ours = {"algorithm": "lbfgs", "tol_grad": NEAR_MODE / float(np.linalg.norm(scale, 2))}
    return ours | given if method == "optimize" else {"opt_args": ours | given}


def _warmed(plan: Plan, monitor: Monitor) -> tuple[Any, ...]:
    state, dynamics, _ = nuts.warm_up(plan, monitor)
    return state.position, dynamics.step_size, dynamics.metric.inverse_mass


def _dynamics(
    posterior: Posterior,
    used: ChainFilter,
    arguments: Arguments,
    starts: list[Any],
    rng: np.random.Generator,
) -> Arguments:
    """Return a first metric for Stan to adapt or, where it cannot, what our own warm-up found."""
    evaluator, problem = posterior.evaluator, posterior.evaluator.problem
    if not isinstance(arguments.get("metric", ""), str) or "inv_metric" in arguments:
        return {}
    shared: Arguments = {k: arguments[k] for k in ("metric", "adapt_delta") if k in arguments}
    options = Options.parse("nuts", 1, arguments.get("iter_warmup"), problem.size, shared)
    plans = chains.plans_for(posterior, used, options, starts, rng)
    dynamics, chosen = plans[0].dynamics, {}
    if not nuts.stan_can_adapt(dynamics, used.rough, options.metric):
        iterations = len(plans) * plans[0].warmup
        with evaluator.progress.stage("Warming up", "sampling", iterations):
            results = evaluator.workers.map(_warmed, (), plans)
        if len(results) < len(plans):
            raise Stopped
        ends, steps, masses = zip(*(results[k] for k in sorted(results)), strict=True)
        metric = type(dynamics.metric)(np.mean(masses, axis=0))
        dynamics = replace(dynamics, step_size=float(np.median(steps)), metric=metric)
        chosen = {"adapt_engaged": False, "adapt_delta": None, "step_size": dynamics.step_size}
        chosen |= _inits("sample", arguments, list(map(problem.as_variables, ends)))
        chosen |= {} if arguments.get("save_warmup") else {"iter_warmup": 0}
        if used.rough and "max_treedepth" not in arguments:
            chosen["max_treedepth"] = nuts.rough_depth(plans[0].options["duration"], dynamics)
    if options.metric == "unit_e":
        return chosen
    kind = "dense_e" if dynamics.metric.dense else "diag_e"
    return chosen | {"metric": kind, "inv_metric": dynamics.metric.inverse_mass}
