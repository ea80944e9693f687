"""A task's line to its caller: work done goes one way, and the order to stop the other.

A thread shares its monitor with the caller. Another process gets a copy, which keeps in touch
through a folder if it can see it, and under Dask through an event on the scheduler.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

LOOK_EVERY = 0.25  # Seconds between a copy's looks at the folder and the scheduler.


class Stopped(CancelledError):
    """The time is up, or the user interrupted."""


@dataclass
class Monitor:
    token: str = ""  # Names Dask's event.
    file: Path | None = None  # Where a copy writes `done`. A file "stop" may appear beside it.
    deadline: float = math.inf  # By `time.time`, which machines share.
    done: int = 0
    gradients: int = 0
    flag: ctypes.c_bool = field(default_factory=ctypes.c_bool)  # The filter itself reads this.

    @property
    def stopped(self) -> bool:
        return self.flag.value or time.time() >= self.deadline

    def stop(self) -> None:
        self.flag.value = True

    def advance(self) -> None:
        """Count one unit of work, or raise `Stopped` if it is no longer wanted."""
        if self.stopped:
            raise Stopped
        self.done += 1

    def quietly(self) -> Monitor:
        """Return a monitor that stops with this one, for work that is counted in other units."""
        return Monitor(deadline=self.deadline, flag=self.flag)

    def reported(self) -> int:
        """In the caller: the work done, here or by a copy."""
        if self.done == 0 and self.file is not None:
            with contextlib.suppress(OSError, ValueError):  # The copy has yet to write it.
                return int(self.file.read_text())
        return self.done

    @contextlib.contextmanager
    def in_touch(self) -> Iterator[None]:
        """In a task: have a thread keep a copy in touch, however long the task is busy."""
        if self.file is None:
            yield
            return
        event, over = _dask_event(self.token), threading.Event()

        def keep_looking() -> None:
            while not over.wait(LOOK_EVERY):
                self._look(event)

        self._look(event)
        threading.Thread(target=keep_looking, daemon=True).start()
        try:
            yield
        finally:
            over.set()

    def _look(self, event: Any) -> None:
        assert self.file is not None
        if self.done:
            with contextlib.suppress(OSError):  # This machine does not share the folder.
                self.file.write_text(str(self.done))
        if self.stopped or (event.is_set() if event else self.file.with_name("stop").exists()):
            self.stop()


def _dask_event(name: str) -> Any:
    """Only a task's own thread can tell that it is on a Dask worker."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            distributed.get_worker()
            return distributed.Event(name, distributed.get_client())
    return None
