"""What a build raises."""

import contextlib
import re
from collections.abc import Iterator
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


@contextlib.contextmanager
def naming_old_runtime() -> Iterator[None]:
    """Explain a library that fails to load because its compiler is newer than Python's."""
    try:
        yield
    except OSError as error:
        if not re.search(r"(GLIBCXX|CXXABI)_\d", str(error)):
            raise
        raise BuildError(
            "The model needs a newer C++ library than the one that this Python has loaded. Start "
            "Python with the folder of the compiler's libstdc++.so.6 in LD_LIBRARY_PATH, or name "
            f"an older compiler in CXX.\n  {error}"
        ) from None
