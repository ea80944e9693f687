"""Stochastic volatility: MALA, HMC, RHMC and NUTS on two years of daily returns."""

import argparse
import math
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

import pystanpf

STEP_SIZE = 0.1
MALA_STEP_SIZES = 0.1, 0.2, 0.3, 0.4
PRIOR_MEAN = {"mu": 0.0, "phi": 0.0, "sigma": 0.2}
LAGS = 100


def returns(file: Path | None) -> tuple[str, NDArray[np.float64]]:
    if file is not None:
        y = pd.to_numeric(pd.read_csv(file).iloc[:, -1], errors="coerce").to_numpy(float)
        if len(y) == 0 or not np.isfinite(y).all():
            raise SystemExit(f"{file} must have a header, and numbers in all of its last column.")
        return file.name, y
    from arch.data import sp500

    print("No --returns given: using the S&P 500 of 2012 and 2013, not the paper's OMXS30.")
    prices = sp500.load()["Adj Close"].loc["2012":"2013"]
    return "S&P 500", 100 * np.diff(np.log(prices))[:500]


def compute(args: argparse.Namespace) -> common.Results:
    source, y = returns(args.returns)
    particles, iterations = args.particles, args.iterations
    lengths, pilots = range(1, 11), MALA_STEP_SIZES
    if args.quick:
        particles, iterations, lengths, pilots, y = 64, 200, range(3, 4), pilots[1:3], y[:100]
    model = pystanpf.load_model("stochastic_volatility")
    data = {"T": len(y), "y": y}
    burn = iterations * 2 // 5
    crn = pystanpf.Settings.paper(particles, 1)
    shared = {"settings": crn, "chains": 1, "inits": PRIOR_MEAN, "step_size": STEP_SIZE}

    def run(**options: Any) -> tuple[Any, float]:
        sizes = {"warmup": burn, "draws": iterations - burn}
        return common.sample_as_paper(model, data, **shared | sizes | options)

    def miss(step_size: float) -> float:
        pilot, _ = run(sampler="mala", step_size=step_size, warmup=burn // 4, draws=burn // 4)
        return abs(float(pilot.sample_stats["acceptance_rate"].mean()) - 0.3)

    mala_step = min(pilots, key=miss)
    samplers = {
        "MALA": {"sampler": "mala", "step_size": mala_step},
        **common.hmc(lengths),
        "RHMC": {"sampler": "rhmc", "steps": 2.5},
        "NUTS": common.NUTS,
        "NUTS, moments": common.NUTS | {"settings": pystanpf.Settings(resampling="moments")},
    }
    runs = {label: run(**options) for label, options in samplers.items()}
    began = common.cpu_seconds()
    fit = pystanpf.sample(
        model, data, chains=1, draws=iterations - burn, seed=1, show_progress=False
    )
    runs["default sample"] = fit, common.cpu_seconds() - began
    return {
        "title": f"{source}, N = {particles}, {iterations} iterations, MALA's step {mala_step}",
        "table": pystanpf.compare({label: fit for label, (fit, _) in runs.items()}),
        "seconds": {label: seconds for label, (_, seconds) in runs.items()},
        "sigma": {label: fit.posterior["sigma"].values[0] for label, (fit, _) in runs.items()},
    }


def report(results: common.Results) -> common.Report:
    print(results["title"])
    chains, long = results["sigma"], results["table"]
    table = long[["mean", "iact", "ess"]].unstack().loc[list(chains)]
    table["acceptance", ""] = long["acceptance"].groupby("fit").first()
    table["seconds", ""] = pd.Series(results["seconds"])

    figure = Figure(figsize=(12, 4.3 * math.ceil(len(chains) / 5)), layout="constrained")
    parts = figure.subfigures(math.ceil(len(chains) / 5), 5, squeeze=False, hspace=0.04).ravel()
    limits = 0, np.quantile(list(chains.values()), 0.9995)
    for part, (label, sigma) in zip(parts, chains.items(), strict=False):
        histogram, trace, acf = part.subplots(3)
        histogram.hist(sigma, np.linspace(*limits, 31), density=True)
        histogram.set(xlabel="sigma", ylabel="density", xlim=limits)
        histogram.set_title(label, fontweight="bold", fontsize=11)
        trace.plot(sigma, linewidth=0.4)
        trace.axhline(sigma.mean(), color="C3", linewidth=1)
        trace.set(xlabel="draw", ylabel="sigma", ylim=limits)
        centred = sigma - sigma.mean()
        products = np.correlate(centred, centred, "full")[len(sigma) - 1 :][: LAGS + 1]
        acf.fill_between(np.arange(len(products)), products / products[0])
        acf.set(xlabel="lag", ylabel="ACF", ylim=(-0.2, 1))
    figure.suptitle(results["title"])
    return {"volatility_table": table, "volatility": figure}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--returns", type=Path, help="a CSV file whose last column holds log-returns in percent"
    )
    parser.add_argument("--particles", type=int, default=1000, help="of the paper's filter")
    parser.add_argument("--iterations", type=int, default=5000, help="two fifths are burn-in")
    common.main(__file__, compute, report, parser)
