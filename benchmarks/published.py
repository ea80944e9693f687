"""Published models with their real data, read from the folder that MODELS names.

Each has `model.stan`, `data.json`, and `at.json`, the point that its likelihood is quoted at.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FOLDER = Path(os.environ.get("MODELS", Path(__file__).resolve().parents[2] / "shared/models"))
LOGLIK = {
    "flu": -73.97,
    "consett": -104.27,
    "vans": -501.86,
    "blowflies": -1467.8,
    "dacca": -3748.6,
    "london": -3804.9,
}


class Published(NamedTuple):
    file: Path
    data: dict[str, Any]
    at: dict[str, Any]


def load(name: str) -> Published:
    data, at = (json.loads((FOLDER / name / f).read_text()) for f in ("data.json", "at.json"))
    return Published(FOLDER / name / "model.stan", data, at)


def arguments(name: str) -> list[Any]:
    """What the program passes to `particle_loglik` after `pf`, at its point."""
    file, data, at = load(name)
    values = data | at
    if name == "dacca":  # Its model block computes these two.
        seasons, trend = np.array(data["seas"]), np.array(data["trend"])
        values["beta"] = np.exp(seasons @ at["logbeta"] + at["beta_trend"] * trend)
        values["omega"] = np.exp(seasons @ at["logomega"])
    call = file.read_text().split("target += particle_loglik(")[1].split(")")[0]
    return [np.asarray(values[word.strip()], float) for word in call.split(",")[2:]]
