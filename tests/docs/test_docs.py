"""The docs' code runs, their links resolve, and their list of functions is the compiler's."""

import os
import re
from collections import defaultdict
from pathlib import Path

import pytest

import pystanpf
from pystanpf.compiler import library

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MARKER = "<!-- The rest of this page is generated from the compiler's table"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order. A Stan file that they build is the page's first Stan block."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    code = blocks(page, "python")
    for name in re.findall(r'compile_model\("(\w+\.stan)"', "".join(code)):
        Path(name).write_text(blocks(page, "stan")[0])
    names = {}
    for block in code:
        exec(block, names)
    assert all(m.kernel == "compiled" for m in names.values() if isinstance(m, pystanpf.Model))


def test_the_readme_shows_the_examples_model():
    assert blocks(ROOT / "README.md", "stan") == [(ROOT / "examples/volatility.stan").read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in pystanpf.__all__ if f"`{name}" not in text] == []


def supported_functions():
    groups = defaultdict(list)
    for name, builtin in sorted(library.FUNCTIONS.items(), key=lambda item: item[0].lower()):
        if not name.endswith("__"):
            groups[builtin.group].append(f"`{name}`")
    groups["Operators"].insert(0, "All of them, and by name")
    rows = [f"| {group} | {' '.join(names)} |" for group, names in sorted(groups.items())]
    footer = "Any other draw is refused on both kernels, since it could not use the fixed noise."
    return "\n".join(["", "| Kind | Functions |", "|---|---|", *rows, "", footer, ""])


def test_the_list_of_supported_functions_is_current():
    page = ROOT / "docs/writing.md"
    text = page.read_text()
    expected = text[: text.index("\n", text.index(MARKER)) + 1] + supported_functions()
    if os.environ.get("UPDATE_DOCS"):
        page.write_text(expected)
    assert page.read_text() == expected
