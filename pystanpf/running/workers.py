"""Tasks on an executor, with progress, a budget, and nothing left running afterwards.

A result depends on a task's arguments alone, so how the work is split never changes it.
"""

from __future__ import annotations

import contextlib
import math
import os
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import (
    FIRST_EXCEPTION,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pystanpf.running.budget import Budget
from pystanpf.running.monitor import Monitor, Stopped, kill_processes
from pystanpf.running.progress import Progress

Result = TypeVar("Result")

BLOCK_SECONDS = 0.25  # Long enough to hide an executor's overhead.
MOST_BLOCKS = 1000  # Waiting on more would take a core of its own.
POLL = 0.1  # Seconds.


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class InTurn(Executor):
    """Runs tasks in the caller's thread, for a caller that is itself a task."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._monitor.stopped:
            raise CancelledError
        future: Future[Any] = Future()
        future.set_result(task(*args, **kwargs))
        return future


@dataclass(frozen=True)
class _Block:
    results: list[Any]  # Fewer than its items if it was stopped.
    seconds: float
    done: int
    gradients: int


def _run_block(
    function: Callable[..., Any], shared: tuple[Any, ...], items: Sequence[Any], monitor: Monitor
) -> _Block:
    results, began = [], time.perf_counter()
    with contextlib.suppress(Stopped):
        for item in items:
            results.append(function(*shared, item, monitor))
    return _Block(results, time.perf_counter() - began, monitor.done, monitor.gradients)


class Workers:
    def __init__(self, executor: Executor, progress: Progress, budget: Budget, width: int) -> None:
        self.progress, self.budget = progress, budget
        self.seconds: dict[Hashable, float] = {}  # Of one item, by the kind that `map` was given.
        self._executor, self._width = executor, width

    @property
    def width(self) -> int:
        """How many tasks run at once, as far as the executor tells."""
        if client := getattr(self._executor, "_client", None):
            return max(sum(client.nthreads().values()), 1)
        return min(getattr(self._executor, "_max_workers", self._width), self._width)

    def map(
        self,
        function: Callable[..., Result],
        shared: tuple[Any, ...],
        items: Sequence[Any],
        *,
        kind: Hashable = None,
        partial: bool = False,
    ) -> list[Result]:
        """Return `function(*shared, item, monitor)` for every item, in order.

        Items of one `kind` take about as long as each other. If the budget runs out, this raises
        `Stopped`, or with `partial` returns the results up to the first that is missing.
        """
        size = math.ceil(len(items) / (2 * cores()))
        size = min(size, round(BLOCK_SECONDS / self.seconds.get(kind, BLOCK_SECONDS / 4)))
        size = max(size, 1 + len(items) // MOST_BLOCKS)
        parts = [items[i : i + size] for i in range(0, len(items), size)]
        results: list[Result] = []
        seconds = 0.0
        for part, block in zip(parts, self._run(function, shared, parts, True), strict=True):
            results += block.results
            seconds += block.seconds
            if len(block.results) < len(part):
                break
        if results and kind is not None:
            self.seconds[kind] = max(seconds / len(results), 1e-6)
        if len(results) < len(items) and not partial:
            raise Stopped
        return results

    def each(
        self,
        task: Callable[..., Result],
        items: Sequence[Any],
        on_result: Callable[[Result], object] | None = None,
    ) -> list[Result]:
        """Return `task(item, monitor)` for each item that had something to show when it ended.

        `on_result` hears of each as soon as it is there, even if another task then fails.
        """
        blocks = self._run(task, (), [[item] for item in items], False, on_result)
        return [result for block in blocks for result in block.results]

    def _run(
        self,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        parts: Sequence[Sequence[Any]],
        ordered: bool,
        on_result: Callable[[Any], object] | None = None,
    ) -> list[_Block]:
        stage, budget = self.progress.current, self.budget
        if stage is None:
            with self.progress.stage("Measuring", "tuning", sum(map(len, parts))):
                return self._run(function, shared, parts, ordered, on_result)
        with _Batch(self._executor, stage.name, budget.limit, on_result) as batch:
            for part in parts:
                if not budget.spent:
                    batch.submit(function, shared, part)
            before = stage.done
            # `wait` would never return for a cancelled future that its executor has forgotten.
            while pending := [future for future in batch.futures if not future.done()]:
                wait(pending, POLL, FIRST_EXCEPTION)
                if budget.spent:
                    batch.stop(ordered)
                stage.done = before + sum(b.done for b in batch.blocks(budget.spent))
            blocks = batch.blocks(budget.spent)
        stage.done = before + sum(block.done for block in blocks)
        self.progress.gradients[stage.account] += sum(block.gradients for block in blocks)
        budget.cut |= budget.spent and sum(len(b.results) for b in blocks) < sum(map(len, parts))
        return blocks + [_Block([], 0.0, 0, 0)] * (len(parts) - len(blocks))


class _Batch:
    """Tasks that were submitted together. On an error, they and their processes end."""

    def __init__(
        self,
        executor: Executor,
        name: str,
        deadline: float,
        on_result: Callable[[Any], object] | None,
    ) -> None:
        self._on_result, self._heard = on_result, set[int]()
        self.futures: list[Future[_Block]] = []
        self._monitors: list[Monitor] = []
        self._executor, self._name, self._deadline = executor, name, deadline
        self._token, self._stopped = f"pystanpf-{uuid.uuid4().hex}", False
        local = isinstance(executor, ThreadPoolExecutor | InTurn)
        self._folder = None if local else tempfile.TemporaryDirectory(ignore_cleanup_errors=True)

    def __enter__(self) -> _Batch:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if error is not None:
            self._abort()
            self._report()
        if self._folder:
            self._folder.cleanup()
        # Dask's error for a task whose workers keep dying has no standard base class.
        lost = isinstance(error, BrokenExecutor | CancelledError)
        if (lost and not isinstance(self._executor, InTurn)) or "KilledWorker" in repr(kind):
            raise RuntimeError(
                f"{self._name}: the executor lost a worker or cancelled a task, so there is no "
                "result. Check that the workers have enough memory, and run again on a working "
                "executor."
            ) from error

    def submit(self, function: Any, shared: tuple[Any, ...], items: Sequence[Any]) -> None:
        file = Path(self._folder.name, str(len(self.futures))) if self._folder else None
        self._monitors.append(monitor := Monitor(self._token, file, self._deadline))
        self.futures.append(self._executor.submit(_run_block, function, shared, items, monitor))

    def blocks(self, stopping: bool) -> list[_Block]:
        """Return what each task has done so far, or raise what one of them raised."""
        self._report()
        blocks = []
        for future, monitor in zip(self.futures, self._monitors, strict=True):
            # Ctrl-C at a terminal reaches worker processes too, and can end them.
            failed = future.done() and (future.cancelled() or future.exception() is not None)
            if future.done() and not (failed and stopping):
                blocks.append(future.result())
            else:
                blocks.append(_Block([], 0.0, monitor.reported(), 0))
        return blocks

    def _report(self) -> None:
        for i, future in enumerate(self.futures if self._on_result else ()):
            ended = future.done() and not future.cancelled() and future.exception() is None
            if self._on_result and ended and i not in self._heard:
                self._heard.add(i)
                for result in future.result().results:
                    self._on_result(result)

    def stop(self, ordered: bool) -> None:
        """Ask each task for what it has. If `ordered`, those after a gap are of no use."""
        if self._stopped:
            return
        self._stopped = True
        for monitor in self._monitors:
            monitor.cancelled = True
        if self._folder:
            Path(self._folder.name, "stop").touch()
        if client := getattr(self._executor, "_client", None):
            with contextlib.suppress(OSError, RuntimeError):  # The scheduler may be gone.
                sys.modules["distributed"].Event(self._token, client).set()
            ordered = False  # Dask logs an error for a cancelled task that was about to finish.
        for future in [f for f in self.futures if not f.done()][1:] if ordered else ():
            future.cancel()

    def _abort(self) -> None:
        self.stop(ordered=False)
        for future in self.futures:
            future.cancel()
        for _ in range(10):  # A task may be just about to start its process.
            kill_processes(self._token)
            if all(future.done() for future in self.futures):
                return
            time.sleep(POLL)


@contextlib.contextmanager
def workers_on(
    executor: Executor | None, threads: int, shown: bool, budget: Budget | None = None
) -> Iterator[Workers]:
    """Without an executor, threads serve: the work is in Stan's processes, or frees the GIL."""
    pool = executor or ThreadPoolExecutor(threads)
    width = 1 if isinstance(pool, InTurn) else cores()
    try:
        with Progress(shown) as progress:
            yield Workers(pool, progress, budget or Budget(), width)
    finally:
        if executor is None:
            pool.shutdown(wait=False, cancel_futures=True)
