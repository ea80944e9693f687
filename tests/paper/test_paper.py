"""The exact answers that the paper's experiments are judged by, and each script in quick mode."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.pictures import shows_data

PAPER = Path(__file__).parents[2] / "examples" / "paper"
KALMAN = runpy.run_path(str(PAPER / "kalman.py"))
Y = np.array([0.3, 1.9, 2.4, 0.8, 1.7, -0.6, -2.2, -1.1, -2.5, 0.4])


def joint_normal(y, phi, sigma_v, sigma_e):
    lags = np.subtract.outer(np.arange(len(y)), np.arange(len(y)))
    factor = sigma_v * np.tril(phi ** np.abs(lags))
    return stats.multivariate_normal.logpdf(y, cov=factor @ factor.T + sigma_e**2 * np.eye(len(y)))


@pytest.mark.parametrize("at", [(0.7, 1.2, 0.8), (1.0, 2.0, 1.0)])
def test_the_kalman_filter_gives_the_joint_normal_density(at):
    assert KALMAN["loglik"](Y, *at) == pytest.approx(joint_normal(Y, *at))


def test_the_grid_posterior_matches_importance_sampling():
    rng = np.random.default_rng(1)
    y = np.tile(Y, 3)
    draws = {"phi": rng.normal(size=10**5), "sigma_v": rng.gamma(1, size=10**5)}
    draws["sigma_e"] = rng.gamma(1, size=10**5)
    weights = np.exp(KALMAN["loglik"](y, **draws))
    weights /= weights.sum()
    for name, (grid, mass) in KALMAN["posterior"](y).items():
        mean = weights @ draws[name]
        error = np.linalg.norm(weights * (draws[name] - mean))
        assert grid @ mass == pytest.approx(mean, abs=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("random_walk", 1),
        ("resamplers", 0),
        ("samplers", 0),
        ("chains", 2),
        ("volatility", 1),
        ("lorenz", 0),
    ],
)
def test_a_script_runs_alone_and_redraws(name, figures, tmp_path):
    def run(*options):
        command = [sys.executable, PAPER / f"{name}.py", "--quick", "--output", tmp_path, *options]
        env = {**os.environ, "MPLBACKEND": "agg"}
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    printed = run()
    assert ("S&P 500" in printed) == (name == "volatility")
    tables = [pd.read_csv(file).select_dtypes("number") for file in tmp_path.glob("*.csv")]
    assert tables and "NaN" not in printed
    assert [shows_data(file) for file in tmp_path.glob("*.png")] == [True] * figures
    assert printed.endswith(run("--redraw"))
