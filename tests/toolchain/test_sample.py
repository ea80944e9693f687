"""cmdstanpy's `sample` on the bundled executable."""

import os
import subprocess

import cmdstanpy
import numpy as np
import pandas as pd
import pytest

import pystanpf

pytestmark = pytest.mark.e2e

QUICK = {"iter_warmup": 150, "iter_sampling": 50, "show_progress": False}
STILL = {
    "iter_warmup": 0,
    "iter_sampling": 2,
    "adapt_engaged": False,
    "step_size": 1e-12,
    "max_treedepth": 1,
    "show_progress": False,
}
processes = pytest.mark.parametrize("one_process_per_chain", [False, True])


@pytest.mark.parametrize("metric", ["diag_e", "dense_e", "unit_e"])
def test_posterior_is_exact(regression, data, exact, metric):
    fit = regression.sample(data, seed=1, metric=metric, show_progress=False)
    mean, covariance = exact
    sd = np.sqrt(np.diag(covariance))
    # Four standard errors at an ESS of 1000.
    assert np.all(np.abs(fit.beta.mean(axis=0) - mean) < 0.13 * sd)
    np.testing.assert_allclose(fit.beta.std(axis=0), sd, rtol=0.1)
    assert fit.scale.mean() == pytest.approx(1.5, abs=0.11)
    np.testing.assert_array_equal(fit.twice, 2 * fit.beta.sum(axis=1))
    assert fit.metric_type == metric
    if metric == "dense_e":
        np.testing.assert_allclose(fit.inv_metric.mean(axis=0)[:2, :2], covariance, rtol=0.25)


def test_an_energy_that_overflows_is_a_divergence(tmp_path):
    """Each step lands near sum(x) = 420, where the energy's terms overflow with both signs."""
    file = tmp_path / "cliff.stan"
    file.write_text("parameters { vector[3] x; } model { target += 3 * sum(x) - exp(sum(x)); }")
    fit = pystanpf.compile_model(file, toolchain="bundled").sample(
        chains=1,
        seed=1,
        inits={"x": [-3, -3, -3]},
        inv_metric=np.array([[1, 0, -1.5], [0, 1, -1.5], [-1.5, -1.5, 6]]),
        **STILL | {"step_size": 12, "iter_sampling": 10},
    )
    np.testing.assert_array_equal(fit.x, -3)
    assert fit.method_variables()["divergent__"].all()


def test_plain_cmdstanpy_drives_the_executable(regression, data):
    plain = cmdstanpy.CmdStanModel(exe_file=regression.exe_file)
    assert int(plain.exe_info()["stan_version_minor"]) >= 35
    fit = plain.sample(data, seed=3, iter_warmup=150, iter_sampling=50)
    np.testing.assert_array_equal(fit.draws(), regression.sample(data, seed=3, **QUICK).draws())


def test_seed_and_chain_id_decide_the_draws(regression, data):
    def beta(**options):
        return regression.sample(data, **QUICK, **options).draws()[:, :, 7]

    together = beta(seed=5, chains=3)
    assert len({chain.tobytes() for chain in together.T}) == 3
    np.testing.assert_array_equal(
        together, beta(seed=5, chains=3, force_one_process_per_chain=True)
    )
    np.testing.assert_array_equal(together[:, 1:], beta(seed=5, chains=2, chain_ids=2))
    listed = beta(seed=[5, 2**32 - 1], chains=2)
    np.testing.assert_array_equal(listed[:, 0], together[:, 0])
    assert not np.array_equal(listed[:, 1], together[:, 1])


@processes
def test_each_chain_gets_its_own_inits(regression, data, one_process_per_chain):
    inits = [{"beta": [i, -i], "scale": i} for i in (1, 2, 3)]
    fit = regression.sample(
        data, chains=3, inits=inits, force_one_process_per_chain=one_process_per_chain, **STILL
    )
    np.testing.assert_allclose(fit.scale, [1, 1, 2, 2, 3, 3])


def test_shared_inits_and_radius(regression, data):
    np.testing.assert_allclose(regression.sample(data, inits={"scale": 4}, **STILL).scale, 4)
    np.testing.assert_allclose(regression.sample(data, inits=0, **STILL).beta, 0, atol=1e-9)


@processes
@pytest.mark.parametrize("shape", [np.ones(3), np.eye(3)], ids=["diag", "dense"])
def test_fixed_step_and_given_metric(regression, data, shape, one_process_per_chain):
    fit = regression.sample(
        data,
        chains=2,
        seed=1,
        inits=0,
        inv_metric=[1e-20 * shape, 0.1 * shape],
        force_one_process_per_chain=one_process_per_chain,
        **STILL | {"step_size": 0.25, "iter_sampling": 50, "max_treedepth": 3},
    )
    assert np.all(fit.method_variables()["stepsize__"] == 0.25)
    assert fit.method_variables()["treedepth__"].max() == 3
    frozen, moving = fit.scale.reshape(2, -1).std(axis=1)
    assert frozen < 1e-6 < 0.1 < moving


def test_adapt_delta_shrinks_the_step(regression, data):
    low, high = (regression.sample(data, seed=1, adapt_delta=d, **QUICK) for d in (0.5, 0.99))
    assert high.step_size.max() < low.step_size.min()


def test_fixed_param(regression, data):
    fit = regression.sample(
        data, fixed_param=True, adapt_engaged=False, inits={"scale": 2}, show_progress=False
    )
    assert fit.draws().shape[:2] == (1000, 4)
    np.testing.assert_allclose(fit.scale, 2)
    assert np.unique(fit.noise).size == 4000


def test_output_options(regression, data, tmp_path):
    folder = tmp_path / "sortie é"
    fit = regression.sample(
        data,
        chains=2,
        thin=5,
        save_warmup=True,
        sig_figs=3,
        save_diagnostics=True,
        save_profile=True,
        output_dir=folder,
        **QUICK,
    )
    assert fit.draws(inc_warmup=True).shape[:2] == (40, 2)
    assert all(float(f"{x:.3g}") == x for x in fit.scale)
    diagnostics = [pd.read_csv(path, comment="#") for path in folder.glob("*diagnostic*")]
    assert [table["g_scale"].size for table in diagnostics] == [40, 40]
    (profile,) = map(pd.read_csv, folder.glob("*profile*"))
    assert set(profile["name"]) == {"likelihood"}
    assert profile["autodiff_calls"].sum() > 400


def test_threads_leave_the_environment_alone(regression, data, exact, monkeypatch):
    monkeypatch.delenv("STAN_NUM_THREADS", raising=False)
    fit = regression.sample(data, chains=2, threads_per_chain=2, show_progress=False)
    np.testing.assert_allclose(fit.beta.mean(axis=0), exact[0], atol=0.15)
    assert "STAN_NUM_THREADS" not in os.environ


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"N": -1}, {}, r"N is -1.*'regression\.stan', line 8"),
        ({"N": 19.5}, {}, "non-int.*name=N"),
        ({"y": [1.0]}, {}, "mismatch in dimension.*name=y"),
        ({}, {"inits": {"beta": [2000, 0], "scale": 1}}, "beta is huge"),
        ({}, {"inv_metric": np.ones(2)}, "inv_metric|inverse metric"),
    ],
)
def test_failures_name_their_cause(regression, data, change, options, message):
    with pytest.raises(RuntimeError, match=message):
        regression.sample(data | change, **QUICK, **options)


@pytest.mark.parametrize("method", ["sample", "bridgestan"])
def test_a_misspelt_variable_is_called_missing(regression, data, method):
    misspelt = {name.replace("y", "Y"): value for name, value in data.items()}
    with pytest.raises(RuntimeError, match=r"lacks 'y'; it has .*'Y'"):
        getattr(regression, method)(misspelt)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("method=variational", "method=variational"),
        ("sample algorithm=hmc engine=static", "engine=static"),
        ("sample num_sample=10", "num_sample=10"),
        ("sample thin=0", "thin=0"),
        ("sample num_samples=2.5", "num_samples=2.5"),
        ("sample adapt delta=1", "delta=1"),
        ("sample save_warmup=yes", "save_warmup=yes"),
        ("sample opencl device=0", "opencl"),
        ("optimize algorithm=newton tol_obj=1", "tol_obj=1"),
        ("optimize output diagnostic_file=x.csv", "diagnostic_file"),
        ("sample data file=absent.json", "absent.json"),
        ("", "no method"),
    ],
)
def test_unsupported_arguments_are_refused_by_name(regression, tmp_path, arguments, named):
    result = subprocess.run(
        [regression.exe_file, *arguments.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 1
    assert result.stderr.startswith("Error: ") and named in result.stderr
    assert not list(tmp_path.iterdir())
