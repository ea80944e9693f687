"""Running tasks on an executor: in order of submission, with progress, and all or nothing."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_EXCEPTION,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from typing import Any, TypeVar

import psutil
from tqdm.auto import tqdm

Result = TypeVar("Result")


class Monitor:
    """A task's line to its caller. In another process it is a copy, and nobody listens."""

    def __init__(self, token: str) -> None:
        self.token = token  # A task puts this in the command line of any process it starts.
        self.done = 0
        self.cancelled = False

    def advance(self) -> None:
        """Count one unit of work, or stop the task if its result is no longer wanted."""
        if self.cancelled:
            raise CancelledError
        self.done += 1


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(
    executor: Executor,
    task: Callable[..., Result],
    arguments: Sequence[tuple[Any, ...]],
    *,
    label: str,
    units: Sequence[int],
    show_progress: bool,
) -> list[Result]:
    """Return `task(*a, monitor)` for every `a`, or raise. Task i advances `units[i]` times."""
    token = f"pystanpf-{uuid.uuid4().hex}"
    monitors = [Monitor(token) for _ in arguments]
    futures: list[Future[Result]] = []
    try:
        with tqdm(total=sum(units), desc=label, disable=not show_progress) as bar:
            for args, monitor in zip(arguments, monitors, strict=True):
                futures.append(executor.submit(task, *args, monitor))
            while not all(future.done() for future in futures):
                wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
                done = 0
                for future, monitor, total in zip(futures, monitors, units, strict=True):
                    if future.done():
                        future.result()
                    done += total if future.done() else min(monitor.done, total)
                bar.update(done - bar.n)
            return [future.result() for future in futures]
    except BaseException as error:
        _stop(futures, monitors, token)
        # Dask's error for a task whose workers keep dying has no standard base class.
        lost = isinstance(error, BrokenExecutor | CancelledError)
        if lost or type(error).__name__ == "KilledWorker":
            raise RuntimeError(
                f"{label}: the executor lost a worker or cancelled a task, so there is no result. "
                "Check that the workers have enough memory, and run again on a working executor."
            ) from error
        raise


def _stop(futures: Sequence[Future[Any]], monitors: Sequence[Monitor], token: str) -> None:
    """Cancel what has not started, and end the Stan processes that these tasks started here."""
    for monitor in monitors:
        monitor.cancelled = True
    for future in futures:
        future.cancel()
    for _ in range(20):  # A task may be just about to start its process.
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if any(token in word for word in child.cmdline()):
                    child.kill()
        if all(future.done() for future in futures):
            return
        wait(futures, timeout=0.05)
