"""The docs' code runs, their links resolve, and the generated pages are current."""

import inspect
import re
from pathlib import Path

import pytest

import pystanpf
from tests.docs import generate

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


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


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text()
    assert [p.name for p in (ROOT / "docs").glob("*.md") if f"(docs/{p.name})" not in text] == []


def test_the_generated_pages_are_current():
    stale = [page.name for page, text in generate.pages().items() if page.read_text() != text]
    assert stale == [], "Run `make docs`."


@pytest.mark.parametrize(
    "name", [name for name in pystanpf.__all__ if inspect.isfunction(getattr(pystanpf, name))]
)
def test_a_docstring_describes_every_argument(name):
    function = getattr(pystanpf, name)
    listed = dict(generate.sections(function)).get("Args")
    described = {entry.strip("`*") for entry, _ in generate.entries(listed)} if listed else set()
    assert described == set(inspect.signature(function).parameters)
