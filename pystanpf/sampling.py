"""`sample`: find the posterior, draw a population, bridge it to the exact one, and check it."""

from __future__ import annotations

import json
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pystanpf import arviz_compat
from pystanpf.density.prior import Prior
from pystanpf.density.problem import Array, Problem
from pystanpf.density.starts import Init, chain_starts, earlier_draws
from pystanpf.panels.fit import draw_panel, locate_panel
from pystanpf.panels.structure import NoPanel
from pystanpf.population.outcome import Outcome, draw
from pystanpf.program.arguments import check_size, resolve_seed, whole
from pystanpf.program.built import Built, digest_of, sources_of
from pystanpf.program.data import Data, digest
from pystanpf.program.settings import Settings
from pystanpf.results.container import Layout, Names
from pystanpf.results.draws import result_of, seconds_to_generate
from pystanpf.results.record import attributes
from pystanpf.results.verdict import verdict
from pystanpf.running.budget import Budget
from pystanpf.running.call import evaluating
from pystanpf.running.checkpoint import Checkpoint
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.progress import PosteriorWarning
from pystanpf.sources.locate import locate
from pystanpf.sources.options import Options
from pystanpf.sources.request import Request, checked_filters


def sample(
    model: Built,
    data: Data,
    *,
    settings: Settings | None = None,
    sampler: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int | None = None,
    correct: bool | Settings = True,
    max_attempts: int = 3,
    max_seconds: float | None = None,
    inits: Init | Sequence[Init] | None = None,
    start_from: Any = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    observed: str | Sequence[str] | None = None,
    log_likelihood: Names | Mapping[str, str] | bool = None,
    posterior_predictive: Names | Mapping[str, str] = None,
    predictions: Names = None,
    dtypes: Mapping[str, Any] | Built | None = None,
    executor: Executor | None = None,
    show_progress: bool = True,
    **options: Any,
) -> Any:
    """Draw from the exact posterior of a model that calls `particle_loglik`.

    It finds the posterior, chooses a filter by measuring several, draws, corrects the draws for the
    filter's error, and checks the result.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data without `pf`, as a mapping or the path of a JSON file.
        settings: The filter to sample with. By default it is chosen by measurement.
        sampler: `"importance"`, `"nuts"` (Stan's own), `"mala"`, `"hmc"`, `"rhmc"` or `"pmmh"`.
            `"auto"` is importance sampling, unless you give an option that only chains have, or
            the parameters are too many for it. It is then NUTS.
        chains: The number of chains. Under importance sampling, each is a separate set of draws.
        draws: The number of draws to keep from each chain.
        warmup: The number of warm-up iterations of a Markov chain. The default suits the sampler
            and the number of parameters.
        seed: Fixes the whole result, on any executor, unless the run is stopped early.
        correct: Whether to weigh the draws so that they follow the exact posterior. A `Settings`
            names the unbiased filter that gives the weights. PMMH needs no correction.
        max_attempts: Bounds the work on a run that fails its checks. Each attempt after the first
            allows one rise in the particles, and eight sweeps of moves.
        max_seconds: Stop after this long, as Ctrl-C does, and return the draws so far.
        inits: Initial values, a JSON file of them, or a radius, as for cmdstanpy. A list gives one
            for each chain. The search for the posterior starts from these as well as its own.
        start_from: An earlier result of this function or of `CmdStanModel.sample`, on the same data
            or on newer data. Its draws replace the search for the posterior.
        checkpoint: A folder for the finished work. The same call then resumes from it, and gives
            the draws of an unbroken run. A `TimeoutError`'s attribute `checkpoint` serves too.
        coords: The labels of each dimension, as in ArviZ.
        dims: The dimensions of each variable, as in ArviZ.
        observed: The data variables for the group `observed_data`. By default they are the first
            arguments of `particle_loglik`.
        log_likelihood: Variables to move to the group of that name. By default, a variable named
            `log_lik` is copied there.
        posterior_predictive: Variables to move to the group of that name. A mapping such as
            `{"y": "y_rep"}` also renames them to match the data.
        predictions: Variables to move to the group of that name.
        dtypes: A type for each variable, or the model, whose integers then stay integers. By
            default every variable is a float.
        executor: A `concurrent.futures.Executor` for all the work. By default there is a thread
            for each core.
        show_progress: Whether to report the stage, the filter and the time left on stderr.
        **options: `parallel_chains` limits the cores that are used. The others are for Markov
            chains, and have cmdstanpy's names: `step_size`, `metric`, `inv_metric`, `adapt_delta`,
            `adapt_engaged`, `thin`, `save_warmup`, and NUTS's own, such as `max_treedepth`. HMC and
            RHMC take `steps`.

    Returns:
        An `InferenceData` under ArviZ 0, and a `DataTree` under ArviZ 1.

    Raises:
        TimeoutError: If `max_seconds` passed before there was a draw.
        RuntimeError: If Stan stops the run, as it does for a wrong index.

    Warns:
        PosteriorWarning: If the draws may be wrong. The message says what to change.
    """
    budget = Budget(max_seconds)
    arviz_compat.load()  # An import, which is no part of the recorded time.
    store = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
    began, seed = time.perf_counter(), resolve_seed(store.seed if seed is None else seed)
    chains, max_attempts = whole("chains", chains, 1), whole("max_attempts", max_attempts, 1, 100)
    settings, correct = checked_filters(settings, correct, sampler)
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    problem = Problem(model, data, stan_seed=int(rng.integers(2**31)))
    parsed = Options.parse(sampler, draws, warmup, problem.size, options)
    check_size(chains, parsed.draws, len(problem.names(derived=True)), parsed.thin or 1)
    groups = {
        "log_likelihood": log_likelihood,
        "posterior_predictive": posterior_predictive,
        "predictions": predictions,
    }
    layout = Layout(problem, coords, dims, observed, groups, dtypes)
    starts = chain_starts(problem, inits, chains, rng)
    request = Request(parsed, chains, settings, correct, max_attempts, starts)
    store.begin(
        {"program": digest_of(sources_of(model)), "data": digest(problem.data), "seed": seed}
    )
    earlier = store.inherited() if start_from is None else earlier_draws(problem, start_from)
    usual = (
        getattr(start_from, "attrs", {}).get("correction_settings") if earlier is not None else None
    )

    with evaluating(
        problem,
        executor,
        budget,
        shown=show_progress,
        threads=parsed.parallel_chains,
        checkpoint=store,
    ) as evaluator:
        outcome, no_panel = _outcome(
            evaluator, request, earlier, usual and Settings(**json.loads(usual)), rng
        )
        budget.allot()
        result = result_of(outcome, rng, derived_late=request.may_use_importance)

    said = evaluator.progress.warnings + verdict(outcome) + result.warnings
    if budget.cut:
        again = (
            "Repeat the call to finish it"
            if store.folder
            else "Pass this fit as start_from= to draw again"
        )
        said.insert(0, f"{budget.reason} cut the run short, with {result.kept.values[..., 0].size} "
            f"of its {request.total} draws, and perhaps before every check. {again} without a new "
            "search.")  # fmt: skip
    for message in said:
        warnings.warn(message, PosteriorWarning, stacklevel=2)
    attrs = attributes(outcome, said, no_panel) | {
        "seed": seed,
        "seconds": time.perf_counter() - began,
    }
    warmed = outcome.run.warmup if outcome.run else None
    units = outcome.panel.logliks if outcome.panel else None
    return layout.assemble(result.kept, result.raw, warmed, units, attrs)


def _outcome(
    evaluator: Evaluator,
    request: Request,
    earlier: Array | None,
    usual: Settings | None,
    rng: np.random.Generator,
) -> tuple[Outcome, str]:
    """Fit by units where the program is a panel. Otherwise, also say why it is none."""
    prior = Prior(evaluator.problem)
    try:
        if request.exact or not request.may_use_importance:
            raise NoPanel("the call names a filter or asks for chains")
        known = np.array(request.starts) if earlier is None and request.starts else earlier
        found = locate_panel(evaluator, prior, known, rng)
    except NoPanel as error:
        no_panel = str(error)
    else:
        late = seconds_to_generate(evaluator, found.typical, found.tuner.whole[0], weighed=False)
        return draw_panel(found, request, late, rng), ""
    given = {"settings": request.settings, "exact": request.exact, "usual": usual}
    posterior = locate(evaluator, prior, rng, inits=request.starts, earlier=earlier, **given)
    exact, x = posterior.exact.settings, posterior.region.points[0]
    late = seconds_to_generate(evaluator, exact, x, weighed=True)
    return draw(posterior, request, late, rng), no_panel
