"""A random walk's log-likelihood and gradient, under common and fresh random numbers."""

import argparse
import itertools

import common
import kalman
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pystanpf

THETA, NOISE_SD = 2.0, 1.0
PROPOSALS = "bootstrap", "optimal"
WINDOWS = {"whole": (1, 4), "zoom": (1.99, 2.01), "close": (2, 2 + 1e-6)}
STYLES = {
    "fresh, run 1": {"color": "C0", "linewidth": 0.5},
    "fresh, run 2": {"color": "C1", "linewidth": 0.5},
    "CRN": {"color": "C3", "linewidth": 1},
    "moments": {"color": "C2", "linewidth": 2.2},
    "Kalman": {"color": "black", "linewidth": 1, "linestyle": "--"},
}


def compute(args: argparse.Namespace) -> common.Results:
    particles, steps, count = (200, 50, 30) if args.quick else (2000, 250, 500)
    rng = np.random.default_rng(1)
    y = rng.normal(np.cumsum(rng.normal(0, THETA, steps)), NOISE_SD)
    model = pystanpf.compile_model(common.HERE / "random_walk.stan")
    seeds = itertools.count(2)

    def evaluate(theta: float, proposal: str, name: str) -> tuple[float, float]:
        choices = common.filters(particles, next(seeds) if "fresh" in name else 1, proposal)
        pf = choices["moments" if name == "moments" else "CRN"].vector
        stan = model.bridgestan({"T": steps, "y": y, "noise_sd": NOISE_SD, "pf": pf})
        value, gradient = stan.log_density_gradient(np.array([theta]), propto=False)
        return value, gradient[0]

    grids = {w: np.linspace(*WINDOWS[w], count if w == "whole" else count // 5) for w in WINDOWS}
    curves = {}
    for (window, grid), proposal, name in itertools.product(grids.items(), PROPOSALS, STYLES):
        if name == "Kalman":
            exact = kalman.loglik(y, 1, grid + 1e-20j, NOISE_SD)  # The complex-step derivative.
            curves[window, proposal, name] = np.c_[exact.real, exact.imag / 1e-20]
        else:
            curves[window, proposal, name] = np.array([evaluate(x, proposal, name) for x in grid])
    return {"grids": grids, "curves": curves}


def report(results: common.Results) -> common.Report:
    grids, curves = results["grids"], results["curves"]
    rows = {}
    for proposal, name in itertools.product(PROPOSALS, list(STYLES)[:-1]):
        error = {w: curves[w, proposal, name] - curves[w, proposal, "Kalman"] for w in WINDOWS}
        rms = np.sqrt(np.mean(error["whole"] ** 2, axis=0))
        rows[proposal, name] = {
            "value_error": rms[0],
            "gradient_error": rms[1],
            "gradient_bias_at_2": error["zoom"][:, 1].mean(),
            **{f"jump_{w}": np.sqrt(np.mean(np.diff(error[w][:, 0]) ** 2)) for w in WINDOWS},
        }

    figure = Figure(figsize=(12, 8), layout="constrained")
    axes = figure.subplots(3, 4)
    panels = list(itertools.product(enumerate(["Log-likelihood", "Gradient"]), PROPOSALS))
    for row, (window, grid) in zip(axes, grids.items(), strict=True):
        x, label = ((grid - 2) * 1e6, "(θ − 2) × 10⁶") if window == "close" else (grid, "θ")
        for ax, ((column, quantity), proposal) in zip(row, panels, strict=True):
            for name, style in STYLES.items():
                ax.plot(x, curves[window, proposal, name][:, column], label=name, **style)
            ax.set(xlabel=label, title=f"{quantity}, {proposal}")
            ax.ticklabel_format(useOffset=False)
            ax.locator_params(nbins=4)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return {"random_walk_errors": pd.DataFrame(rows).T, "random_walk": figure}


if __name__ == "__main__":
    common.main(__file__, compute, report, argparse.ArgumentParser(description=__doc__))
