"""Tasks on an executor, with progress, a budget, and nothing left running afterwards.

A result depends on a task's arguments alone, so how the work is split never changes it.
"""

from __future__ import annotations

import contextlib
import math
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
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
from typing import Any

from pystanpf.running.budget import Budget
from pystanpf.running.checkpoint import Checkpoint
from pystanpf.running.monitor import Monitor, Stopped
from pystanpf.running.progress import Progress, duration
from pystanpf.toolchain.cores import cores

BLOCK_SECONDS = 0.25  # Long enough to hide an executor's overhead.
MOST_BLOCKS = 1000  # Waiting on more would take a core of its own.
POLL = 0.1  # Seconds.


class InTurn(Executor):
    """Runs tasks in the caller's thread, for a caller that is itself a task."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self.monitor.stopped:
            raise CancelledError
        future: Future[Any] = Future()
        future.set_result(task(*args, **kwargs))
        return future


@dataclass(frozen=True)
class _Block:
    whole: dict[int, Any]  # Results by item. Some are missing if it was stopped,
    partial: dict[int, Any]  # and one may be what its item had to show by then.
    seconds: float
    done: int
    gradients: int


def _run_block(
    function: Callable[..., Any],
    shared: tuple[Any, ...],
    items: Mapping[int, Any],
    monitor: Monitor,
) -> _Block:
    whole: dict[int, Any] = {}
    partial: dict[int, Any] = {}
    began = time.perf_counter()
    with contextlib.suppress(Stopped), monitor.in_touch():
        for number, item in items.items():
            result = function(*shared, item, monitor)
            (partial if monitor.stopped else whole)[number] = result
    return _Block(whole, partial, time.perf_counter() - began, monitor.done, monitor.gradients)


class Workers:
    def __init__(
        self,
        executor: Executor,
        threads: Executor,
        progress: Progress,
        budget: Budget,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.progress, self.budget, self.checkpoint = progress, budget, checkpoint
        self.seconds: dict[Hashable, float] = {}  # Of one item, by the kind that `map` was given.
        self._executor, self._threads = executor, threads

    @property
    def width(self) -> int:
        """How many tasks run at once, as far as the executor tells."""
        if client := getattr(self._executor, "_client", None):
            return max(sum(client.nthreads().values()), 1)
        most = 1 if isinstance(self._executor, InTurn) else cores()
        return min(getattr(self._executor, "_max_workers", most), most)

    def forecast(self, work: str, seconds: float) -> None:
        """Say how long some work will take, from its time on one core."""
        shared = "" if self.width == 1 else f" on {self.width} cores"
        self.progress.note(f"Forecast: {duration(seconds / self.width)}{shared} for {work}.")

    def map(
        self,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        items: Sequence[Any],
        *,
        key: str = "",
        kind: Hashable = None,
        on_result: Callable[[Any], object] | None = None,
    ) -> dict[int, Any]:
        """Return `function(*shared, item, monitor)` by the item's number, for those that had time.

        `key` identifies the work to the checkpoint. Items of one `kind` take about as long as each
        other, and go out in blocks; with no kind, each is a task. `on_result` hears of each result
        as soon as it is there, even if another task then fails.
        """
        stage = self.progress.current
        if stage is None:
            with self.progress.stage("Measuring", "tuning", len(items)):
                return self.map(function, shared, items, key=key, kind=kind, on_result=on_result)
        checkpoint = self.checkpoint if key else None
        whole = checkpoint.results(key) if checkpoint else {}
        partial: dict[int, Any] = {}
        known, seconds = len(whole), 0.0
        stage.done += known if kind else 0

        def take(block: _Block) -> None:
            nonlocal seconds
            whole.update(block.whole)
            partial.update(block.partial)
            seconds += block.seconds
            self.progress.gradients[stage.account] += block.gradients
            for result in (*block.whole.values(), *block.partial.values()) if on_result else ():
                assert on_result is not None
                on_result(result)
            if checkpoint:
                checkpoint.save(key, whole, last=kind is None)

        try:
            while not self.budget.spent and (
                left := [i for i in range(len(items)) if i not in whole]
            ):
                size = self._block_size(len(left), kind)
                parts = [
                    {i: items[i] for i in left[k : k + size]} for k in range(0, len(left), size)
                ]
                try:
                    self._run(function, shared, parts, take)
                    break
                except BrokenExecutor:
                    self.progress.note("The executor lost a worker, so threads do what is left.")
                    self._executor = self._threads
        finally:
            if checkpoint and len(whole) > known:
                checkpoint.save(key, whole, last=True)
        if kind and len(whole) > known:
            self.seconds[kind] = max(seconds / (len(whole) - known), 1e-6)
        self.budget.cut |= len(whole) < len(items)
        return whole | partial

    def _block_size(self, count: int, kind: Hashable) -> int:
        if kind is None:
            return 1
        size = round(BLOCK_SECONDS / self.seconds.get(kind, BLOCK_SECONDS / 16))
        return max(min(size, math.ceil(count / (2 * cores()))), 1 + count // MOST_BLOCKS)

    def _run(
        self,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        parts: Sequence[Mapping[int, Any]],
        take: Callable[[_Block], None],
    ) -> None:
        stage, budget = self.progress.current, self.budget
        assert stage is not None
        with _Batch(self._executor, stage.name, budget.limit, take) as batch:
            for part in parts:
                if not budget.spent:
                    batch.submit(function, shared, part)
            before = stage.done
            while batch.collect(budget.spent):
                stage.done = before + batch.done
                wait(batch.pending, POLL, FIRST_EXCEPTION)
                if budget.spent:
                    batch.stop()
        stage.done = before + batch.done


class _Batch:
    """Tasks that were submitted together. On an error, they and their processes end."""

    def __init__(
        self, executor: Executor, name: str, deadline: float, take: Callable[[_Block], None]
    ) -> None:
        self.pending: dict[Future[_Block], Monitor] = {}
        self._executor, self._name, self._deadline, self._take = executor, name, deadline, take
        self._token, self._stopped, self._done = f"pystanpf-{uuid.uuid4().hex}", False, 0
        local = isinstance(executor, ThreadPoolExecutor | InTurn)
        self._folder = None if local else tempfile.TemporaryDirectory(ignore_cleanup_errors=True)

    def __enter__(self) -> _Batch:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if error is not None:
            self.stop()
            wait([future for future in self.pending if not future.cancel()], 10 * POLL)
            self.collect(stopping=True)
        if self._folder:
            self._folder.cleanup()
        # Dask's error for a task whose workers keep dying has no standard base class.
        cancelled = isinstance(error, CancelledError) and not isinstance(self._executor, InTurn)
        if cancelled or "KilledWorker" in repr(kind):
            raise RuntimeError(
                f"{self._name}: the executor cancelled a task, or lost every worker that ran it. "
                "Check that the workers have enough memory, and run again on a working executor."
            ) from error

    @property
    def done(self) -> int:
        return self._done + sum(monitor.reported() for monitor in self.pending.values())

    def submit(self, function: Any, shared: tuple[Any, ...], items: Mapping[int, Any]) -> None:
        file = Path(self._folder.name, str(len(self.pending))) if self._folder else None
        monitor = Monitor(self._token, file, self._deadline)
        if isinstance(self._executor, InTurn):
            monitor.flag = self._executor.monitor.flag
        self.pending[self._executor.submit(_run_block, function, shared, items, monitor)] = monitor

    def collect(self, stopping: bool) -> bool:
        """Take what has ended, or raise what a task raised. Tell whether any task is left."""
        for future in [future for future in self.pending if future.done()]:
            del self.pending[future]
            # Ctrl-C at a terminal reaches worker processes too, and can end them.
            if stopping and (future.cancelled() or _is_loss(future.exception())):
                continue
            if stopping and sys.exception() and future.exception():
                continue  # The first error is on its way to the caller.
            self._done += (block := future.result()).done
            self._take(block)
        return bool(self.pending)

    def stop(self) -> None:
        """Ask each task for what it has."""
        if self._stopped or isinstance(self._executor, InTurn):
            return
        self._stopped = True
        for monitor in self.pending.values():
            monitor.stop()
        if self._folder:
            Path(self._folder.name, "stop").touch()
        if client := getattr(self._executor, "_client", None):
            with contextlib.suppress(OSError, RuntimeError):  # The scheduler may be gone.
                sys.modules["distributed"].Event(self._token, client).set()


def _is_loss(error: BaseException | None) -> bool:
    return isinstance(error, BrokenExecutor | KeyboardInterrupt) or "KilledWorker" in repr(error)


@contextlib.contextmanager
def workers_on(
    executor: Executor | None,
    threads: int,
    shown: bool,
    budget: Budget | None = None,
    checkpoint: Checkpoint | None = None,
) -> Iterator[Workers]:
    """Without an executor, threads serve: the work is in Stan's processes, or frees the GIL."""
    own, progress = ThreadPoolExecutor(threads), Progress(shown)
    try:
        with progress.showing():
            yield Workers(executor or own, own, progress, budget or Budget(), checkpoint)
    finally:
        own.shutdown(wait=False, cancel_futures=True)
