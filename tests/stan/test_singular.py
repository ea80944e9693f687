"""Zero times an infinite slope, or times a NaN that nothing uses, is zero in a gradient."""

import functools

import numpy as np
import pytest
from scipy import stats

from pystanpf import Settings
from tests import harness, support

TIME, Y = np.array([0, 1, 2.5, 2.5, 3, 5]), np.array([0.1, 0.5, 1.1, 0.8, 0.9, -0.2])
Q, Z = 0.5, np.zeros((6, 2))
FORMS = range(9)  # Of the scale, in gaps.stan.
RULES = {
    "pathwise": {"resampling": "moments"},
    "mop": {"resampling": "systematic", "gradient": "mop", "discount": 1},
    "score": {"resampling": "systematic", "gradient": "score", "discount": 1},
}


def exact():
    """The log-likelihood, -5.97, and its slope, -1.46."""
    low, high = (
        stats.multivariate_normal.logpdf(
            Y, cov=1 + q * np.minimum.outer(TIME, TIME) + np.eye(6) / 4
        )
        for q in (Q - 1e-5, Q + 1e-5)
    )
    return np.array([(low + high) / 2, (high - low) / 2e-5])


def compiled(settings, which=0, y=Y, z=Z):
    return np.r_[harness.kernel("gaps").gradient(y, settings, Q, which, TIME, z, vary=[0])]


def in_stan(kernel, settings, which=0, y=Y, z=Z):
    data = {"T": 6, "which": which, "y": y, "time": TIME, "Z": z}
    return np.r_[support.log_density(support.build("gaps", kernel), data, settings, [Q])]


on_each_kernel = pytest.mark.parametrize(
    "run", [compiled, functools.partial(in_stan, "autodiff")], ids=["compiled", "autodiff"]
)


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal", "ekf", "ukf", "twisted"])
@pytest.mark.parametrize("rule", RULES)
def test_a_zero_gap_gives_the_exact_value_and_slope(rule, proposal):
    settings = functools.partial(Settings, particles=2048, proposal=proposal, **RULES[rule])
    found = np.array([compiled(settings(seed=seed)) for seed in range(20)])
    error = stats.sem(found) + 1e-6
    assert (
        np.abs(found.mean(axis=0) - exact()) < 4 * error + 1 / 2048
    ).all()  # The bias is O(1 / N).


@on_each_kernel
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("which", FORMS)
def test_every_form_of_the_scale_has_the_same_slope(which, rule, run):
    settings = Settings(particles=64, **RULES[rule])
    assert run(settings, which) == pytest.approx(compiled(settings), rel=1e-8)


@on_each_kernel
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("which", [0, 1])
def test_a_covariate_of_a_missing_step_cannot_matter(which, rule, run):
    settings, y = Settings(particles=64, **RULES[rule]), np.where(np.arange(6) == 2, -999, Y)
    z = np.random.default_rng(1).normal(size=Z.shape)
    expected = compiled(settings, which, y, z)
    z[2, 1] = np.nan
    assert run(settings, which, y, z) == pytest.approx(expected, rel=1e-8)


def test_a_missing_covariate_of_an_observed_step_is_named():
    y, z = np.where(np.arange(6) == 2, -999, Y), Z.copy()
    z[2, 0] = z[4, 1] = np.nan
    with pytest.raises(RuntimeError, match=r"at t = 5 .*\nZ\[5, 2\] is NaN"):
        in_stan("autodiff", Settings(particles=16), 0, y, z)


# Each has a pole at x = 0, and equals the last wherever it is finite.
AT_ZERO_CASES = [
    ("poisson_log_lpmf(y | log(rho * x))", "poisson_lpmf(y | rho * x)"),
    ("poisson_lpmf(y | exp(rho * log(x)))", "poisson_lpmf(y | x > 0 ? x ^ rho : 0)"),
    ("poisson_lpmf(y | inv(1 + rho / x))", "poisson_lpmf(y | x / (x + rho))"),
    ("poisson_lpmf(y | x * exp(-rho / x))", "poisson_lpmf(y | x > 0 ? x * exp(-rho / x) : 0)"),
    (
        "poisson_lpmf(y | inv_logit(rho * log(rho * x)))",
        "poisson_lpmf(y | x > 0 ? inv_logit(rho * log(rho * x)) : 0)",
    ),
    ("poisson_lpmf(y | sqrt(rho * x))", "poisson_lpmf(y | sqrt(rho) * sqrt(x))"),
]


@pytest.mark.parametrize(("singular", "regular"), AT_ZERO_CASES)
def test_a_count_of_zero_has_a_finite_gradient(singular, regular):
    def gradient(density):
        text = harness.program(
            "real rho",
            "return poisson_rng(1);",
            "return poisson_rng(0.5 + rho * x);",
            f"return {density};",
            state="int",
            y="int",
        )
        kernel = harness.Kernel(text, optimise=False)
        return np.r_[kernel.gradient([0, 1, 0, 2], Settings.exact(64), 0.7)]

    assert gradient(singular) == pytest.approx(gradient(regular), rel=1e-10)


@pytest.mark.parametrize("name", ["poisson_ar1", "structural"])
def test_a_ready_made_model_ignores_the_covariates_of_a_missing_day(name):
    y, z, b = [3, 1, -1, 4, 2], np.c_[np.ones(5), np.arange(5) / 5], [0.9, 0.2]
    arguments, vary = {
        "poisson_ar1": (lambda z: (z, b, 0.5, 0.3), [1, 2, 3]),
        "structural": (lambda z: (1, z, b, 0.3, [], [], [4.0]), [2, 3, 6]),
    }[name]

    def gradient(covariate):
        z[2, 1] = covariate
        return np.r_[harness.kernel(name).gradient(y, Settings(), *arguments(z), vary=vary)]

    np.testing.assert_array_equal(gradient(np.nan), gradient(0))
