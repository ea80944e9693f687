"""The calibration studies of docs/accuracy.md.

`python -m tests.calibration.studies FOLDER` runs or resumes them all, and draws their ranks.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import pystanpf
from tests import support
from tests.panels import gaussian

SEED = 1


def linear_gaussian_prior(rng):
    return {"phi": rng.normal(), "sigma_v": rng.gamma(1), "sigma_e": rng.gamma(1)}


def volatility_prior(rng):
    phi = stats.truncnorm.rvs(-1, 1, random_state=rng)
    return {"mu": rng.normal(), "phi": phi, "sigma": rng.gamma(2, 1 / 10)}


def survivors_prior(rng):
    return {"share": rng.beta(3, 3), "survival": rng.beta(6, 3)}


def heavy_tailed_returns(at, rng):
    """Student-t returns with 3 degrees of freedom, for which the normal likelihood is wrong."""
    x = [rng.normal(at["mu"], at["sigma"] / np.sqrt(1 - at["phi"] ** 2))]
    while len(x) < STUDIES["wrong_likelihood"][1]["T"]:
        x.append(rng.normal(at["mu"] + at["phi"] * (x[-1] - at["mu"]), at["sigma"]))
    return {"y": np.exp(np.array(x) / 2) * rng.standard_t(3, len(x))}


PANEL = gaussian.simulate(6, 1, (5, 5))


def panel_prior(rng):
    mu, tau = rng.normal(size=1), abs(rng.normal(size=1))
    raw = rng.normal(mu, tau, (PANEL["J"], 1))
    return {"s": rng.gamma(4, 1 / 6), "mu": mu, "tau": tau, "L": np.eye(1), "raw": raw}


def panel_series(at, rng):
    root = np.linalg.cholesky(gaussian.state_cov(5, at["s"]) + np.eye(5))
    return {"y": (at["raw"] + rng.normal(size=(PANEL["J"], 5)) @ root.T).ravel()}


# The model, its data, the prior, and the options of `calibrate`.
STUDIES = {
    "linear_gaussian": ("linear_gaussian", {"T": 20}, linear_gaussian_prior, {}),
    "stochastic_volatility": ("stochastic_volatility", {"T": 200}, volatility_prior, {}),
    "counts": ("survivors", {"T": 15, "N": 200}, survivors_prior, {}),
    "panel": (
        "units",
        {name: value for name, value in PANEL.items() if name != "y"},
        panel_prior,
        {"simulator": panel_series, "replications": 100, "draws": 200},
    ),
    "wrong_likelihood": (
        "stochastic_volatility",
        {"T": 30},
        volatility_prior,
        {"simulator": heavy_tailed_returns, "replications": 50, "chains": 1, "draws": 300},
    ),
}


def run(name, **options):
    model, data, prior, own = STUDIES[name]
    return pystanpf.calibrate(support.build(model), data, prior, seed=SEED, **own | options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    args = parser.parse_args()
    for name in args.names:
        result = run(name, directory=args.folder / name)
        print(f"{name}, in {result.fits['seconds'].sum():.0f} s of fitting\n{result}", flush=True)
        result.plot()[0].figure.savefig(args.folder / f"calibration_{name}.png", dpi=90)


if __name__ == "__main__":
    main()
