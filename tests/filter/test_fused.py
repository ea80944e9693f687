"""The fused reverse step, and the values kept on the tape, leave the gradient what it should be."""

import numpy as np
import pytest

from pystanpf import Settings
from tests import harness
from tests.checks import central_differences
from tests.filter.common import kernel_of

THETA = (0.4, 0.7)
ARGUMENTS = "real a, real s"


def scalar():
    """Both stages keep rows. A particle below -1 dies, and its logarithm is NaN."""
    return kernel_of(
        ARGUMENTS,
        "return normal_rng(a, s);",
        "return normal_rng(a * sin(x) + exp(-square(x)), s);",
        "return normal_lpdf(y | log(x + 1), s * exp(a * x));",
    )


def vector(size):
    return kernel_of(
        ARGUMENTS,
        f"vector[{size}] x; for (d in 1 : {size}) x[d] = normal_rng(a * d, s); return x;",
        f"""vector[{size}] next;
        for (d in 1 : {size}) next[d] = normal_rng(a * x[d] + tanh(x[d % {size} + 1]) / 2, s);
        return next;""",
        "return normal_lpdf(y | sum(x), exp(a * x[1]));",
        state="vector",
    )


MODELS = {"scalar": scalar, "pair": lambda: vector(2), "triple": lambda: vector(3)}
Y = np.random.default_rng(0).normal(size=14)
GAPS = np.where(np.isin(np.arange(14), [0, 4, 5, 9, 13]), np.nan, Y)


@pytest.mark.parametrize("name", MODELS)
def test_these_models_are_fused_and_keep_rows(name):
    source = MODELS[name]().source
    assert "Fused<" in source
    assert "store(step.move_kept" in source and "store(step.observe_kept" in source


@pytest.mark.skipif(bool(harness.EMULATOR), reason="an emulated filter cannot be watched")
def test_the_scalar_model_kills_particles():
    assert sum(scalar().watch(Y, Settings(particles=45), *THETA)["dead"]) > 0


@pytest.mark.parametrize("y", [Y, GAPS, Y[:2], Y[:3]], ids=["whole", "gaps", "two", "three"])
@pytest.mark.parametrize("threshold", [0.7, 1])
@pytest.mark.parametrize("resampling", ["moments", "systematic"])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_the_derivative_of_the_value(name, resampling, threshold, y):
    """Gaps and a threshold make the sweep pass in and out of fused steps."""
    kernel = MODELS[name]()
    settings = Settings(
        particles=45, resampling=resampling, gradient="pathwise", ess_threshold=threshold
    )
    value, gradient = kernel.gradient(y, settings, *THETA)
    assert value == kernel.value(y, settings, *THETA)
    expected = central_differences(lambda p: kernel.value(y, settings, *p), THETA, 1e-7)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)
    for budget in (1, 12_000):
        assert np.array_equal(kernel.gradient(y, settings, *THETA, budget=budget)[1], gradient)


def test_a_tape_too_long_to_keep_rows():
    """With them it would take over 200 MB, so the fused step computes the values again."""
    kernel, settings, y = (
        vector(2),
        Settings(particles=4096, resampling="moments"),
        np.resize(Y, 1100),
    )
    expected = central_differences(lambda p: kernel.value(y, settings, *p), THETA, 1e-5)
    np.testing.assert_allclose(kernel.gradient(y, settings, *THETA)[1], expected, rtol=1e-6)


def test_an_observation_that_ignores_the_state_is_not_fused():
    kernel = kernel_of(ARGUMENTS, "return a;", "return normal_rng(x, s);", "return -square(y);")
    assert "Fused<" not in kernel.source
    value, gradient = kernel.gradient(Y, Settings(resampling="moments"), *THETA)
    np.testing.assert_allclose([value, *gradient], [-(Y @ Y), 0, 0], atol=1e-10)
