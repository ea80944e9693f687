"""A stochastic epidemic, written as for pomp: simulate an outbreak, and recover its course.

Shows whole-numbered states, Euler-multinomial steps, an accumulator, an initial fraction and a
covariate. The model is in outbreak.stan.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

import pystanpf

here = Path(__file__).parent
model = pystanpf.compile_model(here / "outbreak.stan")

weeks = np.arange(1, 25)
data = {"T": len(weeks), "N": 5000, "contact": np.where((weeks > 6) & (weeks < 11), 0.5, 1.0)}
true = {"beta": 0.7, "finding": 0.05, "immune": 0.3}
outbreak = pystanpf.simulate(model, data, true, seed=1)

fit = pystanpf.sample(model, {**data, "y": outbreak.y}, seed=1)
print(f"The truth is {true}.")
print(az.summary(fit, var_names=list(true)))

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
states = fit.posterior["x"]
pystanpf.plot_states(states[..., 3], y=outbreak.y, label="found", ax=top)
top.set(title="A simulated outbreak, with contacts halved in weeks 7 to 10", ylabel="cases a week")
pystanpf.plot_states(states[..., 2], label="inferred", ax=bottom)
bottom.plot(weeks, outbreak.states[:, 2], "k--", linewidth=1, label="true, and never observed")
bottom.set(xlabel="week", ylabel="infectious people")
top.set_xlabel("")
bottom.legend()

(here / "output").mkdir(exist_ok=True)
figure.savefig(here / "output" / "outbreak.png", dpi=90)
