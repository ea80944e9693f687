"""The package can be read from the bottom up."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

import pystanpf

ROOT = Path(pystanpf.__file__).parent


def name_of(file):
    return ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imports(file, modules):
    """Wherever they stand: in a function or under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            written = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(written, name_of(file.with_name("__init__.py")))
            names = (f"{base}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else base for name in names)


@pytest.fixture(scope="module")
def graph():
    files = list(ROOT.rglob("*.py"))
    modules = set(map(name_of, files))
    return {name_of(file): set(imports(file, modules)) & modules for file in files}


def test_no_import_is_in_a_circle(graph):
    graphlib.TopologicalSorter(graph).prepare()


def test_each_part_imports_only_those_above_it_in_the_architecture(graph):
    page = (ROOT.parent / "docs/architecture.md").read_text()
    table = page[page.index("## The Python") :].split("\n\n")[1]
    layers = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", table, re.MULTILINE)
    graph = {name: used for name, used in graph.items() if not name.endswith("__main__")}
    parts = {name: name.split(".")[1] for name in graph if name != "pystanpf"}
    assert set(parts.values()) == set(layers)
    level = {name: layers.index(part) for name, part in parts.items()} | {"pystanpf": len(layers)}
    assert [(a, b) for a, used in graph.items() for b in used if level[b] > level[a]] == []
