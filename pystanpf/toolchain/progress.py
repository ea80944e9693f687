"""How far a build has come, which must be guessed, since a compiler does not say."""

import contextlib
import math
import time
from typing import NamedTuple

from pystanpf import display


class Task(NamedTuple):
    """Something to build, and about how long that takes on two cores."""

    what: str
    seconds: float

    def status(self, elapsed: float) -> display.Status:
        """The share rises in steps of 5%, and slows as it nears the end."""
        share = min(math.floor(20 * math.tanh(1.2 * elapsed / self.seconds)), 19) / 20
        return f"Building {self.what}: {share:.0%}", share


def progress_bar(task: Task, shown: bool) -> contextlib.AbstractContextManager[None]:
    began = time.monotonic()
    return display.showing(lambda: task.status(time.monotonic() - began), shown)
