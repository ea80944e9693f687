"""`generate_quantities` on the container that `pystanpf.sample` returns."""

import dataclasses
import json
import logging

import numpy as np
import pytest
import xarray

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.program import previous_fit

pytestmark = pytest.mark.e2e

PROGRAM = """
data { int K; real shift; vector[16] pf; }
parameters { matrix[2, K] m; array[2] tuple(real, vector[2]) pair; complex z; }
generated quantities {
  matrix[2, K] moved = m + shift;
  vector[3] parts = [pair[2].1, pair[1].2[2], get_imag(z)]';
  real particles = pf[1];
}
"""
SHAPES = {"m": (2, 3), "pair.1": (2,), "pair.2": (2, 2), "z.real": (), "z.imag": ()}
DATA = {"K": 3, "shift": 10}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    file = tmp_path_factory.mktemp("source") / "shapes.stan"
    file.write_text(PROGRAM)
    return pystanpf.compile_model(file, toolchain="bundled")


def container(shapes=SHAPES):
    rng = np.random.default_rng(1)
    posterior = {
        name: (
            ["chain", "draw", *(f"{name}_{i}" for i in range(len(shape)))],
            rng.normal(size=(2, 5, *shape)),
        )
        for name, shape in shapes.items()
    }
    attrs = {"settings": json.dumps(dataclasses.asdict(Settings(particles=72)))}
    return arviz_compat.container({"posterior": xarray.Dataset(posterior)}, attrs)


def test_each_draw_reaches_the_program_exactly(model):
    fit = container()
    flat = {name: fit["posterior"][name].values.reshape(10, *SHAPES[name]) for name in SHAPES}
    new = model.generate_quantities(DATA, previous_fit=fit, seed=1)
    np.testing.assert_array_equal(new.moved, flat["m"] + 10)
    expected = [flat["pair.1"][:, 1], flat["pair.2"][:, 0, 1], flat["z.imag"]]
    np.testing.assert_array_equal(new.parts.T, expected)
    np.testing.assert_array_equal(new.stan_variable("m"), flat["m"])
    assert new.draws_xr().moved.shape == (2, 5, 2, 3)


def test_pf_comes_from_the_fit_unless_given(model):
    assert set(model.generate_quantities(DATA, container()).particles) == {72}
    given = {**DATA, "pf": Settings(particles=40)}
    assert set(model.generate_quantities(given, container()).particles) == {40}


def test_it_logs_nothing_and_leaves_the_logger_as_it_was(model, caplog):
    with caplog.at_level(logging.INFO, "cmdstanpy"):
        model.generate_quantities(DATA, container())
        logging.getLogger("cmdstanpy").info("afterwards")
    assert caplog.messages == ["afterwards"]


def test_a_fit_that_does_not_match(model):
    with pytest.raises(ValueError, match=r"m has shape \(2, 3\) in previous_fit, but \(2, 2\)"):
        model.generate_quantities({**DATA, "K": 2}, container())
    with pytest.raises(ValueError, match=r"no draws of the parameter pair\.1"):
        model.generate_quantities(DATA, container({"m": (2, 3)}))
    with pytest.raises(ValueError, match="needs the axes chain and draw"):
        model.generate_quantities(DATA, container().isel(draw=0))


def test_a_stored_fit_gives_its_settings(request):
    fit = arviz_compat.load().from_netcdf(request.config.rootpath / "tests/stored/fit-1.nc")
    assert previous_fit.is_container(fit)
    assert previous_fit.settings_of(fit).particles == 32
