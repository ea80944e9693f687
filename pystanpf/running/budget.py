"""When work must stop: at `max_seconds`, or at the first Ctrl-C or SIGTERM."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from pystanpf.program.arguments import between
from pystanpf.running.monitor import Stopped

GRACE = 1.0  # Seconds that a stage which turns finished work into a result gets, however late.
MARGIN = 0.9  # Of a stage's share of the time, since the later ones' needs are only estimates.
_SIGNALS: dict[signal.Signals, tuple[str, Any]] = {
    signal.SIGINT: ("Ctrl-C", signal.default_int_handler),
    signal.SIGTERM: ("SIGTERM", signal.SIG_DFL),
}


class OutOfTime(TimeoutError, RuntimeError):
    """`max_seconds` passed before there was a result."""


class Budget:
    def __init__(self, max_seconds: float | None = None) -> None:
        if max_seconds is not None:
            between("max_seconds", max_seconds, math.inf)
        self.max_seconds = max_seconds
        self.deadline = time.time() + (max_seconds or math.inf)
        self.limit = self.deadline  # Of the current stage.
        self.interrupted = ""  # The signal's name.
        self.cut = False  # Whether a stage has been stopped. What is optional is then left out.

    @property
    def spent(self) -> bool:
        return time.time() >= self.limit

    @property
    def left(self) -> float:
        """Seconds until the deadline."""
        return self.deadline - time.time()

    @property
    def reason(self) -> str:
        return self.interrupted or f"max_seconds={self.max_seconds:g}"

    def allot(self, now: float = 1.0, later: float = 0.0) -> None:
        """Share the time left between what comes now and what comes later, by their needs."""
        share = MARGIN * now / (now + later) if later else 1.0
        self.limit = time.time() + max(share * self.left, GRACE)

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Make the first signal end the current stage, and a second the whole call."""
        main = threading.current_thread() is threading.main_thread()
        ours = [s for s, (_, usual) in _SIGNALS.items() if main and signal.getsignal(s) is usual]

        def handle(number: int, _: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = _SIGNALS[signal.Signals(number)][0]
            self.limit, self.cut = -math.inf, True

        for number in ours:
            signal.signal(number, handle)
        try:
            yield
        finally:
            for number in ours:
                signal.signal(number, _SIGNALS[number][1])


def if_time_allows() -> contextlib.AbstractContextManager[None]:
    """The work inside improves or checks a result that exists, and is dropped if it is stopped."""
    return contextlib.suppress(Stopped)
