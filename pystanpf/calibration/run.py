"""`calibrate`: check the inputs, run what is not yet stored, and gather the ranks."""

from __future__ import annotations

import contextlib
import inspect
import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pystanpf.calibration.replication import Prior, Record, Simulator, Study, Values, replicate
from pystanpf.calibration.result import Calibration
from pystanpf.calibration.store import Store
from pystanpf.density.probe import unconstrain
from pystanpf.density.problem import Problem
from pystanpf.program.arguments import check_executor, check_size, resolve_seed, whole
from pystanpf.program.built import Built
from pystanpf.program.data import Data, prepare_data
from pystanpf.program.names import variables
from pystanpf.running.workers import workers_on
from pystanpf.sampling import sample
from pystanpf.sources.options import Options
from pystanpf.toolchain.cores import cores

_RESIMULATED = 3  # Stored replications on which a custom simulator must prove to be the same.


def calibrate(
    model: Built,
    data: Data,
    prior: Prior,
    *,
    replications: int = 200,
    simulator: Simulator | None = None,
    observed: str = "y",
    seed: int | None = None,
    directory: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    show_progress: bool = True,
    **options: Any,
) -> Calibration:
    """Test a model and `sample` together, by simulation-based calibration.

    Each replication draws parameters from the prior, simulates data from them, fits those, and
    ranks each true value among the posterior draws. If all is right, the ranks are uniform.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data, without ``pf`` or the observations.
        prior: Takes a NumPy ``Generator``, and returns a draw of every parameter, by name. It may
            add transformed parameters, which are then ranked too.
        replications: How many fits to make.
        simulator: Takes that draw and a ``Generator``, and returns the simulated data variables,
            by name. By default `simulate` draws them, with the model's ``observation_rng``.
        observed: The data variable that the default simulator fills.
        seed: Fixes the result, on any executor. By default it is the stored run's, or else random.
        directory: Where to store each replication as it ends. The same call then resumes the run,
            and one with more ``replications`` extends it.
        executor: Runs the replications. By default, this machine's cores do.
        show_progress: Whether to report the share done and the time left on stderr.
        **options: Those of `sample`, such as ``settings`` and ``draws``.

    Raises:
        ValueError: The inputs do not suit the program, or ``directory`` holds a run with others.
        RuntimeError: Every replication failed, or the executor lost a worker.
    """
    replications = whole("replications", replications, 1, 100_000)
    if not callable(prior):
        raise TypeError(f"prior must be a function of a NumPy Generator, but is {prior!r}.")
    if simulator is not None and not callable(simulator):
        raise TypeError(f"simulator must be a function or None, but is {simulator!r}.")
    check_executor(executor)
    store = None if directory is None else Store(directory)
    seed = resolve_seed(store.seed if store and seed is None else seed)
    problem = Problem(model, data, stan_seed=1)
    study = Study(problem, problem.data, simulator, observed, options, seed)
    truths = [_draw(prior, study, i) for i in range(replications)]
    first = _rehearse(study, truths[0])
    records = _resume(store, study, truths) if store else {}

    if tasks := [(study, i, truth) for i, truth in enumerate(truths) if i not in records]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())  # The replications change its filters.
            threads = cores() if first.thread_safe else 1
            workers = stack.enter_context(workers_on(executor, threads, show_progress))
            if store:
                store.begin(study)
            workers.progress.note(f"Calibrating: {len(records)} stored, and {len(tasks)} to fit.")
            with workers.progress.stage("Calibrating", "calibration", len(tasks)):
                done = workers.map(replicate, (), tasks, on_result=store.save if store else None)
        records |= {record.replication: record for record in done.values()}

    if all(record.error for record in records.values()):
        raise RuntimeError(f"Every replication failed. The first, in its {records[0].error}")
    return Calibration([records[i] for i in range(replications)], seed)


def _draw(prior: Prior, study: Study, replication: int) -> Values:
    truth = prior(study.rng(replication, "prior"))
    if not isinstance(truth, Mapping):
        raise TypeError(f"prior must return a mapping from parameters to values, not {truth!r}.")
    return dict(truth)


def _rehearse(study: Study, truth: Values) -> Problem:
    """Take the first replication up to its fit, so that a slip is one error, not many failures."""
    try:
        problem = Problem(study.problem.model, study.data | study.simulate(0, truth), stan_seed=1)
        unconstrain(problem, truth)
    except (RuntimeError, ValueError) as error:
        error.add_note(f"In the first replication, where `at` is the prior's draw {truth}.")
        raise
    names = problem.names(derived=True)
    if not set(truth) & set(variables(names, np.zeros(len(names)))):
        raise ValueError(
            f"None of {list(truth)} can be ranked, as each is empty, complex or a tuple. Copy "
            "their parts to transformed parameters, and return those from prior too."
        )
    call = inspect.signature(sample).bind(problem.model, {}, **study.options)
    call.apply_defaults()
    given = call.arguments
    if given["checkpoint"] is not None:
        raise TypeError("calibrate takes directory=, and no checkpoint=.")
    options = Options.parse(
        given["sampler"], given["draws"], given["warmup"], problem.size, given["options"]
    )
    check_size(whole("chains", given["chains"], 1), options.draws, len(names))
    return problem


def _resume(store: Store, study: Study, truths: list[Values]) -> dict[int, Record]:
    records = store.load(study, len(truths))
    if not all(_same(record.truth, prepare_data(truths[i])) for i, record in records.items()):
        raise store.refusal("prior (which must draw only from the generator that it is given)")
    if study.simulator is not None:
        for i in [i for i, record in records.items() if record.simulated][:_RESIMULATED]:
            if not _same(records[i].simulated, study.simulate(i, truths[i])):
                raise store.refusal("simulator (which must draw only from its generator)")
    return records


def _same(stored: Any, now: Any) -> bool:
    """Compare prepared data, allowing for another machine's rounding."""
    if isinstance(stored, dict) and isinstance(now, dict):
        return stored.keys() == now.keys() and all(_same(stored[k], now[k]) for k in stored)
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_same, stored, now))
    numbers = isinstance(stored, int | float) and isinstance(now, int | float)
    return numbers and bool(np.isclose(stored, now, rtol=1e-9, atol=0, equal_nan=True))
