"""A run on disk: `run.json` describes its inputs, and each finished replication has a JSON file.

Only the calling process writes, so workers need share no disk with it. A file appears whole or
not at all.
"""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from pystanpf.calibration.replication import Record, Study
from pystanpf.calibration.revisions import earlier_forms
from pystanpf.program.built import digest_of, sources_of
from pystanpf.program.data import digest
from pystanpf.program.files import read_json, write_json

FORMAT = 1  # Raise it when a field, a random stream or the way of ranking changes.


class Store:
    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory).expanduser()
        self._file = self.directory / "run.json"
        self._manifest = read_json(self._file, dict) if self._file.exists() else None
        if self._manifest is None:
            if any(self.directory.glob("replication-*.json")):
                raise ValueError(
                    f"{self.directory} holds replications but no run.json, so their inputs are "
                    "unknown. Choose another directory."
                )
        elif (found := self._manifest.get("pystanpf_calibration_format")) is None:
            raise ValueError(f"{self._file} is not from calibrate. Choose another directory.")
        elif found != FORMAT:
            raise ValueError(
                f"{self._file} has format {found}, and this version of pystanpf reads {FORMAT}. "
                "Use the version that wrote it, or choose another directory."
            )

    @property
    def seed(self) -> int | None:
        return int(self._manifest["inputs"]["seed"]) if self._manifest else None

    def load(self, study: Study, replications: int) -> dict[int, Record]:
        """Return the finished ones among the first `replications`, if their inputs are these."""
        if self._manifest is None:
            return {}
        # The kernels agree to rounding, and a later version may compile what an earlier could not.
        stored = self._manifest["inputs"] | {"kernel": study.problem.model.kernel}
        sources = sources_of(study.problem.model)
        if stored.get("program") in map(digest_of, earlier_forms(sources)):
            stored["program"] = digest_of(sources)
        if changed := [name for name, now in _inputs(study).items() if stored.get(name) != now]:
            raise self.refusal(", ".join(changed))
        files = {i: file for i in range(replications) if (file := self._path(i)).exists()}
        return {i: read_json(file, Record) for i, file in files.items()}

    def begin(self, study: Study) -> None:
        """Prepare to add replications."""
        if self._manifest is None:
            self.directory.mkdir(parents=True, exist_ok=True)
            self._manifest = {
                "pystanpf_calibration_format": FORMAT,
                "pystanpf_version": version("pystanpf"),
                "inputs": _inputs(study),
            }
            write_json(self._file, self._manifest)
        elif (made_by := self._manifest["pystanpf_version"]) != (ours := version("pystanpf")):
            raise self.refusal(f"version of pystanpf ({made_by}, not {ours})")

    def save(self, record: Record) -> None:
        if not (file := self._path(record.replication)).exists():
            write_json(file, dataclasses.asdict(record))

    def refusal(self, changed: str) -> ValueError:
        return ValueError(
            f"{self.directory} holds a run with other inputs: it differs in {changed}. "
            "Pass the same inputs to resume it, or choose another directory."
        )

    def _path(self, replication: int) -> Path:
        return self.directory / f"replication-{replication:05}.json"


def _inputs(study: Study) -> dict[str, Any]:
    """Describe all but the user's functions, which only their results can identify."""
    model = study.problem.model
    inputs = {
        "program": digest_of(sources_of(model)),
        "kernel": model.kernel,
        "data": digest(study.data),
        "observed": study.observed,
        "simulator": "default" if study.simulator is None else "custom",
        "options": study.options,
        "seed": study.seed,
    }
    return dict(json.loads(json.dumps(inputs, default=_plain)))


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):  # Without defaults, so that a new setting changes nothing.
        return {name: entry for name, entry in vars(value).items() if entry is not None}
    if isinstance(value, Mapping):
        return dict(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)
