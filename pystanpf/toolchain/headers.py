"""Our C++ sources: where they are, and which of them a piece of C++ needs."""

import os
import re
from collections.abc import Collection
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel keeps stan/ and CMakeLists.txt inside the package, and a checkout beside it.
ROOT = _PACKAGE if (_PACKAGE / "CMakeLists.txt").exists() else _PACKAGE.parent

_INCLUDE = re.compile(r'^[ \t]*#[ \t]*include[ \t]*["<]([^">\n]+)[">].*$', re.MULTILINE)


def get_include() -> str:
    """Return the folder that holds ``particle_loglik.hpp`` and the Stan includes."""
    return str(ROOT / "stan")


def _resolve(name: str, includer: str) -> str | None:
    """Return the path, relative to stan/, of the header ``name``, if it is one of ours."""
    for candidate in (os.path.join(os.path.dirname(includer), name), name):
        if Path(get_include(), candidate).is_file():
            return Path(os.path.normpath(candidate)).as_posix()
    return None


def _read(path: str) -> str:
    return Path(get_include(), path).read_text(encoding="utf-8")


def included_headers(code: str, *, skip: Collection[str] = ()) -> dict[str, str]:
    """Return the text of each of our headers that ``code`` reaches, by path relative to stan/.

    Conditions are not evaluated: ``skip`` names the headers that they will leave out.
    """
    found: dict[str, str] = {}

    def visit(text: str, includer: str) -> None:
        for name in _INCLUDE.findall(text):
            path = _resolve(name, includer)
            if path is not None and path not in found and path not in skip:
                found[path] = _read(path)
                visit(found[path], path)

    visit(code, "")
    return found


def inline_headers(code: str) -> str:
    """Return ``code`` with each of our headers written out where it is first included."""
    seen: set[str] = set()

    def expand(text: str, includer: str) -> str:
        def replace(match: re.Match[str]) -> str:
            path = _resolve(match[1], includer)
            if path is None:
                return match[0]
            if path in seen:
                return ""
            seen.add(path)
            body = re.sub(r"^#pragma once\n", "", _read(path), flags=re.MULTILINE)
            return f"// ---- {path} ----\n{expand(body, path)}"

        return _INCLUDE.sub(replace, text)

    return expand(code, "")
