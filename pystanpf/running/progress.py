"""The display on stderr, and the account of where the time went.

A terminal or a notebook gets one line that is redrawn. A log file gets a new line every few
seconds. Either way a thread draws it, so it goes on while the caller computes.
"""

from __future__ import annotations

import contextlib
import shutil
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

REDRAW, LOG_EVERY = 0.25, 4.0  # Seconds.


class PosteriorWarning(UserWarning):
    """The draws may not represent the posterior."""


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


@dataclass
class Stage:
    name: str
    account: str
    expected: float  # Units of work. It is only a guess for a stage that ends when it is satisfied.
    detail: str = ""
    done: float = 0
    began: float = field(default_factory=time.perf_counter)

    def __str__(self) -> str:
        title = f"{self.name} ({self.detail})" if self.detail else self.name
        taken = time.perf_counter() - self.began
        if self.done == 0:
            return f"{title}: {duration(taken)} so far"
        share = self.done / max(self.expected, self.done)
        return f"{title}: {share:.0%}, about {duration(taken * (1 - share) / share)} left"


class Progress:
    def __init__(self, shown: bool) -> None:
        self.seconds: dict[str, float] = defaultdict(float)  # By account,
        self.gradients: Counter[str] = Counter()  # as are these.
        self.current: Stage | None = None
        self.warnings: list[str] = []
        self._by_stage: dict[str, float] = defaultdict(float)
        self._shown, self._width = shown, 0
        self._redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._lock, self._closed = threading.Lock(), threading.Event()

    def __enter__(self) -> Progress:
        if self._shown:
            threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._write("", keep=False)

    @contextlib.contextmanager
    def stage(self, name: str, account: str, expected: float, detail: str = "") -> Iterator[Stage]:
        """Show a stage while it runs. One inside another has its time charged to itself alone."""
        outer, self.current = self.current, Stage(name, account, expected, detail)
        stage = self.current
        try:
            yield stage
        finally:
            self.current, taken = outer, time.perf_counter() - stage.began
            for charged, seconds in (stage, taken), (outer, -taken):
                if charged is not None:
                    self.seconds[charged.account] += seconds
                    self._by_stage[charged.name] += seconds

    def note(self, message: str) -> None:
        """Print a line that stays."""
        self._write(message, keep=True)

    def warn(self, messages: list[str]) -> None:
        """Show warnings at once, and keep them for the caller to raise at the end."""
        self.warnings += messages
        for message in messages:
            self.note(f"Warning: {message}")

    def where_time_went(self) -> str:
        return ", ".join(f"{name} {duration(s)}" for name, s in self._by_stage.items())

    def _tick(self) -> None:
        while not self._closed.wait(REDRAW if self._redraws else LOG_EVERY):
            if stage := self.current:
                self._write(str(stage), keep=not self._redraws)

    def _write(self, message: str, *, keep: bool) -> None:
        with self._lock:
            if not self._shown or (message and self._closed.is_set()):
                return
            wipe = f"\r{' ' * self._width}\r" if self._width else ""
            if keep:
                message, self._width = f"pystanpf: {message}\n", 0
            else:  # A line that wraps cannot be redrawn.
                columns = shutil.get_terminal_size().columns if sys.stderr.isatty() else 1000
                message = message if len(message) < columns else f"…{message[2 - columns :]}"
                self._width = len(message)
            print(wipe + message, end="", file=sys.stderr, flush=True)
