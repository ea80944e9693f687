"""conda-forge's CmdStan, from Python and from R. `make test-cmdstan` installs and activates both.

Its Python is 3.11, whose bundled Stan is of another release.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stanio
from scipy import signal, special, stats

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.cli import main
from pystanpf.toolchain import StanError
from tests import reference

pytestmark = pytest.mark.skipif(
    "CMDSTAN_PREFIX" not in os.environ, reason="needs make test-cmdstan"
)

FILE = Path(__file__).with_name("shares.stan")
DATA = {"T": 6, "y": [2.1, 2.9, np.nan, 3.3, 1.7, 2.4]}
AT = {"w": [0.1, 0.3, 0.6], "contrast": [0.4, -0.4]}
DIAGNOSE = """
model <- cmdstanr::cmdstan_model("shares.stan", user_header = normalizePath("shares_pystanpf.hpp"))
found <- model$diagnose(data = "data.json", init = "init.json")
cat("\\n", found$lp(), found$gradients()$model)
"""
SAMPLE = """
header <- normalizePath("gompertz_pystanpf.hpp")
model <- cmdstanr::cmdstan_model("gompertz.stan", user_header = header)
y <- scan("y.txt")
run <- function(resampling) {
  data <- list(T = length(y), y = y, pf = c(1024, 1, 0, resampling, rep(0, 12)))
  fit <- model$sample(data, seed = 1, chains = 1, init = 0.5, iter_warmup = 200)
  unlist(fit$summary("s", "mean", "sd", "mcse_mean")[-1])
}
found <- c(run(0), run(1))
cat("\\n", found)
"""


def rscript(code):
    """The numbers on the last line that it prints."""
    done = subprocess.run(
        ["Rscript", "-e", code], stdout=subprocess.PIPE, stderr=sys.stderr, text=True, check=True
    )
    return np.array(done.stdout.splitlines()[-1].split(), float)


@pytest.fixture(scope="module")
def model():
    return pystanpf.compile_model(FILE, toolchain="auto")


@pytest.fixture(scope="module")
def expected(model):
    """The shared library's density and gradient."""
    bridge = model.bridgestan({**DATA, "pf": Settings()})
    return np.r_[bridge.log_density_gradient(bridge.param_unconstrain(np.r_[*AT.values()]))]


def test_both_products_come_from_cmdstans_stan(model, expected):
    with pytest.raises(StanError, match="sum_to_zero_vector"):
        pystanpf.compile_model(FILE, toolchain="bundled")
    assert "/installed/" in Path(model.exe_file).as_posix()
    found = model.log_prob(AT, {**DATA, "pf": Settings()}, sig_figs=12)
    assert found.values[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("sampler", ["nuts", "importance"])
def test_a_simplex_model_samples(model, sampler):
    fit = pystanpf.sample(model, DATA, sampler=sampler, seed=1, show_progress=False)
    assert (fit.attrs["sampler"], fit.attrs["warnings"]) == (sampler, "")
    rare = fit.posterior["w"].values[..., 0]  # The data say next to nothing of it.
    assert abs(rare.mean() - 2 / 402) < 4 * rare.std() / np.sqrt(arviz_compat.ess(rare, "mean"))


def test_cmdstanr_with_the_header_and_a_missing_value(expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYSTANPF_TOOLCHAIN", "installed")
    shutil.copy(FILE, tmp_path)
    assert main(["header", FILE.name]) == 0
    stanio.write_stan_json("data.json", {**DATA, "pf": Settings().vector})
    stanio.write_stan_json("init.json", AT)
    assert rscript(DIAGNOSE) == pytest.approx(expected, rel=1e-4)


def test_cmdstanr_samples_the_exact_posterior_by_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYSTANPF_TOOLCHAIN", "installed")
    shutil.copy(FILE.with_name("gompertz.stan"), tmp_path)
    assert main(["header", "gompertz.stan"]) == 0
    rng = np.random.default_rng(2)
    z = signal.lfilter([1], [1, -0.8], rng.normal(size=150)) + 1.5 * rng.normal(size=150)
    np.savetxt("y.txt", np.exp(z))
    default, moments = rscript(SAMPLE).reshape(2, 3)

    s = np.linspace(0.05, 3, 150)
    logliks = [reference.linear_gaussian(z, 0.8, each, 1.5, initial_sd=1).loglik for each in s]
    mass = special.softmax(logliks + stats.gamma.logpdf(s, 4, scale=0.25))
    mean = mass @ s
    sd = np.sqrt(mass @ (s - mean) ** 2)
    print("exact", mean, sd, "default", default, "moments", moments)
    assert abs(default[0] - mean) < 4 * default[2]
    assert default[1] == pytest.approx(sd, rel=4 * default[2] / sd)
    assert abs(moments[0] - mean) > 8 * moments[2]
