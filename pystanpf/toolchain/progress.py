"""The progress display of a build."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm.auto import tqdm


@contextlib.contextmanager
def progress_bar(what: str, shown: bool, total: int | None = None) -> Iterator[tqdm]:
    """Show a bar on stderr. Its clock runs in a terminal or a notebook, but spares a log file."""
    done = threading.Event()
    with tqdm(
        desc=f"Building {what}",
        total=total,
        bar_format="{desc}: {n}/{total_fmt} |{bar:20}| {elapsed}",
        disable=not shown,
    ) as bar:

        def tick() -> None:
            while not done.wait(1):
                bar.refresh()

        if shown and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            threading.Thread(target=tick, daemon=True).start()
        try:
            yield bar
        finally:
            done.set()
