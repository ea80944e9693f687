"""conda-forge's CmdStan, from Python and from R. `make test-cmdstan` installs both."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stanio

import pystanpf
from pystanpf import Settings
from pystanpf.cli import main
from pystanpf.fit import arviz_compat
from tests import reference, support

pytestmark = pytest.mark.skipif(
    "CMDSTAN_PREFIX" not in os.environ, reason="needs make test-cmdstan"
)

DIAGNOSE = """
model <- cmdstanr::cmdstan_model("model.stan", user_header = normalizePath("model_pystanpf.hpp"))
found <- model$diagnose(data = "data.json", init = "init.json")
cat("\\n", found$lp(), found$gradients()$model)
"""


@pytest.fixture(autouse=True)
def activated(monkeypatch):
    """Set what `conda activate` would, but keep this Python."""
    prefix = Path(os.environ["CMDSTAN_PREFIX"])
    monkeypatch.setenv("CMDSTAN", str(prefix / "bin/cmdstan"))
    monkeypatch.setenv("CONDA_PREFIX", str(prefix))
    monkeypatch.setenv("PATH", os.pathsep.join([os.environ["PATH"], str(prefix / "bin")]))
    monkeypatch.delenv("PYSTANPF_TOOLCHAIN", raising=False)


def test_a_simplex_model_beside_another_release_of_stan():
    model = pystanpf.compile_model(Path(__file__).with_name("shares.stan"))
    data = {"T": 5, "y": [2.1, 2.9, 3.3, 1.7, 2.4]}
    fit = pystanpf.sample(model, data, sampler="nuts", seed=1, show_progress=False)
    assert fit.attrs["warnings"] == ""
    rare = fit.posterior["w"].values[..., 0]  # The data say next to nothing of it.
    assert abs(rare.mean() - 2 / 402) < 4 * rare.std() / np.sqrt(arviz_compat.ess(rare, "mean"))


@pytest.fixture
def gappy():
    """Data with a gap, a point, and the bundled toolchain's density and gradient there."""
    y = reference.simulate_linear_gaussian(30, seed=1)
    y[7] = np.nan
    data, at = (
        {"T": 30, "y": y, "pf": Settings().vector},
        {"phi": 0.7, "sigma_v": 1.2, "sigma_e": 1},
    )
    model = pystanpf.compile_model(support.source("linear_gaussian"), toolchain="bundled")
    bridge = model.bridgestan(data)
    x = bridge.param_unconstrain(np.array(list(at.values()), float))
    return data, at, np.r_[bridge.log_density_gradient(x)]


def test_cmdstanpy_builds_the_same_density(gappy):
    data, at, expected = gappy
    model = pystanpf.compile_model(support.source("linear_gaussian"), toolchain="installed")
    assert "/installed/" in Path(model.exe_file).as_posix()
    assert model.log_prob(at, data, sig_figs=12).values[0] == pytest.approx(expected, rel=1e-8)


def test_cmdstanr_with_the_header_and_a_missing_value(gappy, tmp_path, monkeypatch):
    data, at, expected = gappy
    monkeypatch.chdir(tmp_path)
    shutil.copy(support.source("linear_gaussian"), "model.stan")
    assert main(["header", "model.stan"]) == 0
    stanio.write_stan_json("data.json", data)
    stanio.write_stan_json("init.json", at)
    done = subprocess.run(
        ["Rscript", "-e", DIAGNOSE],
        stdout=subprocess.PIPE,
        stderr=sys.stderr,
        text=True,
        check=True,
    )
    found = np.array(done.stdout.splitlines()[-1].split(), float)
    assert found == pytest.approx(expected, rel=1e-4)
