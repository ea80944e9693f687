"""What a build raises."""

import re
from pathlib import Path

_CAUSE = re.compile(
    r"\berror:|undefined reference|Undefined symbols|cannot find|No space left|CMake Error|Killed"
)


class StanError(ValueError):
    """The Stan program is not valid."""


class BuildError(RuntimeError):
    """A tool is missing, or the C++ build failed."""


def build_failure(what: str, output: str, log: Path) -> BuildError:
    """Save a failed build's ``output`` in ``log``, and return an error with its first causes."""
    log.write_text(output, encoding="utf-8")
    lines = [line.strip() for line in output.splitlines() if line.strip()]
    causes = list(dict.fromkeys(filter(_CAUSE.search, lines)))[:3] or lines[-3:]
    shown = "".join(f"  {line[:300]}{'...' * (len(line) > 300)}\n" for line in causes)
    return BuildError(f"The C++ build of {what} failed:\n{shown}The full output is in {log}")
