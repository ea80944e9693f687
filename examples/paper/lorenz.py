"""Lorenz-63: 10 iterations of HMC and NUTS under each filter, and the time of one gradient."""

import argparse

import common
import numpy as np
import pandas as pd

import pystanpf

STEP_SIZE = 0.05
TRUTH = {"sigma_q": 1.2}
PRIOR_MEAN = {"sigma_q": np.sqrt(2 / np.pi)}
SAMPLED = "CRN", "GS", "SR", "moments"


def gradient_cost(model: pystanpf.Model, data: common.Results, pf: pystanpf.Settings) -> float:
    """The CPU seconds of one gradient at the truth, once the filter's tables are made."""
    stan = model.bridgestan(data | {"pf": pf.vector})
    point = np.log([TRUTH["sigma_q"]])
    times = []
    for _ in range(4):
        began = common.cpu_seconds()
        stan.log_density_gradient(point)
        times.append(common.cpu_seconds() - began)
    return float(np.median(times[1:]))


def reference_mean(model: pystanpf.Model, data: common.Results, particles: int) -> float:
    """The posterior mean of sigma_q, by quadrature over a large unbiased filter."""
    stan = model.bridgestan(data | {"pf": pystanpf.Settings.exact(particles).vector})
    grid = np.linspace(0.4, 3, 40)
    values = np.array([stan.log_density(np.log([x]), propto=False, jacobian=False) for x in grid])
    return float(np.average(grid, weights=np.exp(values - values.max())))


def compute(args: argparse.Namespace) -> common.Results:
    particles, steps, lengths, runs = 500, 50, range(2, 11, 2), 5
    if args.quick:
        particles, steps, lengths, runs = 50, 10, range(2, 3), 2
    model = pystanpf.compile_model(common.HERE / "lorenz.stan")
    data = {"T": steps, "sigma_r": 1.2, "x0": [-5.9, -5.5, 24.6], "substeps": 50}
    data["y"] = pystanpf.simulate(model, data, TRUTH, seed=1).y
    filters = common.filters(particles, 1)
    cells = {
        (name, label): common.short_runs(
            model,
            data,
            TRUTH,
            runs,
            settings=filters[name],
            draws=10,
            inits=PRIOR_MEAN,
            step_size=STEP_SIZE,
            **sampler,
        )
        for name in SAMPLED
        for label, sampler in (common.hmc(lengths) | {"NUTS": common.NUTS}).items()
    }
    return {
        "cells": cells,
        "costs": {name: gradient_cost(model, data, pf) for name, pf in filters.items()},
        "reference": reference_mean(model, data, 20 * particles),
    }


def report(results: common.Results) -> common.Report:
    table = pd.DataFrame(results["cells"]).T.rename_axis(["filter", "sampler"])
    return {
        "lorenz": table.assign(exact_mse=(results["reference"] - TRUTH["sigma_q"]) ** 2),
        "lorenz_gradient": pd.DataFrame({"seconds": results["costs"]}),
    }


if __name__ == "__main__":
    common.main(__file__, compute, report, argparse.ArgumentParser(description=__doc__))
