"""Stochastic volatility on two years of daily S&P 500 returns, through plain cmdstanpy.

The prices are from Yahoo! Finance, as shipped in Kevin Sheppard's `arch` package.
"""

from pathlib import Path

import arviz as az
import numpy as np
from arch.data import sp500

import pystanpf

prices = sp500.load()["Adj Close"].loc["2017":"2018"]
y = 100 * np.diff(np.log(prices))

model = pystanpf.compile_model(Path(__file__).with_suffix(".stan"))
fit = model.sample({"T": len(y), "y": y, "pf": pystanpf.Settings(particles=128).vector}, seed=1)

print(f"{len(y)} returns, {model.kernel} kernel, {fit.divergences.sum()} divergences")
print(az.summary(az.from_cmdstanpy(fit)).to_string())
