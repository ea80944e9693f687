"""Every proposal keeps the estimate unbiased, and the guided ones make it better."""

import dataclasses

import numpy as np
import pytest

from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, assert_unbiased, central_differences, over_seeds
from tests.filter.common import LINEAR, UNBIASED, kernel_of

PROPOSALS = ("bootstrap", "optimal", "ekf", "ukf", "custom", "twisted")
A = np.array([[0.6, 0.2, 0.0], [-0.1, 0.5, 0.3], [0.2, 0.0, 0.4]])
L = np.array([[0.8, 0, 0], [0.3, 0.6, 0], [-0.2, 0.1, 0.7]])
H = np.array([[1.0, 0.5, 0.0], [0.0, -0.4, 1.0]])
R = np.array([[1.0, 0.3], [0.3, 0.8]])
Y_SCALAR = reference.simulate_linear_gaussian(5, seed=1)
Y_VECTOR = np.random.default_rng(2).normal(size=(5, 2))


def scalar(bend=""):
    return kernel_of(
        "real phi, real sv, real se",
        "return normal_rng(0, sv);",
        "return phi * x + sv * std_normal_rng();",
        f"return normal_lpdf(y | x {bend}, se);",
        more="""
  real initial_proposal_rng(real y, ARGS) { return normal_rng(0.5 * y, sv); }
  real initial_proposal_lpdf(real x, real y, ARGS) { return normal_lpdf(x | 0.5 * y, sv); }
  real initial_lpdf(real x, ARGS) { return normal_lpdf(x | 0, sv); }
  real proposal_rng(real z, real y, int t, ARGS) { return logistic_rng((phi * z + y) / 2, se / 2); }
  real proposal_lpdf(real x, real z, real y, int t, ARGS) {
    return logistic_lpdf(x | (phi * z + y) / 2, se / 2);
  }
  real transition_lpdf(real x, real z, int t, ARGS) { return normal_lpdf(x | phi * z, sv); }""",
    )


def vector(bend=""):
    return kernel_of(
        "matrix A, matrix L, matrix H, matrix R",
        "return multi_normal_cholesky_rng(zeros_vector(rows(L)), L);",
        "return multi_normal_cholesky_rng(A * x, L);",
        f"return multi_normal_lpdf(y | H * x {bend}, R);",
        state="vector",
        y="vector",
        more="""
  vector proposal_rng(vector z, vector y, int t, ARGS) {
    return multi_normal_cholesky_rng(A * z + 0.1 * H' * y, L);
  }
  real proposal_lpdf(vector x, vector z, vector y, int t, ARGS) {
    return multi_normal_cholesky_lpdf(x | A * z + 0.1 * H' * y, L);
  }
  real transition_lpdf(vector x, vector z, int t, ARGS) {
    return multi_normal_cholesky_lpdf(x | A * z, L);
  }""",
    )


def vector_kalman(y, a=A, factor=L, r=R):
    q = factor @ factor.T
    return reference.kalman(
        y,
        initial_mean=np.zeros(3),
        initial_cov=q,
        transition=a,
        transition_cov=q,
        observation=H,
        observation_cov=r,
    ).loglik


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("resampling", UNBIASED)
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_unbiased_on_linear_gaussian_models(proposal, resampling, threshold):
    settings = Settings(
        particles=40, proposal=proposal, resampling=resampling, ess_threshold=threshold
    )
    values = over_seeds(lambda s: scalar().value(Y_SCALAR, s, *LINEAR), settings, 400)
    assert_unbiased(values, reference.linear_gaussian(Y_SCALAR, *LINEAR).loglik)
    values = over_seeds(lambda s: vector().value(Y_VECTOR, s, A, L, H, R), settings, 400)
    assert_unbiased(values, vector_kalman(Y_VECTOR))


def test_the_optimal_proposal_is_exact_at_the_first_step():
    settings = Settings(particles=8, proposal="optimal")
    value = vector().value(Y_VECTOR[:1], settings, A, L, H, R)
    assert value == pytest.approx(vector_kalman(Y_VECTOR[:1]), rel=1e-12)


@pytest.mark.parametrize("proposal", ["ekf", "ukf"])
def test_linearising_a_linear_observation_changes_nothing(proposal):
    """A negligible bend makes the compiler build the general filters."""
    optimal, general = (
        Settings(particles=20, proposal=p, resampling="moments") for p in ("optimal", proposal)
    )
    np.testing.assert_allclose(
        np.r_[scalar("+ 1e-30 * x * x").gradient(Y_SCALAR, general, *LINEAR)],
        np.r_[scalar().gradient(Y_SCALAR, optimal, *LINEAR)],
        rtol=1e-10,
    )
    np.testing.assert_allclose(
        np.r_[vector("+ 1e-30 * x[1] ^ 2").gradient(Y_VECTOR, general, A, L, H, R)],
        np.r_[vector().gradient(Y_VECTOR, optimal, A, L, H, R)],
        rtol=1e-9,
        atol=1e-12,
    )


def test_the_optimal_proposal_cuts_the_gradient_error_on_the_papers_random_walk():
    y = reference.simulate_linear_gaussian(250, 1.0, 2.0, 1.0, seed=4)
    exact = reference.gradient(lambda sd: reference.linear_gaussian(y, 1.0, sd, 1.0).loglik, 2.0)

    def error(proposal):
        slopes = over_seeds(
            lambda s: scalar().gradient(y, s, 1.0, 2.0, 1.0, vary=[1])[1],
            dataclasses.replace(Settings.paper(2000), proposal=proposal),
            20,
        )
        return np.sqrt(np.mean((slopes - exact) ** 2))

    assert error("optimal") < error("bootstrap") / 2


def curved():
    """The mean is undefined below -4, where some sigma points and prior means fall."""
    return kernel_of(
        "real phi, real sv, real se",
        "return normal_rng(0, sv);",
        "return normal_rng(phi * x, sv);",
        "return normal_lpdf(y | 3 * sqrt(x + 4) + 0.2 * sin(x), se);",
    )


def curved_data(theta):
    x = np.maximum(reference.simulate_linear_gaussian(30, theta[0], theta[1], 1e-9, seed=5), -3.9)
    return np.random.default_rng(5).normal(3 * np.sqrt(x + 4) + 0.2 * np.sin(x), theta[2])


def curved_quadrature(y, phi, sv, se):
    return reference.quadrature(
        y,
        np.linspace(-4, 8, 1200),
        lambda x: reference.normal_logpdf(x, 0, sv),
        lambda new, old, t: reference.normal_logpdf(new, phi * old, sv),
        lambda y, x, t: reference.normal_logpdf(y, 3 * np.sqrt(x + 4) + 0.2 * np.sin(x), se),
    ).loglik


@pytest.mark.parametrize("proposal", ["ekf", "ukf"])
def test_linearised_proposals_on_a_curved_observation(proposal):
    theta = (0.7, 1.0, 0.2)
    y = curved_data(theta)
    guided, plain = (
        over_seeds(
            lambda s: curved().value(y, s, *theta),
            Settings(particles=200, resampling="systematic", proposal=p),
            300,
        )
        for p in (proposal, "bootstrap")
    )
    assert_unbiased(guided, curved_quadrature(y, *theta))
    assert guided.std() < plain.std() / 2


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("gradient", ["score", "mop"])
def test_consistent_gradients_under_every_proposal(proposal, gradient):
    settings = Settings(particles=4000, proposal=proposal, gradient=gradient, discount=1)
    y = np.r_[Y_SCALAR[:2], np.nan, Y_SCALAR[2:]]
    slopes = over_seeds(lambda s: scalar().gradient(y, s, *LINEAR)[1], settings, 60)
    assert_mean(
        slopes, reference.gradient(lambda *p: reference.linear_gaussian(y, *p).loglik, *LINEAR)
    )
    slopes = over_seeds(
        lambda s: vector().gradient(Y_VECTOR, s, A, L, H, R, vary=[0])[1], settings, 30
    )
    assert_mean(
        slopes, central_differences(lambda a: vector_kalman(Y_VECTOR, a.reshape(3, 3)), A.ravel())
    )


@pytest.mark.parametrize("proposal", ["ekf", "ukf"])
def test_second_derivatives_of_the_observation(proposal):
    settings, theta = (
        Settings(particles=30, proposal=proposal, resampling="moments"),
        (0.5, 0.6, 0.3),
    )
    y = curved_data(theta)
    expected = central_differences(lambda p: curved().value(y, settings, *p), theta)
    np.testing.assert_allclose(curved().gradient(y, settings, *theta)[1], expected, rtol=1e-6)


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
def test_partly_missing_vectors(proposal):
    y = Y_VECTOR.copy()
    y[0, 1] = y[2] = y[3, 0] = np.nan
    kernel, sds = harness.kernel("multivariate_linear_gaussian"), np.array([0.7, 1.1])
    settings = Settings(particles=100, resampling="ordered", proposal=proposal)
    values = over_seeds(lambda s: kernel.value(y, s, A, L, H, sds), settings, 300)
    assert_unbiased(values, vector_kalman(y, r=np.diag(sds**2)))


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
@pytest.mark.parametrize("resampling", ["moments", "ordered"])
def test_a_component_with_no_noise(proposal, resampling):
    """A smooth trend whose level has no noise of its own, beside a constant."""
    kernel = kernel_of(
        "real drift, real sd",
        "return [drift, normal_rng(0, 1), 5]';",
        "return [x[1] + drift * x[2], normal_rng(x[2], sd), normal_rng(x[3], 0)]';",
        "return normal_lpdf(y | x[1] + x[3], 1);",
        state="vector",
    )
    y = np.array([5.2, 5.9, 6.1, 7.4, 7.7, 9.0])

    def exact(drift, sd):
        return reference.kalman(
            y,
            initial_mean=[drift, 0],
            initial_cov=np.diag([0, 1]),
            transition=[[1, drift], [0, 1]],
            transition_cov=np.diag([0, sd**2]),
            observation=[[1, 0]],
            observation_cov=1,
            observation_offset=5,
        ).loglik

    settings = Settings(particles=20_000, proposal=proposal, resampling=resampling, discount=1)
    results = over_seeds(lambda s: np.r_[kernel.gradient(y, s, 0.5, 0.4)], settings, 20)
    # With so little Monte Carlo error, the finite tails of the moments points show.
    assert_mean(results, [exact(0.5, 0.4), *reference.gradient(exact, 0.5, 0.4)], allowance=2e-3)


@pytest.mark.parametrize(
    ("name", "args", "proposal", "message"),
    [
        ("stochastic_volatility", (0, 0.9, 1), "optimal", "mean in observation_lpdf must depend"),
        ("ricker", (3, 0.3, 10), "ekf", "observation_lpmf must be a sum of normal"),
        ("counts", (0.5, 2), "ukf", "transition_rng must draw from normal distributions"),
        ("kitagawa", (3, 1), "optimal", 'must be linear in the state.*Use proposal="ekf"'),
        ("kitagawa", (3, 1), "custom", "does not define proposal_rng.*transition_lpdf"),
    ],
)
def test_a_model_that_does_not_qualify_is_told_why(name, args, proposal, message):
    with pytest.raises(harness.Stopped, match=message):
        harness.kernel(name).value([1, 2], Settings(proposal=proposal), *args)
