"""The pages that are made from the code. `make docs` writes them, and a test checks them."""

import inspect
import re
import textwrap
from collections import defaultdict
from pathlib import Path

import pystanpf
from pystanpf.compiler import library

DOCS = Path(__file__).parents[2] / "docs"
# A docstring's sections, and the heading of each as a table.
TABLES = {
    "Args": ("Argument", "Meaning"),
    "Attributes": ("Attribute", "Meaning"),
    "Raises": ("Raises", "When"),
    "Warns": ("Warns", "When"),
}
API = """# The Python interface

<!-- Made by `make docs` from the docstrings. Edit those, and not this page. -->

These are the public names of `pystanpf`. Everything else in the package may change.
The other public interfaces are [the Stan functions](language.md),
[the vector `pf`](filters.md#the-settings) and
[the command line](installing.md#the-command-line)."""
FUNCTIONS = """# Stan functions on the compiled kernel

<!-- Made by `make docs` from the compiler's table. Edit that, and not this page. -->

A model whose functions call only these runs on the
[compiled kernel](language.md#the-two-kernels).
Any other function runs on the autodiff kernel. Any other `_rng` function is refused, because it
could not use the filter's fixed random numbers."""


def table(heading, rows):
    cells = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, ("---", "---"), *cells])


def sections(thing):
    """Yield each paragraph of a docstring in Google's style, with its title if it has one."""
    text = inspect.getdoc(thing).replace("``", "`")
    for paragraph in re.split(r"\n\n(?=\S)", text):
        titled = re.fullmatch(r"(\w+):\n(.*)", paragraph, re.DOTALL)
        yield (titled[1], textwrap.dedent(titled[2])) if titled else ("", paragraph)


def entries(body):
    pairs = (" ".join(entry.split()).split(": ", 1) for entry in re.split(r"\n(?=\S)", body))
    return [(f"`{name}`", meaning) for name, meaning in pairs]


def prose(thing):
    for title, body in sections(thing):
        if title in TABLES:
            yield table(TABLES[title], entries(body))
        else:
            yield f"**{title}:** {body}" if title else body


def parameters(thing):
    return [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def call(name, thing):
    """Annotations are left out, since each version of Python prints them in its own way."""
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters(thing)])
    text = f"{name}{plain}".replace("'", '"')
    return f"```text\n{textwrap.fill(text, 96, subsequent_indent='    ')}\n```"


def members(kind):
    """Yield the public methods and properties that are ours, and not a library's."""
    for name, member in inspect.getmembers(kind):
        function = member.fget if isinstance(member, property) else member
        ours = str(getattr(function, "__module__", "")).startswith("pystanpf")
        if name[0] != "_" and ours and inspect.isroutine(function) and function.__doc__:
            yield name, member


def described(name):
    thing = getattr(pystanpf, name)
    yield f"## `{name}`"
    # Of the classes, users construct only those whose arguments are all keywords.
    if inspect.isfunction(thing) or (
        not issubclass(thing, Warning) and all(p.kind is p.KEYWORD_ONLY for p in parameters(thing))
    ):
        yield call(name, thing)
    yield from prose(thing)
    for part, member in members(thing) if inspect.isclass(thing) else ():
        yield f"### `{name}.{part}`"
        if not isinstance(member, property):
            yield call(part, member)
        yield from prose(member)


def api():
    names = sorted(pystanpf.__all__, key=str.lower)
    index = [
        (f"[`{name}`](#{name.lower()})", " ".join(next(prose(getattr(pystanpf, name))).split()))
        for name in names
    ]
    return [API, table(("Name", "Purpose"), index), *(p for n in names for p in described(n))]


def functions():
    groups = defaultdict(list, Operators=["All of them, and by name"])
    for name, builtin in sorted(library.FUNCTIONS.items(), key=lambda item: item[0].lower()):
        if not name.endswith("__"):
            groups[builtin.group].append(f"`{name}`")
    rows = [(group, " ".join(names)) for group, names in sorted(groups.items())]
    return [FUNCTIONS, table(("Kind", "Functions"), rows)]


def pages():
    made = {"api.md": api(), "functions.md": functions()}
    return {DOCS / name: "\n\n".join(paragraphs) + "\n" for name, paragraphs in made.items()}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
