"""A task's line to its caller: work done goes one way, and the order to stop the other.

A thread shares its monitor with the caller. Another process gets a copy, which keeps in touch
through a folder if it can see it, and under Dask through an event on the scheduler.
"""

from __future__ import annotations

import contextlib
import math
import sys
import time
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

LOOK_EVERY = 0.25  # Seconds between a copy's looks at the folder and the scheduler.


class Stopped(CancelledError):
    """The time is up, or the user interrupted."""


@dataclass
class Monitor:
    token: str = ""  # A task puts this in the command line of any process that it starts.
    file: Path | None = None  # Where a copy writes `done`. A file "stop" may appear beside it.
    deadline: float = math.inf  # By `time.time`, which machines share.
    done: int = 0
    gradients: int = 0
    cancelled: bool = False
    _next_look: float = math.inf

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_next_look": 0.0}

    @property
    def stopped(self) -> bool:
        now = time.time()
        if now >= self._next_look:
            self.cancelled |= self._look()
            self._next_look = now + LOOK_EVERY
        return self.cancelled or now >= self.deadline

    def advance(self) -> None:
        """Count one unit of work, or raise `Stopped` if it is no longer wanted."""
        if self.stopped:
            raise Stopped
        self.done += 1

    def reported(self) -> int:
        """In the caller: the work done, here or by a copy."""
        if self.done == 0 and self.file is not None:
            with contextlib.suppress(OSError, ValueError):
                return int(self.file.read_text())
        return self.done

    def _look(self) -> bool:
        if self.file is not None and self.done:
            with contextlib.suppress(OSError):
                self.file.write_text(str(self.done))
        if distributed := sys.modules.get("distributed"):
            with contextlib.suppress(ValueError):  # This is no Dask worker.
                distributed.get_worker()
                return bool(distributed.Event(self.token, distributed.get_client()).is_set())
        return self.file is not None and self.file.with_name("stop").exists()


def kill_processes(token: str) -> None:
    """End this process's descendants that have `token` in their command line."""
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if any(token in word for word in child.cmdline()):
                child.kill()
