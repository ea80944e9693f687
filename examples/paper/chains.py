"""The linear Gaussian model: three chains of NUTS, with their traces, densities and R-hat."""

import argparse
import itertools

import arviz as az
import common
import kalman
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import pystanpf

STEP_SIZE = 0.025
STARTS = (0.1, 1.0, 2.0), (0.5, 2.0, 0.5), (0.9, 0.7, 1.5)
NAMES = list(kalman.TRUTH)
TITLES = {"CRN": "CRN", "moments": "Moment resampling"}


def compute(args: argparse.Namespace) -> common.Results:
    particles, steps, draws = (64, 50, 50) if args.quick else (750, 250, 500)
    model = pystanpf.load_model("linear_gaussian")
    y = kalman.series(steps)
    chains = {}
    for name in TITLES:
        fit, _ = common.sample_as_paper(
            model,
            {"T": steps, "y": y},
            settings=common.filters(particles, 1, "optimal")[name],
            chains=len(STARTS),
            draws=draws,
            inits=[dict(zip(NAMES, start, strict=True)) for start in STARTS],
            step_size=STEP_SIZE,
            **common.NUTS,
        )
        chains[name] = {p: fit.posterior[p].values for p in NAMES}
    return {"chains": chains, "burn": draws // 5, "exact": kalman.posterior(y)}


def traces(results: common.Results) -> Figure:
    figure = Figure(figsize=(12, 6), layout="constrained")
    axes = figure.subplots(3, 4, sharey="row", width_ratios=[3, 1, 3, 1])
    for row, p in zip(axes, NAMES, strict=True):
        grid, mass = results["exact"][p]
        for (trace, density), name in zip(row.reshape(2, 2), TITLES, strict=True):
            draws = results["chains"][name][p]
            fine = np.linspace(draws.min(), draws.max(), 200)
            for number, chain in enumerate(draws, start=1):
                trace.plot(chain, linewidth=0.6, label=f"chain {number}")
                density.plot(gaussian_kde(chain[results["burn"] :])(fine), fine, linewidth=1)
            exact = np.interp(fine, grid, mass / (grid[1] - grid[0]))
            density.plot(exact, fine, "k--", linewidth=1, label="exact posterior")
            trace.axhline(kalman.TRUTH[p], color="black", linewidth=1, label="truth")
            trace.axvspan(0, results["burn"], color="0.9", label="burn-in")
            trace.set(title=f"{TITLES[name]}: {p}", xlabel="iteration", ylabel=p)
            density.set(xlabel="density")
    figure.legend(
        handles=[h for ax in axes[0, :2] for h in ax.get_legend_handles_labels()[0]],
        loc="outside upper center",
        ncols=6,
    )
    return figure


def corners(results: common.Results) -> Figure:
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    for part, name in zip(figure.subfigures(1, 2), TITLES, strict=True):
        kept = [results["chains"][name][p][:, results["burn"] :] for p in NAMES]
        grid = part.add_gridspec(3, 3)
        for column, row in itertools.combinations_with_replacement(range(3), 2):
            ax = part.add_subplot(grid[row, column])
            for x, y in zip(kept[column], kept[row], strict=True):
                if row == column:
                    ax.hist(x, np.histogram_bin_edges(kept[row], 20), histtype="step")
                else:
                    ax.plot(x, y, ".", markersize=2)
            ax.axvline(kalman.TRUTH[NAMES[column]], color="black", linewidth=1)
            if row != column:
                ax.axhline(kalman.TRUTH[NAMES[row]], color="black", linewidth=1)
            ax.set(xlabel=NAMES[column], ylabel="draws" if row == column else NAMES[row])
        part.suptitle(f"{TITLES[name]}: a colour for each chain, and the truth in black")
    return figure


def report(results: common.Results) -> common.Report:
    rows = {}
    for name, p in itertools.product(TITLES, NAMES):
        kept = results["chains"][name][p][:, results["burn"] :]
        grid, mass = results["exact"][p]
        rows[name, p] = {
            "mean": kept.mean(),
            "standard_error": kept.std() / np.sqrt(float(az.ess(kept, method="mean"))),
            "exact_mean": grid @ mass,
            "r_hat": f"{float(az.rhat(kept)):.3f}",
            "ess": float(az.ess(kept)),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    return {"chains": table, "chains_traces": traces(results), "chains_corners": corners(results)}


if __name__ == "__main__":
    common.main(__file__, compute, report, argparse.ArgumentParser(description=__doc__))
