"""Finance: the volatility of crude oil through the 2008 crisis, with a ready-made model.

Shows smoothed and filtered states, missing days, and two ways to look at the filter.

Data: daily spot prices of West Texas Intermediate, from the US Energy Information Administration
by way of FRED, as shipped in the `arch` package.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from arch.data import wti

import pystanpf

# A market holiday stays in the series as NaN, which the filter skips.
price = wti.load()["DCOILWTICO"]
returns = (100 * np.log(price.dropna()).diff()).reindex(price.index).loc["2008":"2009"]
data = {"T": len(returns), "y": returns}

model = pystanpf.load_model("stochastic_volatility_t", states=True)
days = {name: ["day"] for name in ("x", "filtered_mean", "filtered_sd")}
labels = {"coords": {"day": returns.index}, "dims": days}
fit = pystanpf.sample(model, data, seed=1, **labels)
print(az.summary(fit, var_names=["mu", "phi", "sigma", "nu"]))

figure, panels = plt.subplot_mosaic("aa;bb;cd", figsize=(9, 9), layout="constrained")
posterior = fit.posterior


def scale(x):
    return np.exp(x / 2)


pystanpf.plot_states(
    posterior["filtered_mean"],
    sd=posterior["filtered_sd"],
    transform=scale,
    levels=[0.9],
    label="filtered",
    ax=panels["a"],
)
pystanpf.plot_states(
    posterior["x"], y=returns.abs(), transform=scale, levels=[0.9], label="smoothed", ax=panels["a"]
)
panels["a"].set(title="Crude oil: absolute returns and their scale", ylabel="percent a day")

mean = posterior.mean(["chain", "draw"])
pystanpf.plot_ess(model, data, mean, time=returns.index, ax=panels["b"])
panels["b"].set(title="The filter at the posterior mean", xlabel="day")
sigmas = np.linspace(0.06, 0.24, 100)
pystanpf.plot_slice(model, data, mean, "sigma", sigmas, axes=[panels["c"], panels["d"]])

output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
figure.savefig(output / "oil.png")
