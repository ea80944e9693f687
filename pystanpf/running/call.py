"""What every long call does around its work: workers, a deadline, signals and warnings."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor

from pystanpf.density.problem import Problem
from pystanpf.program.arguments import check_executor
from pystanpf.running.budget import Budget, OutOfTime
from pystanpf.running.checkpoint import Checkpoint
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.monitor import Stopped
from pystanpf.running.workers import InTurn, workers_on
from pystanpf.toolchain.cores import cores


@contextlib.contextmanager
def evaluating(
    problem: Problem,
    executor: Executor | None = None,
    budget: Budget | None = None,
    *,
    shown: bool,
    threads: int | None = None,
    checkpoint: Checkpoint | None = None,
) -> Iterator[Evaluator]:
    """If the work inside is stopped, raise `TimeoutError` or `KeyboardInterrupt`.

    The error says where the time went, and its attribute `checkpoint` holds the work so far.
    """
    check_executor(executor)
    budget, threads = budget or Budget(), (threads or cores()) if problem.thread_safe else 1
    with contextlib.ExitStack() as stack:
        if not isinstance(executor, InTurn):  # A task's interruptions are its caller's business.
            stack.enter_context(budget.catching_signals())
        workers = stack.enter_context(workers_on(executor, threads, shown, budget, checkpoint))
        try:
            yield Evaluator(problem, workers)
        except Stopped:
            if not budget.interrupted and budget.max_seconds is None:
                raise
            resume = ""
            if checkpoint:
                resume = "To go on from there, repeat the call"
                resume += "." if checkpoint.folder else " with checkpoint=error.checkpoint."
            error = (KeyboardInterrupt if budget.interrupted else OutOfTime)(
                f"{budget.reason} came before there was a result. The time went on: "
                f"{workers.progress.where_time_went()}. {resume} "
                f"{' '.join(workers.progress.warnings)}".strip()
            )
            error.checkpoint = checkpoint  # type: ignore[union-attr]
            raise error from None
