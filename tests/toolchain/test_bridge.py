"""bridgestan on the bundled shared library."""

import ctypes
import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import bridgestan
import numpy as np
import pytest
from scipy import stats

from pystanpf.program.data import prepare_data

pytestmark = pytest.mark.e2e

THETA = np.array([0.5, -0.25, np.log(2)])


@pytest.fixture
def bridge(regression, data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return regression.bridgestan(data)


def test_plain_bridgestan_loads_the_library(regression, data, bridge, tmp_path):
    path = tmp_path / "data.json"
    path.write_text(json.dumps(prepare_data(data)))
    plain = bridgestan.StanModel(regression.library, path, warn=False)
    assert plain.name() == "regression_model"
    assert "Stan version: 2." in plain.model_info()
    assert plain.log_density(THETA) == bridge.log_density(THETA)
    assert regression.bridgestan(path).log_density(THETA) == bridge.log_density(THETA)


def test_an_old_cxx_library_is_named_with_its_remedy(regression, data, monkeypatch):
    def refuse(path):
        raise OSError(reason)

    monkeypatch.setattr(ctypes, "CDLL", refuse)
    reason = "libstdc++.so.6: version `CXXABI_1.3.15' not found"
    with pytest.raises(RuntimeError, match=r"(?s)newer C\+\+ library.*LD_LIBRARY_PATH.*CXXABI_1"):
        regression.bridgestan(data)
    reason = "failed to map segment from shared object"
    with pytest.raises(OSError, match=reason):
        regression.bridgestan(data)


def test_names_and_transforms(bridge):
    assert bridge.param_unc_names() == ["beta.1", "beta.2", "scale"]
    assert bridge.param_names(include_tp=True)[3:] == ["total"]
    assert bridge.param_names(include_gq=True)[3:] == ["noise", "twice", "drawn_once"]
    np.testing.assert_allclose(
        bridge.param_constrain(THETA, include_tp=True), [0.5, -0.25, 2, 0.25]
    )
    np.testing.assert_allclose(bridge.param_unconstrain(np.array([0.5, -0.25, 2])), THETA)
    np.testing.assert_allclose(
        bridge.param_unconstrain_json({"beta": THETA[:2], "scale": 2}), THETA
    )


def test_seeds(regression, data):
    def quantities(model_seed, rng_seed):
        model = regression.bridgestan(data, seed=model_seed)
        return model.param_constrain(THETA, include_gq=True, rng=model.new_rng(rng_seed))[3:]

    assert list(quantities(1, 1) == quantities(1, 2)) == [False, True, True]
    assert list(quantities(1, 1) == quantities(2, 1)) == [True, True, False]


@pytest.mark.parametrize("propto", [False, True])
@pytest.mark.parametrize("jacobian", [False, True])
def test_density_and_derivatives(bridge, data, exact, propto, jacobian):
    mean, covariance = exact
    value = stats.norm.logpdf(data["y"], 0.5 - 0.25 * data["x"]).sum() + jacobian * np.log(2)
    value += 2 * np.log(2) - 4 if propto else stats.gamma.logpdf(2, 3, scale=0.5)
    gradient = [*np.linalg.solve(covariance, mean - THETA[:2]), jacobian - 2]
    hessian = np.diag([0, 0, -4.0])
    hessian[:2, :2] = -np.linalg.inv(covariance)

    options = {"propto": propto, "jacobian": jacobian}
    assert bridge.log_density(THETA, **options) == pytest.approx(value, rel=1e-12)
    first = bridge.log_density_gradient(THETA, **options)
    assert first[0] == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(first[1], gradient, rtol=1e-10)
    second = bridge.log_density_hessian(THETA, **options)
    assert second[0] == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(second[2], hessian, atol=1e-6)
    v = np.array([1.0, 2.0, -1.0])
    product = bridge.log_density_hessian_vector_product(THETA, v, **options)[1]
    np.testing.assert_allclose(product, hessian @ v, atol=1e-5)


def test_initialize(bridge):
    theta = bridge.param_initialize(bridge.new_rng(1), {"scale": 2}, init_radius=0.1)
    assert theta[2] == pytest.approx(np.log(2))
    assert 0 < np.abs(theta[:2]).max() < 0.1
    with pytest.raises(RuntimeError, match=r"3 attempts.*beta is huge"):
        bridge.param_initialize(bridge.new_rng(1), {"beta": [2000, 0]}, max_tries=3)


def test_errors_leave_the_model_usable(regression, data, bridge):
    before = bridge.log_density_gradient(THETA)
    with pytest.raises(RuntimeError, match=r"beta is huge \(in 'regression\.stan', line 25"):
        bridge.log_density_gradient(np.array([2000.0, 0, 0]))
    with pytest.raises(RuntimeError, match="name=x"):
        regression.bridgestan({"N": 3})
    np.testing.assert_array_equal(bridge.log_density_gradient(THETA)[1], before[1])


def test_print_reaches_python(regression, data, capsys):
    regression.bridgestan(data | {"verbose": 1})
    assert capsys.readouterr().out == "N is 20\n"


@pytest.mark.parametrize("stan_threads", ["1", "3"])
def test_python_threads_share_a_model(regression, data, monkeypatch, stan_threads):
    monkeypatch.setenv("STAN_NUM_THREADS", stan_threads)
    model = regression.bridgestan(data)
    points = np.random.default_rng(1).normal(size=(400, 3))
    serial = [model.log_density_gradient(point)[1] for point in points]
    for _ in range(3):  # Threads come and go.
        with ThreadPoolExecutor(4) as pool:
            parallel = [gradient for _, gradient in pool.map(model.log_density_gradient, points)]
        np.testing.assert_allclose(parallel, serial, rtol=1e-11, atol=1e-11)


def test_library_exports_no_cxx_symbols(regression):
    library = ctypes.CDLL(str(regression.library))
    assert hasattr(library, "bs_log_density")
    assert not hasattr(library, "_Z21get_stan_profile_datav")
