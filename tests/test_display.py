"""Progress moves while the caller itself reports nothing, in a notebook and in a log file."""

import contextlib
import io
import re
import sys

from pystanpf import display
from pystanpf.toolchain.progress import Task
from tests.support import wait_until


def shown(monkeypatch, statuses):
    """Reading from capsys empties it, which can lose what another thread writes at that moment."""
    monkeypatch.setattr(display, "REDRAW", 0.001)
    monkeypatch.setattr(display, "LOG_EVERY", 0.001)
    with (
        contextlib.redirect_stderr(io.StringIO()) as text,
        display.showing(lambda: statuses.pop(0) if statuses else None, True),
    ):
        wait_until(lambda: not statuses)
    return text.getvalue()


def test_a_log_file_gets_a_whole_line_for_each_change(monkeypatch):
    text = shown(monkeypatch, [("a", 0), ("a", 0), None, ("b", 0.5)])
    assert text == "pystanpf: a\npystanpf: b\n"


def test_a_notebook_gets_one_bar_that_fills(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    text = shown(monkeypatch, [("a", 0.2), ("b", 0.7)])
    bars = re.findall(r"\r(\w) \|(.{10})\|", text)
    assert [(title, len(bar.strip())) for title, bar in bars] == [("a", 2), ("b", 7)]
    assert "\n" not in text


def test_a_build_moves_without_news_from_the_compiler():
    shares = [Task("model", 20).status(seconds)[1] for seconds in (0, 1, 10, 20, 1e4)]
    assert shares == sorted(set(shares)) and (shares[0], shares[-1]) == (0, 0.95)
