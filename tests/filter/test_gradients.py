"""Each gradient rule is the derivative that it claims to be."""

import numpy as np
import pytest

from pystanpf import Settings
from pystanpf.compiler import mir
from pystanpf.compiler.initial import has_initial_parameter
from pystanpf.compiler.interface import find_interfaces
from tests import harness, reference
from tests.checks import assert_mean, assert_unbiased, central_differences, over_seeds
from tests.filter.common import LINEAR, LORENZ, RESAMPLERS, kernel_of


@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
@pytest.mark.parametrize("resampling", RESAMPLERS)
def test_pathwise_is_the_derivative_of_the_value(resampling, proposal, threshold):
    """The steps are so small that no ancestor changes."""
    kernel, y = harness.kernel("linear_gaussian"), reference.simulate_linear_gaussian(12, seed=1)
    settings = Settings(
        particles=21,
        resampling=resampling,
        proposal=proposal,
        gradient="pathwise",
        ess_threshold=threshold,
    )
    value, gradient = kernel.gradient(y, settings, *LINEAR)
    assert value == kernel.value(y, settings, *LINEAR)
    expected = central_differences(lambda p: kernel.value(y, settings, *p), LINEAR, 1e-7)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
def test_moments_is_smooth_on_lorenz(proposal):
    kernel, settings = harness.kernel("lorenz63"), Settings(proposal=proposal, resampling="moments")
    y = np.array([[-8.6, -4.9], [-4.8, -9.5], [-6.6, -9.8], [-9.0, -11.0]])
    expected = central_differences(
        lambda p: kernel.value(y, settings, *p, *LORENZ[4:]), LORENZ[:4], 1e-4
    )
    np.testing.assert_allclose(
        kernel.gradient(y, settings, *LORENZ, vary=range(4))[1], expected, 1e-5
    )


def test_moments_is_smooth_on_stochastic_volatility():
    kernel, theta = harness.kernel("stochastic_volatility"), (-0.15, 0.96, 0.17)
    y = reference.simulate_stochastic_volatility(seed=1)
    settings = Settings(resampling="moments")
    expected = central_differences(lambda p: kernel.value(y, settings, *p), theta, 1e-5)
    np.testing.assert_allclose(kernel.gradient(y, settings, *theta)[1], expected, rtol=1e-5)


@pytest.mark.parametrize("resampling", ["ordered", "multinomial", "soft"])
@pytest.mark.parametrize("gradient", ["score", "mop"])
def test_undiscounted_gradients_converge_to_the_score(gradient, resampling):
    kernel, y = harness.kernel("linear_gaussian"), reference.simulate_linear_gaussian(20, seed=2)
    exact = reference.gradient(lambda *p: reference.linear_gaussian(y, *p).loglik, *LINEAR)
    few, many = (
        over_seeds(
            lambda s: kernel.gradient(y, s, *LINEAR)[1],
            Settings(particles=n, resampling=resampling, gradient=gradient, discount=1),
            40,
        )
        for n in (250, 16_000)
    )
    assert_mean(many, exact)
    assert np.linalg.norm(many - exact) < np.linalg.norm(few - exact) / 4  # It should be 8.


@pytest.mark.parametrize(
    ("name", "theta"), [("ricker", (3.8, 0.3, 10.0)), ("kitagawa", (10**0.5, 1.0))]
)
def test_the_exact_preset_on_hard_models(name, theta):
    y = getattr(reference, f"simulate_{name}")(seed=1)

    def loglik(*p):
        return getattr(reference, name)(y, *p).loglik

    kernel = harness.kernel(name)
    settings = Settings.exact(1024)
    results = over_seeds(lambda s: np.r_[kernel.gradient(y, s, *theta)], settings, 100)
    assert_unbiased(results[:, 0], loglik(*theta))
    error = results[:, 1:].mean(axis=0) - reference.gradient(loglik, *theta)
    assert np.abs(error * reference.curvature_sds(loglik, *theta)).max() < 0.5


def test_a_count_model_against_the_forward_algorithm():
    y, theta, kernel = reference.simulate_counts(seed=1), (0.75, 2.5), harness.kernel("counts")
    settings = Settings(particles=2048, discount=1)
    results = over_seeds(lambda s: np.r_[kernel.gradient(y, s, *theta)], settings, 100)
    assert_unbiased(results[:, 0], reference.counts(y, *theta).loglik)
    assert_mean(
        results[:, 1:], reference.gradient(lambda *p: reference.counts(y, *p).loglik, *theta)
    )


def test_score_keeps_a_path_that_bypasses_the_draws():
    """x depends on `shift` outside any draw, and a uniform's support moves with `width`."""
    kernel = kernel_of(
        "real shift, real width",
        "return shift + uniform_rng(0, width) + poisson_rng(width);",
        "return x;",
        "return normal_lpdf(y | x, 0.7);",
    )

    def exact(shift, width):
        k, u = np.arange(30)[:, None], (np.arange(2000) + 0.5) / 2000
        x = shift + width * u + k
        joint = reference.poisson_logpmf(k, width) + sum(
            reference.normal_logpdf(v, x, 0.7) for v in (2, 3)
        )
        return np.log(np.exp(joint).sum() / 2000)

    settings = Settings(particles=5000, discount=1)
    slopes = over_seeds(lambda s: kernel.gradient([2, 3], s, 0.3, 1.1)[1], settings, 50)
    assert_mean(slopes, reference.gradient(exact, 0.3, 1.1))


def test_the_discount_does_not_forget_the_first_state():
    """The data on a walk's start come late, and a discount of 0.95 would keep a tenth of them."""
    kernel = kernel_of(
        "real start",
        "return normal_rng(start, 1);",
        "return normal_rng(x, 0.05);",
        "return normal_lpdf(y | x, 1);",
    )
    y = np.r_[np.full(45, np.nan), 1.5, 2.5]

    def exact(start):
        return reference.linear_gaussian(y, 1, 0.05, 1, initial_mean=start, initial_sd=1).loglik

    slopes = over_seeds(
        lambda s: kernel.gradient(y, s, 0)[1], Settings.exact(1024, discount=0.95), 40
    )
    assert np.std(slopes) < 0.1
    assert_mean(slopes, reference.gradient(exact, 0))


@pytest.mark.parametrize(
    ("initial", "transition", "expected"),
    [
        ("a + b[1]", "a + b[1] + b[2]", False),
        ("b[2]", "a + sum(b)", False),
        ("sum(b)", "b[1]", False),
        ("a", "b[1]", True),
        ("b[2]", "b[1]", True),
        ("a", "first_of_b(a, b)", True),
        ("b[1]", "first_of_b(a, b)", False),
    ],
)
def test_only_an_initial_value_parameter_costs_that_noise(initial, transition, expected):
    text = harness.program(
        "real a, vector b",
        f"return normal_rng({initial}, 1);",
        f"return normal_rng(x + {transition}, 1);",
        "return 0;",
        more="real first_of_b(ARGS) { return b[1]; }",
    )
    (interface,) = find_interfaces(mir.parse(harness.mir(text)))
    assert has_initial_parameter(interface) == expected
