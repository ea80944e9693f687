"""Measles in a city of two million: simulate five years of weekly reports, and fit them.

Shows the kind of model that needs the twisted filter, which `sample` chooses by itself: large
counts, many draws between two reports, and noise on a rate. The model is in measles.stan.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

import pystanpf

here = Path(__file__).parent
model = pystanpf.compile_model(here / "measles.stan")

weeks = np.arange(260)
holiday = np.isin(weeks % 52, [0, 14, 15, *range(28, 36), 43, 51])
data = {"T": len(weeks), "N": 2_000_000, "school": np.where(holiday, -1, 1 / 3)}
true = {"R0": 20, "amplitude": 0.4, "noise_sd": 0.8, "reported": 0.5, "susceptible": 0.048}
epidemics = pystanpf.simulate(model, data, true, seed=1)

fit = pystanpf.sample(model, {**data, "y": epidemics.y}, seed=1)
print(f"The truth is {true}.")
print(az.summary(fit))

figure, axes = plt.subplot_mosaic([["y"] * len(true), list(true)], figsize=(10, 5))
axes["y"].plot(weeks / 52, epidemics.y)
axes["y"].set(title="Simulated measles, and the posterior", xlabel="year", ylabel="reports a week")
for name, value in true.items():
    axes[name].hist(fit.posterior[name].values.ravel(), bins=30)
    axes[name].axvline(value, color="black", linestyle="--")
    axes[name].set(xlabel=name, yticks=[])
figure.tight_layout()

(here / "output").mkdir(exist_ok=True)
figure.savefig(here / "output" / "measles.png", dpi=90)
