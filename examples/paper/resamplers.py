"""The linear Gaussian model: 50 iterations of NUTS under each filter, over N and T."""

import argparse
import itertools

import common
import kalman
import numpy as np
import pandas as pd

import pystanpf

STEP_SIZE = 0.05
PARAMETERS = "phi", "sigma_v"


def compute(args: argparse.Namespace) -> common.Results:
    lengths, counts, runs = ((25, 50, 100), (16, 32, 64, 128), 10)
    if args.quick:
        lengths, counts, runs = (25,), (16, 32), 2
    model = pystanpf.compile_model(common.HERE / "resamplers.stan")
    y, sigma_e = kalman.series(max(lengths)), kalman.TRUTH["sigma_e"]
    rows = []
    for steps, particles, run in itertools.product(lengths, counts, range(1, runs + 1)):
        for name, settings in common.filters(particles, run, "optimal").items():
            began = common.cpu_seconds()
            fit = model.sample(
                {"T": steps, "y": y[:steps], "sigma_e": sigma_e, "pf": settings.vector},
                chains=1,
                seed=run,
                inits={p: kalman.PRIOR_MEAN[p] for p in PARAMETERS},
                iter_warmup=0,
                iter_sampling=50,
                adapt_engaged=False,
                metric="unit_e",
                step_size=STEP_SIZE,
                max_treedepth=common.MAX_TREEDEPTH,
                show_progress=False,
            )
            seconds = common.cpu_seconds() - began
            errors = [(fit.stan_variable(p).mean() - kalman.TRUTH[p]) ** 2 for p in PARAMETERS]
            cell = {"T": steps, "N": particles, "filter": name}
            rows.append(cell | {"mse": np.mean(errors), "seconds": seconds})
    exact = {steps: kalman.exact_mse(y[:steps], sigma_e) for steps in lengths}
    return {"runs": pd.DataFrame(rows), "exact": exact}


def report(results: common.Results) -> common.Report:
    def table(values: str, summary: str) -> pd.DataFrame:
        return results["runs"].pivot_table(values, ["T", "N"], "filter", summary, sort=False)

    mse = table("mse", "mean")
    mse["exact"] = mse.index.get_level_values("T").map(results["exact"])
    return {
        "resamplers_mse": mse,
        "resamplers_mse_standard_error": table("mse", "sem"),
        "resamplers_seconds": table("seconds", "mean"),
    }


if __name__ == "__main__":
    common.main(__file__, compute, report, argparse.ArgumentParser(description=__doc__))
