"""A `pf` that leaves a choice open gets one whose error vanishes with more particles."""

import numpy as np
import pytest

from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, over_seeds, standard_error
from tests.filter.common import LINEAR, LORENZ, kernel_of

CALLS = {
    "linear_gaussian": ([0.5], *LINEAR),
    "lorenz63": ([[-8.6, -4.9]], *LORENZ),
    "counts": ([1], 0.75, 2.5),
}


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("linear_gaussian", None, ("continuous", "pathwise")),
        ("linear_gaussian", "pathwise", ("continuous", "pathwise")),
        ("linear_gaussian", "mop", ("ordered", "mop")),
        ("lorenz63", None, ("ordered", "score")),
        ("lorenz63", "pathwise", ("ordered", "pathwise")),
        ("counts", None, ("ordered", "score")),
    ],
)
def test_what_an_open_choice_means(name, given, expected):
    kernel, (y, *args) = harness.kernel(name), CALLS[name]
    ran = Settings.from_vector(kernel.watch(y, Settings(gradient=given), *args)["pf"])
    assert (ran.resampling, ran.gradient, ran.discount) == (*expected, 1)
    assert np.isfinite(kernel.gradient(y, Settings(gradient=given), *args, vary=[0])[1]).all()


def test_a_skewed_state():
    """A Gompertz population on its natural scale, whose logarithm is linear and Gaussian."""
    kernel = kernel_of(
        "real s",
        "return lognormal_rng(0, 1);",
        "return lognormal_rng(0.8 * log(x), s);",
        "return lognormal_lpdf(y | log(x), 1.5);",
    )
    rng, x = np.random.default_rng(2), [0.0]
    for _ in range(60):
        x.append(0.8 * x[-1] + rng.normal())
    z = x[1:] + 1.5 * rng.normal(size=60)

    def exact(s):
        return reference.linear_gaussian(z, 0.8, s, 1.5, initial_sd=1).loglik - z.sum()

    def errors(resampling):
        settings = Settings(particles=2048, resampling=resampling)
        found = over_seeds(lambda s: np.r_[kernel.gradient(np.exp(z), s, 0.8)], settings, 40)
        return found - [exact(0.8), *reference.gradient(exact, 0.8)]

    assert_mean(errors(None), 0)
    control = errors("moments")
    assert np.all(np.abs(control.mean(axis=0)) > 8 * standard_error(control))


@pytest.mark.parametrize(("gradient", "discount"), [("score", 0.95), ("mop", 0.97)])
def test_the_gradient_of_a_long_memory(gradient, discount):
    """The data on the drift's early steps come long after them."""
    kernel = kernel_of(
        "real drift",
        "return normal_rng(0, 0.1);",
        "return normal_rng(x + drift, 0.1);",
        "return normal_lpdf(y | x, 3);",
    )
    y = 0.05 * np.arange(100) + 3 * np.random.default_rng(1).normal(size=100)

    def exact(drift):
        return reference.linear_gaussian(y - drift * np.arange(100), 1, 0.1, 3).loglik

    def errors(discount):
        settings = Settings(particles=4096, gradient=gradient, discount=discount)
        slopes = over_seeds(lambda s: kernel.gradient(y, s, 0.03)[1], settings, 40)
        return slopes - reference.gradient(exact, 0.03)

    assert_mean(errors(None), 0)
    control = errors(discount)
    assert abs(control.mean()) > 8 * standard_error(control)
