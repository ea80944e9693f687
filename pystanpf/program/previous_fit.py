"""ArviZ's container as the ``previous_fit`` of ``generate_quantities``.

Files are the only way in. cmdstanpy takes its own fits or a list of Stan CSV files "from any Stan
interface", and CmdStan's ``fitted_params`` refuses a plain CSV file. So the draws are written in
the format that the CmdStan User's Guide specifies, as cmdstanr's ``draws_to_csv`` does.
"""

import atexit
import json
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pystanpf.program.names import draws_of
from pystanpf.program.settings import Settings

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
    if not is_container(fit):
        return getattr(fit, "__dict__", {}).get("filter_settings")
    holders = [fit, *([fit["posterior"]] if "posterior" in fit else [])]
    recorded = next(filter(None, (holder.attrs.get("settings") for holder in holders)), None)
    return Settings(**json.loads(recorded)) if recorded else None


def write_chains(fit: Any, names: Sequence[str], model_name: str, release: str) -> list[str]:
    """Write each chain's draws of the flat parameters ``names``, and return the files' paths.

    The layout is that of ``fixed_param`` under Stan ``release``, which has no sampler's columns.
    The files last until Python exits, since cmdstanpy reads them on demand.
    """
    draws = draws_of(fit, names, "previous_fit")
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
        # What `save_cmdstan_config` writes. cmdstanpy 2 reads it in place of the comments.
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
