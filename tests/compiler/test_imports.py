"""The compiler and the toolchain can be read from the bottom up."""

import ast
import graphlib
import importlib.util
from pathlib import Path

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


def test_no_import_is_in_a_circle():
    files = [file for part in ("compiler", "toolchain") for file in (ROOT / part).rglob("*.py")]
    modules = set(map(name_of, files))
    graph = {name_of(file): set(imports(file, modules)) for file in files}
    graphlib.TopologicalSorter(graph).prepare()
