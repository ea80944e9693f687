"""An int means the same in the filter, in `simulate` and in every block."""

import numpy as np
import pytest

import pystanpf
from pystanpf import Settings
from tests import support

DATA = {"T": 2, "y": [5000, 2000], "S": 100_000, "parts": 1, "others": [[100_000, 1]] * 3}
AT = np.array([0.4])
FAULTS = pytest.mark.parametrize(
    ("count", "divisor", "message"),
    [
        (1_000_000, 1, r"integer overflow: 1000000 \* 5000 does not fit"),
        (100_000, 0, r"integer division by zero: \d+ %"),
    ],
)


def bridge(kernel="compiled", **changes):
    data = {**DATA, "pf": Settings.exact(64), **changes}
    return support.build("city", kernel).bridgestan(data)


def test_a_product_that_fits_is_right():
    y = pystanpf.simulate(support.build("city"), DATA, {"b": 0.4}, seed=1).y
    assert abs(y[1] - 2000) < 4 * np.sqrt(2 * 2000)
    assert bridge().log_density(AT, propto=False) == pytest.approx(
        bridge("autodiff").log_density(AT, propto=False)
    )
    model = bridge()
    assert model.param_constrain(AT, include_gq=True, rng=model.new_rng(1))[-1] == 500_000_000


@FAULTS
@pytest.mark.parametrize("kernel", ["compiled", "autodiff"])
def test_the_filter_stops(kernel, count, divisor, message):
    with pytest.raises(RuntimeError, match=f"particle_loglik: at t = 2: .*{message}"):
        bridge(kernel, S=count, parts=divisor).log_density_gradient(AT)


@FAULTS
def test_a_simulation_stops(count, divisor, message):
    with pytest.raises((RuntimeError, ValueError), match=message):
        pystanpf.simulate(support.build("city"), DATA | {"S": count, "parts": divisor}, {"b": 0.4})


@FAULTS
@pytest.mark.parametrize("block", range(3))
def test_each_block_stops(block, count, divisor, message):
    others = np.array(DATA["others"])
    others[block] = count, divisor
    with pytest.raises((RuntimeError, ValueError), match=message):
        model = bridge(others=others)
        model.log_density(AT)
        model.param_constrain(AT, include_gq=True, rng=model.new_rng(1))
