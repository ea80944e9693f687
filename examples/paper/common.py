"""What the experiments share: the paper's filters and samplers, timing, and the command line."""

import argparse
import logging
import pickle
import resource
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pystanpf
from pystanpf import Settings

HERE = Path(__file__).parent
MAX_TREEDEPTH = 7

Results = dict[str, Any]
Report = dict[str, pd.DataFrame | Figure]


def filters(particles: int, seed: int, proposal: str = "bootstrap") -> dict[str, Settings]:
    """The paper's five filters, under its names for them, and moment resampling."""
    crn = replace(Settings.paper(particles, seed), proposal=proposal)
    return {
        "CRN": crn,
        "SR": replace(crn, resampling="soft"),
        "GS": replace(crn, resampling="gumbel"),
        "OT": replace(crn, resampling="transport"),
        "FI": replace(crn, gradient="score", discount=1),
        "moments": Settings(
            particles=particles, seed=seed, proposal=proposal, resampling="moments"
        ),
    }


def hmc(lengths: range) -> dict[str, dict[str, Any]]:
    return {f"HMC L={steps}": {"sampler": "hmc", "steps": steps} for steps in lengths}


NUTS = {"sampler": "nuts", "max_treedepth": MAX_TREEDEPTH}


def cpu_seconds() -> float:
    """The CPU time of this process and of Stan's finished ones."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def sample_as_paper(model: pystanpf.Model, data: Results, **options: Any) -> tuple[Any, float]:
    """Sample with a unit metric, a fixed step and no correction. Return the chains' seconds too."""
    plain = {"metric": "unit_e", "adapt_engaged": False, "correct": False, "warmup": 0, "seed": 1}
    with warnings.catch_warnings():
        # Most of these runs are far too short to converge, and the tables are there to show it.
        warnings.simplefilter("ignore", pystanpf.PosteriorWarning)
        fit = pystanpf.sample(
            model, data, parallel_chains=1, show_progress=False, **plain | options
        )
    return fit, fit.attrs["sampling_seconds"]


def short_runs(
    model: pystanpf.Model, data: Results, truth: Mapping[str, float], runs: int, **options: Any
) -> dict[str, float]:
    """Average over independent chains: the squared error of their means, and what each costs."""
    fit, seconds = sample_as_paper(model, data, chains=runs, **options)
    errors = [(fit.posterior[name].mean("draw").values - x) ** 2 for name, x in truth.items()]
    mse = np.mean(errors, axis=0)
    return {
        "mse": mse.mean(),
        "mse_sd": mse.std(ddof=1),
        "gradients": fit.attrs["gradients"] / runs,
        "seconds": seconds / runs,
        "acceptance": float(fit.sample_stats["acceptance_rate"].mean()),
    }


def main(
    script: str,
    compute: Callable[[argparse.Namespace], Results],
    report: Callable[[Results], Report],
    parser: argparse.ArgumentParser,
) -> None:
    """Compute an experiment's results and store them, then print its tables and save them all."""
    parser.add_argument("--quick", action="store_true", help="a small run, to check the script")
    parser.add_argument("--redraw", action="store_true", help="report on the stored results")
    parser.add_argument("--output", type=Path, help="by default, in examples/output")
    args = parser.parse_args()
    folder = args.output or HERE.parent / "output" / ("paper-quick" if args.quick else "paper")
    folder.mkdir(parents=True, exist_ok=True)
    stored = folder / f"{Path(script).stem}.pickle"
    logging.getLogger("cmdstanpy").disabled = True

    if not args.redraw:
        began = cpu_seconds()
        results = compute(args)
        stored.write_bytes(pickle.dumps(results | {"cpu_seconds": cpu_seconds() - began}))
    elif not stored.exists():
        parser.error(f"--redraw needs {stored}. Run without it first.")
    results = pickle.loads(stored.read_bytes())

    for name, item in report(results).items():
        if isinstance(item, Figure):
            item.savefig(folder / f"{name}.png", dpi=90)
        else:
            item.to_csv(folder / f"{name}.csv")
            print(f"\n{name}\n{item.to_string(float_format='{:.3g}'.format)}")
    print(f"\n{stored.stem} took {results['cpu_seconds']:.0f} CPU seconds. See {folder}.")
