"""JSON files that appear whole or not at all."""

import json
from pathlib import Path
from typing import Any


def write_json(file: Path, content: Any, **options: Any) -> None:
    """A write that was killed leaves a hidden file, which the next write of `file` replaces."""
    partial = file.with_name(f".{file.name}.partial")
    partial.write_text(json.dumps(content, **options), encoding="utf-8")
    partial.replace(file)


def read_json(file: Path, kind: type = dict, **options: Any) -> Any:
    try:
        return kind(**json.loads(file.read_text(encoding="utf-8"), **options))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{file} is damaged ({error}). Delete it, and run again.") from None
