"""The stages of a long call: which is running, and where the time went."""

from __future__ import annotations

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from pystanpf import display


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

    def status(self) -> display.Status:
        title = f"{self.name} ({self.detail})" if self.detail else self.name
        taken = time.perf_counter() - self.began
        if self.done == 0:
            return f"{title}: {duration(taken)} so far", 0
        share = self.done / max(self.expected, self.done)
        return f"{title}: {share:.0%}, about {duration(taken * (1 - share) / share)} left", share


class Progress:
    def __init__(self, shown: bool) -> None:
        self.seconds: dict[str, float] = defaultdict(float)  # By account,
        self.gradients: Counter[str] = Counter()  # as are these.
        self.current: Stage | None = None
        self.warnings: list[str] = []
        self._by_stage: dict[str, float] = defaultdict(float)
        self._shown = shown

    def showing(self) -> contextlib.AbstractContextManager[None]:
        return display.showing(lambda: now.status() if (now := self.current) else None, self._shown)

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
        if self._shown:
            display.note(message)

    def warn(self, messages: list[str]) -> None:
        """Show warnings at once, and keep them for the caller to raise at the end."""
        self.warnings += messages
        for message in messages:
            self.note(f"Warning: {message}")

    def where_time_went(self) -> str:
        return ", ".join(f"{name} {duration(s)}" for name, s in self._by_stage.items())
