"""ArviZ's container as the ``previous_fit`` of ``generate_quantities``, which reads Stan CSV."""

import atexit
import json
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.settings import Settings

_INDEX = re.compile(r"\.(\d+)")
_TIMES = """#
#  Elapsed Time: 0 seconds (Warm-up)
#                0 seconds (Sampling)
#                0 seconds (Total)
#"""


def is_container(fit: object) -> bool:
    """Whether ``fit`` is an `InferenceData` or a `DataTree`. This imports neither."""
    return any(kind.__name__ in ("InferenceData", "DataTree") for kind in type(fit).__mro__)


def settings_of(fit: Any) -> Settings | None:
    """Return the filter's settings, if ``fit`` records them."""
    recorded = fit.attrs.get("settings") or _posterior(fit).attrs.get("settings")
    return Settings(**json.loads(recorded)) if recorded else None


def write_chains(fit: Any, names: Sequence[str], model_name: str, release: str) -> list[str]:
    """Write each chain's draws of the flat parameters ``names``, and return the files' paths.

    The files pose as a run of ``fixed_param`` under Stan ``release``, which needs no sampler's
    columns. They last until Python exits, since cmdstanpy reads them on demand.
    """
    draws = _draws(_posterior(fit), names)
    folder = Path(tempfile.mkdtemp(prefix="pystanpf-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    parts = list(zip(("major", "minor", "patch"), release.split("."), strict=True))
    # cmdstanpy 1 refuses a run with no warm-up.
    sample = {"num_samples": draws.shape[1], "num_warmup": 1, "save_warmup": 0, "thin": 1}
    paths = []
    for chain, rows in enumerate(draws, start=1):
        comments = {
            **{f"stan_version_{part}": number for part, number in parts},
            "model": model_name,
            "method": "sample",
            **sample,
            "algorithm": "fixed_param",
            "id": chain,
        }
        lines = [f"# {key} = {value}" for key, value in comments.items()]
        lines.append(",".join(["lp__", "accept_stat__", *names]))
        lines += [",".join(["0", "0", *map(repr, row)]) for row in rows.tolist()]
        paths.append(folder / f"fit_{chain}.csv")
        paths[-1].write_text("\n".join([*lines, _TIMES, ""]), encoding="utf-8")
        # cmdstanpy 2 reads this in place of the comments.
        config = {
            **{f"stan_{part}_version": number for part, number in parts},
            "model_name": model_name,
            "method": {
                "value": "sample",
                "sample": {**sample, "algorithm": {"value": "fixed_param", "fixed_param": {}}},
            },
            "id": chain,
            "output": {"file": str(paths[-1])},
        }
        (folder / f"fit_{chain}_config.json").write_text(json.dumps(config), encoding="utf-8")
    return list(map(str, paths))


def _posterior(fit: Any) -> Any:
    if "posterior" not in fit:
        raise ValueError("previous_fit has no posterior group.")
    return fit["posterior"]


def _draws(posterior: Any, names: Sequence[str]) -> NDArray[np.float64]:
    """Return an array over chain, draw and ``names``."""
    if not {"chain", "draw"} <= set(posterior.sizes):
        raise ValueError(
            "previous_fit needs the axes chain and draw; select with lists, as in draw=[0]."
        )
    # The parts of tuples and complex numbers are variables of their own: a.2:1 is "a.1"[1].
    variables = [_INDEX.sub("", name).replace(":", ".") for name in names]
    indices = [tuple(int(i) - 1 for i in _INDEX.findall(name)) for name in names]
    arrays = {}
    for variable, last in dict(zip(variables, indices, strict=True)).items():
        if variable not in posterior:
            raise ValueError(f"previous_fit has no draws of the parameter {variable}.")
        arrays[variable] = posterior[variable].transpose("chain", "draw", ...).to_numpy()
        found, wanted = arrays[variable].shape[2:], tuple(i + 1 for i in last)
        if found != wanted:
            raise ValueError(
                f"The parameter {variable} has shape {found} in previous_fit, "
                f"but {wanted} with these data."
            )
    draws = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(names)))
    for column, (variable, index) in enumerate(zip(variables, indices, strict=True)):
        draws[..., column] = arrays[variable][(..., *index)]
    return draws
