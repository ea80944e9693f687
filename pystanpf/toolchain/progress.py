"""The progress display of a build."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from tqdm.auto import tqdm


class Task(NamedTuple):
    """Something to build, and about how long that takes on two cores."""

    what: str
    seconds: float

    def percent(self, elapsed: float) -> int:
        """Estimate how much is done, since a compiler does not say. It slows as it nears 100."""
        return min(int(100 * math.tanh(1.2 * elapsed / self.seconds)), 99)


@contextlib.contextmanager
def progress_bar(task: Task, shown: bool) -> Iterator[None]:
    """Show a bar on stderr. It moves twice a second, but in a log file only by tenths."""
    if not shown:
        yield
        return
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    started, done = time.monotonic(), threading.Event()
    layout = "{desc} |{bar:20}| {elapsed}"
    with tqdm(desc=f"Building {task.what}", total=100, bar_format=layout) as bar:

        def tick() -> None:
            while not done.wait(0.5):
                percent = task.percent(time.monotonic() - started)
                if live or percent >= bar.n + 10:
                    bar.n = percent
                    bar.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
        bar.n = 100
