"""The linear Gaussian model: 10 iterations of MALA, HMC and NUTS, with their gradient counts."""

import argparse

import common
import kalman
import pandas as pd

import pystanpf

STEP_SIZE = 0.05
COLUMNS = ("CRN", 512), ("CRN", 1024), ("moments", 512)


def compute(args: argparse.Namespace) -> common.Results:
    lengths, columns, runs = range(1, 11), COLUMNS, 10
    if args.quick:
        lengths, columns, runs = range(3, 4), (("CRN", 64), ("moments", 64)), 2
    samplers = {"MALA": {"sampler": "mala"}, **common.hmc(lengths), "NUTS": common.NUTS}
    model = pystanpf.load_model("linear_gaussian")
    y = kalman.series(100)
    cells = {
        (name, particles, label): common.short_runs(
            model,
            {"T": len(y), "y": y},
            kalman.TRUTH,
            runs,
            settings=common.filters(particles, 1, "optimal")[name],
            draws=10,
            inits=kalman.PRIOR_MEAN,
            step_size=STEP_SIZE,
            **sampler,
        )
        for name, particles in columns
        for label, sampler in samplers.items()
    }
    return {"cells": cells, "exact": kalman.exact_mse(y)}


def report(results: common.Results) -> common.Report:
    table = pd.DataFrame(results["cells"]).T.rename_axis(["filter", "N", "sampler"])
    return {"samplers": table.assign(exact_mse=results["exact"])}


if __name__ == "__main__":
    common.main(__file__, compute, report, argparse.ArgumentParser(description=__doc__))
