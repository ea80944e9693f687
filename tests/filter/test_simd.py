"""The vector functions agree with NumPy and SciPy, at their edges too, on every instruction set."""

import platform

import numpy as np
import pytest
from scipy import special

from pystanpf import Settings
from tests import harness, reference
from tests.filter.common import LORENZ

EDGES = [0.0, -1.0, 1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1e308, -745.0, -746.0, 709.7, 710]
X86 = platform.machine() == "x86_64" and not harness.EMULATOR
NARROWER = ["-march=x86-64-v3", "-march=x86-64"] if X86 else []


def spread(low, high, size=4000):
    return np.random.default_rng(0).uniform(low, high, size)


@pytest.fixture(scope="module", params=[None, *NARROWER])
def call(request):
    kernel = harness.kernel("stochastic_volatility", request.param)
    return lambda *args: kernel.call(*args)[0]


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.r_[spread(-760, 720), spread(-1, 1)]),
        ("expm1", np.r_[spread(-40, 40), spread(-0.5, 0.5), 1e-20]),
        ("log", np.r_[np.exp(spread(-740, 709)), spread(0.5, 2)]),
        ("exp2", spread(-1090, 1030)),
        ("log2", np.exp(spread(-740, 709))),
        ("log10", np.r_[np.exp(spread(-740, 709)), spread(0.5, 2)]),
        ("log1p", np.r_[spread(-1, 3), 1e-20, -2]),
        ("tanh", np.r_[spread(-25, 25), 1e-20]),
        ("sin", spread(-9e4, 9e4)),
        ("cos", spread(-10, 10)),
    ],
)
def test_elementary_functions(call, name, x):
    x = np.r_[x, EDGES]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(call(name, x), expected, rtol=2e-15, atol=1e-323)


def test_the_weights_exp_keeps_to_its_bound(call):
    x = np.r_[spread(-700, 700), spread(-1, 1)]
    assert np.all(np.abs(call("quick_exp", x) / np.exp(x) - 1) < 1e-14 + 4e-17 * np.abs(x))
    edges = [0, -np.inf, -1e300, -746, 710, 1e300, np.inf, np.nan]
    np.testing.assert_array_equal(call("quick_exp", edges), [1, 0, 0, 0, *[np.inf] * 3, np.nan])


def test_pow(call):
    x, y = (grid.ravel() for grid in np.meshgrid([*EDGES[:6], -2, 0.3, 7], [*EDGES[:6], 2, -2.5]))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(call("pow", x, y), x**y, rtol=1e-14)


def test_whole_results_are_exact(call):
    k = np.arange(-300.0, 300)
    np.testing.assert_array_equal(call("exp2", k), 2**k)
    np.testing.assert_array_equal(call("log2", 2**k), k)
    np.testing.assert_array_equal(call("log10", 10**k), k)
    x, y = (grid.ravel() for grid in np.meshgrid(np.arange(1.0, 32), np.arange(9.0)))
    np.testing.assert_array_equal(call("pow", x, y), x**y)
    np.testing.assert_array_equal(call("pow", x * x, np.full_like(x, 0.5)), x)


def test_special_functions(call):
    x = np.r_[np.exp(spread(-30, 30)), spread(0, 12), spread(-6, 0) // 0.1 * 0.1 + 0.05]
    np.testing.assert_allclose(call("log_gamma", x), special.gammaln(x), rtol=1e-14, atol=3e-14)
    whole = np.arange(-16.0, 640)  # The smaller come from a table.
    np.testing.assert_allclose(call("log_gamma", whole), special.gammaln(whole), atol=3e-14)
    np.testing.assert_allclose(call("digamma", x), special.digamma(x), rtol=1e-13, atol=1e-13)
    p = np.r_[spread(0, 1), np.exp(spread(-700, 0)), 1 - 2.0**-53, 0, 1, 2]
    np.testing.assert_allclose(call("inv_Phi", p), special.ndtri(p), rtol=1e-14)


@pytest.mark.parametrize("flags", NARROWER)
def test_instruction_sets_agree_on_a_vector_state(flags):
    y = [[-8.6, -4.9], [-4.8, -9.5], [-6.6, -9.8]]
    settings = Settings(resampling="moments")
    native, narrower = (
        np.r_[harness.kernel("lorenz63", f).gradient(y, settings, *LORENZ, vary=range(5))]
        for f in (None, flags)
    )
    np.testing.assert_allclose(narrower, native, rtol=1e-10)


@pytest.mark.parametrize("flags", NARROWER)
@pytest.mark.parametrize("particles", [7, 128, 1001])
def test_instruction_sets_give_the_same_results(flags, particles):
    y = reference.simulate_stochastic_volatility(seed=1)
    native, narrower = (
        harness.kernel("stochastic_volatility", f).gradient(
            y, Settings(particles=particles, resampling="moments"), -0.15, 0.96, 0.17
        )
        for f in (None, flags)
    )
    np.testing.assert_allclose(np.r_[narrower], np.r_[native], rtol=1e-10)
