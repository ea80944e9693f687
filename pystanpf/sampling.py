"""`sample`: find the posterior, choose the filters, draw, weigh, check, and hand over to ArviZ."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pystanpf.arguments import between, check_executor, resolve_seed, whole
from pystanpf.data import Data
from pystanpf.density.problem import Array, Problem
from pystanpf.density.starts import Init, chain_starts, earlier_draws
from pystanpf.engines import choice
from pystanpf.engines.request import Request, checked_filters
from pystanpf.fit import arviz_compat
from pystanpf.fit.checks import PosteriorWarning
from pystanpf.fit.container import Layout, Names
from pystanpf.fit.outcome import Outcome, Result, result_of
from pystanpf.fit.record import attributes
from pystanpf.model import Model
from pystanpf.running.budget import Budget, OutOfTime
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.monitor import Stopped
from pystanpf.running.workers import InTurn, cores, workers_on
from pystanpf.samplers.options import Options
from pystanpf.settings import Settings
from pystanpf.tuning import measure, screen
from pystanpf.tuning.explore import explore
from pystanpf.tuning.region import POINTS
from pystanpf.tuning.survey import survey


def sample(
    model: Model,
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
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    observed: str | Sequence[str] | None = None,
    log_likelihood: Names | Mapping[str, str] | bool = None,
    posterior_predictive: Names | Mapping[str, str] = None,
    predictions: Names = None,
    dtypes: Mapping[str, Any] | Model | None = None,
    executor: Executor | None = None,
    show_progress: bool = True,
    **options: Any,
) -> Any:
    """Draw from the exact posterior of a model that calls `particle_loglik`.

    Args:
        model: From `compile_model`.
        data: The program's data, without `pf`.
        settings: The filter to sample with. By default it is chosen by measurement.
        sampler: `"nuts"` (Stan's own), `"importance"`, `"mala"`, `"hmc"`, `"rhmc"` or `"pmmh"`.
            `"auto"` is NUTS if any of its options is given or its run would be short, and
            otherwise the cheaper of the first two.
        chains: The number of chains.
        draws: The draws to keep from each.
        warmup: Warm-up iterations. The default suits the sampler and the number of parameters.
        seed: Fixes the whole result, on any executor, unless the run is stopped early.
        correct: Whether to reweight the draws to the exact posterior, or the unbiased filter to do
            it with. PMMH needs no correction.
        max_attempts: With no `settings`, a run that fails its checks gets more draws or a better
            filter, up to this many attempts in all. Each costs at most four times the first.
        max_seconds: Stop after this long, as Ctrl-C does, and return the draws so far.
        inits: As for cmdstanpy, for all chains or for each. They add to the search's own starts.
        start_from: An earlier result of this function or of `CmdStanModel.sample`, on the same data
            or on newer. Its draws replace the search.
        coords: ArviZ's labels for each dimension.
        dims: ArviZ's dimensions for each variable.
        observed: The data for `observed_data`. By default, what `particle_loglik` scores.
        log_likelihood: Variables to move to that group, as in `arviz.from_cmdstanpy`. By default,
            any `log_lik` is copied there.
        posterior_predictive: Variables to move to that group.
        predictions: Likewise.
        dtypes: A type for each variable, or the model, whose integers then stay integers.
        executor: Runs all the filters and chains. By default, this machine's cores do.
        show_progress: Whether to report the stage, the filter and the time left on stderr.
        **options: For chains, `step_size` and `inv_metric`, which then stay fixed, and `metric`,
            `adapt_delta`, `adapt_engaged`, `thin` and `save_warmup`. For HMC and RHMC, `steps`.
            For NUTS, the other options of `CmdStanModel.sample`. For all, `parallel_chains`.

    Returns:
        An `InferenceData` under ArviZ 0, and a `DataTree` under ArviZ 1.

    Raises:
        TimeoutError: If `max_seconds` passed before there was a draw.

    Warns:
        PosteriorWarning: If the draws may be wrong. The message says what to change.
    """
    budget = Budget(None if max_seconds is None else between("max_seconds", max_seconds, np.inf))
    arviz_compat.load()  # An import, which is no part of the recorded time.
    began, seed = time.perf_counter(), resolve_seed(seed)
    chains, max_attempts = whole("chains", chains, 1), whole("max_attempts", max_attempts, 1)
    settings, correct = checked_filters(settings, correct, sampler)
    check_executor(executor)
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    problem = Problem(model, data, stan_seed=int(rng.integers(2**31)))
    parsed = Options.parse(sampler, draws, warmup, problem.size, options)
    groups = {
        "log_likelihood": log_likelihood,
        "posterior_predictive": posterior_predictive,
        "predictions": predictions,
    }
    layout = Layout(problem, coords, dims, observed, groups, dtypes)
    starts = chain_starts(problem, inits, chains, rng)
    request = Request(parsed, chains, settings, correct, max_attempts, starts)
    earlier = None if start_from is None else earlier_draws(problem, start_from)

    said: list[str] = []
    threads = (parsed.parallel_chains or cores()) if problem.thread_safe else 1
    with contextlib.ExitStack() as stack:
        # cmdstanpy mutes all warnings while it reads draws. Two threads at that can leave them so.
        stack.enter_context(warnings.catch_warnings())
        if not isinstance(executor, InTurn):  # A task's interruptions are its caller's business.
            stack.enter_context(budget.catching_interrupt())
        workers = stack.enter_context(workers_on(executor, threads, show_progress, budget))
        try:
            outcome, result = _stages(Evaluator(problem, workers), request, earlier, said, rng)
        except Stopped:
            raise (KeyboardInterrupt if budget.interrupted else OutOfTime)(
                f"{budget.reason} came before there was a valid draw. The time went on: "
                f"{workers.progress.where_time_went()}. {' '.join(said)}".strip()
            ) from None

    said += outcome.warnings + result.warnings
    if budget.cut:
        kept = result.kept.values.shape
        said.insert(0, f"{budget.reason} cut the run short, with {kept[0] * kept[1]} of its "
            f"{request.total} draws, and perhaps before every check. Pass this fit as start_from= "
            "to draw again without the search.")  # fmt: skip
    for message in said:
        warnings.warn(message, PosteriorWarning, stacklevel=2)
    attrs = attributes(problem, outcome, workers.progress, said)
    attrs |= {"seed": seed, "seconds": time.perf_counter() - began}
    return layout.assemble(result.kept, result.raw, outcome.warmup, attrs)


def _stages(
    evaluator: Evaluator,
    request: Request,
    earlier: Array | None,
    said: list[str],
    rng: np.random.Generator,
) -> tuple[Outcome, Result]:
    """Warnings that come before the draws are shown at once, and added to `said`."""

    def warn(messages: list[str]) -> None:
        said.extend(messages)
        for message in messages:
            evaluator.progress.note(f"Warning: {message}")

    given = request.starts + ([] if earlier is None else list(rng.choice(earlier, POINTS)))
    program = survey(evaluator, given, rng, search=earlier is None)
    program = screen.without_false_proposal(
        evaluator, program, [request.settings, request.exact], warn, rng
    )
    inits = len({x.tobytes() for x in request.starts})
    posterior = explore(evaluator, program, rng, inits=inits, earlier=earlier, exact=request.exact)
    with evaluator.progress.stage("Looking for faults", "tuning", POINTS):
        watched = measure.watch(evaluator, posterior.exact.settings, posterior.region.points, rng)
    warn(screen.outlier(watched) + screen.rejected_particles(watched))

    outcome = choice.draw(evaluator, program, posterior, request, warn, rng)
    evaluator.workers.budget.allot(1.0)
    return outcome, result_of(evaluator, outcome, rng)
