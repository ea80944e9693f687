"""The finished work of a call, from which the same call resumes.

A seed fixes every task and its result, and all else is quick to compute. So a checkpoint holds only
the tasks' results, under a digest of the tasks. A resumed call starts from the top, finds its
results here up to where it was stopped, and goes on to the draws of an unbroken run.

A folder holds `checkpoint.json`, which identifies the call; a file in `steps/` for each batch of
tasks; and `population.json`, the latest draws. If a later version sets other tasks, it starts from
those draws.
"""

from __future__ import annotations

import base64
import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.program.files import read_json, write_json

FORMAT = 1
METHOD = 2  # Raise it when a seed no longer sets the same tasks.
SAVE_EVERY = 1.0  # Seconds, within a batch.


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.tobytes()).decode()
        return {"dtype": value.dtype.str, "shape": value.shape, "base64": data}
    if isinstance(value, np.generic):
        return value.item()
    if dataclasses.is_dataclass(value):
        return vars(value)
    if callable(value):
        return value.__qualname__
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"a checkpoint cannot hold {value!r}")


def _decode(entries: dict[str, Any]) -> Any:
    if "base64" not in entries:
        return entries
    flat = np.frombuffer(base64.b64decode(entries["base64"]), entries["dtype"])
    return flat.reshape(entries["shape"]).copy()


def key_of(*parts: Any) -> str:
    """Identify numbers, strings, arrays, dataclasses and functions, and containers of them."""
    return hashlib.sha256(json.dumps(parts, default=_encode).encode()).hexdigest()[:32]


class Checkpoint:
    """With no folder, the work is kept in memory."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        self._steps: dict[str, dict[int, Any]] = {}
        self._manifest: dict[str, Any] = {}
        self._saved = 0.0
        if self.folder and (file := self.folder / "checkpoint.json").exists():
            self._manifest = read_json(file)
            if (found := self._manifest.get("pystanpf_checkpoint_format")) != FORMAT:
                raise ValueError(
                    f"{file} has format {found}, and this version of pystanpf reads {FORMAT}. "
                    "Upgrade pystanpf, or choose another folder."
                )

    def __repr__(self) -> str:
        return f"<pystanpf checkpoint in {self.folder or 'memory'}>"

    @property
    def seed(self) -> int | None:
        return self._manifest["inputs"]["seed"] if self._manifest else None

    def begin(self, inputs: Mapping[str, Any]) -> None:
        """Tie the checkpoint to a call, or raise if it belongs to another."""
        stored = self._manifest.get("inputs", inputs)
        if changed := [name for name, value in inputs.items() if stored.get(name) != value]:
            raise ValueError(
                f"The checkpoint in {self.folder or 'memory'} is from a call that differs in its "
                f"{' and '.join(changed)}. Repeat that call to resume it, or choose another folder."
            )
        if self._manifest:
            return
        self._manifest = {"pystanpf_checkpoint_format": FORMAT, "method": METHOD, "inputs": inputs}
        if self.folder:
            (self.folder / "steps").mkdir(parents=True, exist_ok=True)
            write_json(self.folder / "checkpoint.json", self._manifest)

    def results(self, key: str) -> dict[int, Any]:
        """Return what is known of a batch, by task. `save` keeps what the caller adds to it."""
        if self.folder is None:
            return self._steps.setdefault(key, {})
        file = self.folder / "steps" / f"{key}.json"
        stored = read_json(file, object_hook=_decode) if file.exists() else {}
        return {int(task): result for task, result in stored.items()}

    def save(self, key: str, results: Mapping[int, Any], *, last: bool) -> None:
        began = time.monotonic()
        if self.folder and (last or began > self._saved + SAVE_EVERY):
            write_json(self.folder / "steps" / f"{key}.json", results, default=_encode)
            self._saved = began + 10 * (time.monotonic() - began)  # A large batch waits longer.

    def keep_draws(self, points: Array) -> None:
        """Record unconstrained points that resemble the posterior."""
        if self.folder and self._manifest["method"] == METHOD:
            write_json(self.folder / "population.json", {"points": points}, default=_encode)

    def inherited(self) -> Array | None:
        """Return the draws of a version whose tasks this one does not repeat."""
        if not self.folder or self._manifest["method"] == METHOD:
            return None
        file = self.folder / "population.json"
        return read_json(file, object_hook=_decode)["points"] if file.exists() else None
