"""A bad value rejects the proposal, a bad size or setting stops the run, and each says why."""

import numpy as np
import pytest
from scipy import special

from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, assert_unbiased, central_differences, over_seeds
from tests.filter.common import LINEAR, RESAMPLERS, kernel_of
from tests.harness import Rejected, Stopped

Y = np.array([0.5, -1.0, 0.3])


def rooted():
    """About a third of the particles are negative, and so have a NaN mean."""
    return kernel_of(
        "real mu, real s",
        "return normal_rng(mu, s);",
        "return normal_rng(mu + 0 * sqrt(x), s);",
        "return normal_lpdf(y | sqrt(x), s);",
    )


@pytest.mark.parametrize("threshold", [0, 1])
@pytest.mark.parametrize("resampling", RESAMPLERS)
def test_nan_particles_get_no_weight_and_no_gradient(resampling, threshold):
    settings = Settings(
        particles=45, resampling=resampling, gradient="pathwise", ess_threshold=threshold
    )
    expected = central_differences(lambda p: rooted().value(Y, settings, *p), (0.5, 1), 1e-7)
    np.testing.assert_allclose(rooted().gradient(Y, settings, 0.5, 1)[1], expected, 1e-5, 1e-6)
    assert 5 < rooted().watch(Y, settings, 0.5, 1)["dead"][0] < 25


def test_the_value_with_nan_particles_is_still_unbiased():
    x = (np.arange(200_000) + 0.5) / 20_000
    joint = reference.normal_logpdf(x, 0.5, 1) + reference.normal_logpdf(Y[:, None], np.sqrt(x), 1)
    exact = np.log(np.exp(joint).sum(axis=1) / 20_000).sum()
    assert_unbiased(
        over_seeds(lambda s: rooted().value(Y, s, 0.5, 1), Settings.exact(50), 500), exact
    )


def test_when_every_particle_dies_the_step_is_named():
    kernel = kernel_of(
        "real width",
        "return normal_rng(0, 1);",
        "return normal_rng(x, 1);",
        "return uniform_lpdf(y | x - width, x + width);",
    )
    with pytest.raises(Rejected, match=r"every particle has zero weight at t = 3 \(y\[3\] = 412\)"):
        kernel.value([0, 1, 412, 0], Settings(), 2)


@pytest.mark.parametrize("resampling", RESAMPLERS)
def test_a_gross_outlier_is_not_floored(resampling):
    y, z = np.array([100, 5000, 100]), np.ones((3, 1))
    settings = Settings(particles=50, resampling=resampling)
    value, gradient = harness.kernel("poisson_ar1").gradient(
        y, settings, z, [np.log(100)], 0.5, 1e-6, vary=[1]
    )
    assert value == pytest.approx(np.sum(y * np.log(100) - 100 - special.gammaln(y + 1)), rel=1e-5)
    assert gradient[0] == pytest.approx(4900, rel=1e-5)
    value, gradient = harness.kernel("linear_gaussian").gradient([0, 1e6, 0], settings, *LINEAR)
    assert value == pytest.approx(-0.5e12, rel=1e-4)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    "theta", [(0, 0.9, -1), (0, 1, 0.2), (np.inf, 0.9, 0.2), (0, 0.9, np.inf), (0, np.nan, 0.2)]
)
def test_a_bad_parameter_is_a_rejection(theta):
    with pytest.raises(Rejected, match="at t = 1"):
        harness.kernel("stochastic_volatility").gradient(Y, Settings(), *theta)


def test_a_negative_count_is_a_rejection():
    with pytest.raises(Rejected, match=r"y\[2\] = -1"):
        harness.kernel("counts").value([3, -1], Settings(), 0.5, 2)


def test_a_covariate_that_is_one_row_short():
    with pytest.raises(Stopped, match="at t = 3: index 3 is out of range for Z, which has size 2"):
        harness.kernel("poisson_ar1").value([1, 2, 3], Settings(), np.ones((2, 1)), [0], 0.5, 1)
    with pytest.raises(Stopped, match="at t = 1: multiplying: the sizes 1 and 2 must match"):
        harness.kernel("poisson_ar1").value([1], Settings(), np.ones((2, 1)), [0, 0], 0.5, 1)


def test_a_state_whose_size_changes():
    kernel = kernel_of(
        "real s",
        "return [normal_rng(0, s), 1]';",
        "if (t == 3) return append_row(x, s); return x;",
        "return normal_lpdf(y | x[1], 1);",
        state="vector",
    )
    with pytest.raises(Stopped, match="at t = 3: transition_rng returned a state of size 3, but"):
        kernel.value(Y, Settings(), 1)


def test_an_index_that_only_some_particles_get_wrong():
    kernel = kernel_of(
        "vector mu",
        "return 1;",
        "return x + bernoulli_rng(0.3);",
        "return normal_lpdf(y | mu[x], 1);",
        state="int",
    )
    assert np.isfinite(kernel.value(Y[:2], Settings(particles=21), [0, 1]))
    with pytest.raises(Stopped, match="at t = 3: index 3 is out of range for mu, which has size 2"):
        kernel.value(Y, Settings(), [0, 1])


def test_a_partly_missing_vector_that_the_model_does_not_expect():
    y = [[-8, -5], [-5, np.nan]]
    for proposal in ("bootstrap", "optimal"):
        with pytest.raises(Rejected, match=r"Component 2 of y\[2\] is NaN"):
            harness.kernel("lorenz63").value(
                y, Settings(proposal=proposal), 1, 10, 28, 2.7, 1, (-6, -5, 24), 0.01, 5
            )


def test_series_with_no_observation_or_one():
    kernel = harness.kernel("linear_gaussian")
    assert np.r_[kernel.gradient([], Settings(), *LINEAR)].tolist() == [0, 0, 0, 0]
    assert kernel.value([np.nan, np.nan], Settings(), *LINEAR) == pytest.approx(0, abs=1e-14)
    values = over_seeds(lambda s: kernel.value(Y[:1], s, *LINEAR), Settings(), 100)
    assert_mean(np.exp(values), np.exp(reference.linear_gaussian(Y[:1], *LINEAR).loglik))


@pytest.mark.parametrize(
    ("pf", "message"),
    [
        ([], r"pf\[1\] \(particles\) is 0, but must be a whole number from 2 to 10000000"),
        ([1, 1], r"pf\[1\] \(particles\) is 1"),
        ([10.5, 1], r"pf\[1\] \(particles\) is 10.5"),
        ([1e12, 1], r"pf\[1\] \(particles\) is 1000000000000"),
        ([np.nan], r"pf\[1\] \(particles\) is nan"),
        ([8, -1], r"pf\[2\] \(seed\) is -1"),
        ([8, 1, 9], r"pf\[3\] \(proposal\) is 9, but must be one of 0 .* 6 \(twisted\)"),
        ([8, 1, 0, 1.5], r"pf\[4\] \(resampling\) is 1.5"),
        ([8, 1, 0, 0, 0, 0, 2], r"pf\[7\] \(ess_threshold\) is 2"),
        ([8, 1, *[0] * 7, -3], r"pf\[10\] \(gumbel_temperature\) is -3"),
        ([8, 1, *[0] * 16, 1], r"pf\[19\] \(unknown to this version"),
        ([8, 1, 0, 1, 3], 'gradient="score" follows each particle.*Use gradient="pathwise"'),
        ([6000, 1, 0, 8], "takes at most 5000"),
    ],
)
def test_a_bad_setting(pf, message):
    with pytest.raises(Stopped, match=message):
        harness.kernel("linear_gaussian").value(Y, pf, *LINEAR)


def test_a_short_settings_vector_is_padded():
    kernel = harness.kernel("linear_gaussian")
    assert kernel.value(Y, [128, 1], *LINEAR) == kernel.value(Y, Settings(), *LINEAR)


def test_combinations_that_make_no_sense_name_the_alternative():
    counts, lorenz = harness.kernel("counts"), harness.kernel("lorenz63")
    with pytest.raises(Stopped, match=r'gradient="pathwise" cannot pass.*Use gradient="score"'):
        counts.value([1], Settings.paper(8), 0.5, 2)
    with pytest.raises(Stopped, match=r'"moments" blends particles.*Use resampling="ordered"'):
        counts.value([1], Settings(resampling="moments"), 0.5, 2)
    args = 1, 10, 28, 2.7, 1, (-6, -5, 24), 0.01, 5
    with pytest.raises(Stopped, match=r'needs a scalar state.*Use resampling="ordered"'):
        lorenz.value([[1, 1]], Settings(resampling="continuous"), *args)
    with pytest.raises(Stopped, match="needs more particles than the state's 3 components"):
        lorenz.value([[1, 1]], Settings(particles=3, resampling="moments"), *args)


def test_limits_are_refused_before_anything_is_allocated():
    kernel = harness.kernel("multivariate_linear_gaussian")

    def run(size, particles, steps=1):
        square, row = np.eye(size), np.ones((1, size))
        kernel.gradient(
            np.zeros((steps, 1)), Settings(particles=particles), square, square, row, [1]
        )

    with pytest.raises(Stopped, match="state of size 1001, but it must be from 1 to 1000"):
        run(1001, 2000)
    with pytest.raises(Stopped, match="their product must be at most 100000000"):
        run(11, 10**7)
    with pytest.raises(Stopped, match="the limit is 16 GB"):
        run(1, 10**7, steps=100_000)
