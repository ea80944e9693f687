"""Progress on stderr, for builds and fits alike.

A terminal or a notebook gets one bar that is redrawn. A log file gets a new line every few seconds.
Either way a thread draws it, so it goes on while the caller computes.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

REDRAW, LOG_EVERY = 0.25, 4.0  # Seconds.

Status = tuple[str, float]  # What is running, and the share of it that is done.


def note(message: str) -> None:
    """Print a line that stays, above any bar."""
    tqdm.write(f"pystanpf: {message}", file=sys.stderr)


@contextlib.contextmanager
def showing(status: Callable[[], Status | None], shown: bool) -> Iterator[None]:
    """Keep asking for the status, and show it whenever there is a new one."""
    if not shown:
        yield
        return
    redraws, over = sys.stderr.isatty() or "ipykernel" in sys.modules, threading.Event()

    def statuses(every: float) -> Iterator[Status]:
        last = None
        while not over.wait(every):
            if (now := status()) and now != last:
                yield (last := now)

    def draw() -> None:
        layout = "{desc} |{bar:10}|"
        with tqdm(total=1, bar_format=layout, leave=False, dynamic_ncols=True) as bar:
            for text, bar.n in statuses(REDRAW):
                bar.set_description_str(text)

    def log() -> None:
        for text, _ in statuses(LOG_EVERY):
            note(text)

    thread = threading.Thread(target=draw if redraws else log, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
