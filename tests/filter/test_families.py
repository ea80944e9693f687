"""Each draw has SciPy's distribution, and its gradients are those of an expectation under it."""

import numpy as np
import pytest
from scipy import special, stats

from pystanpf import Settings
from tests import harness, reference
from tests.filter.common import assert_mean, kernel_of, over_seeds

CONTINUOUS = {
    "normal_rng(a, b)": stats.norm,
    "lognormal_rng(a, b)": lambda a, b: stats.lognorm(b, scale=np.exp(a)),
    "uniform_rng(a, b)": lambda a, b: stats.uniform(a, b - a),
    "exponential_rng(a * b)": lambda a, b: stats.expon(scale=1 / (a * b)),
    "logistic_rng(a, b)": stats.logistic,
    "cauchy_rng(a, b)": stats.cauchy,
    "double_exponential_rng(a, b)": stats.laplace,
    "gumbel_rng(a, b)": stats.gumbel_r,
    "student_t_rng(3 * b, a, b)": lambda a, b: stats.t(3 * b, a, b),
    "gamma_rng(a, b)": lambda a, b: stats.gamma(a, scale=1 / b),
    "inv_gamma_rng(b, a)": lambda a, b: stats.invgamma(b, scale=a),
    "chi_square_rng(a + b)": lambda a, b: stats.chi2(a + b),
    "weibull_rng(b, a)": lambda a, b: stats.weibull_min(b, scale=a),
    "beta_rng(a, b)": stats.beta,
    "beta_proportion_rng(a, b)": lambda a, b: stats.beta(a * b, (1 - a) * b),
    "dirichlet_rng([1, a, b]')[2]": lambda a, b: stats.beta(a, 1 + b),
}
DISCRETE = {
    "bernoulli_logit_rng(a - b)": lambda a, b: stats.bernoulli(special.expit(a - b)),
    "binomial_rng(5, a / b)": lambda a, b: stats.binom(5, a / b),
    "poisson_log_rng(a * b)": lambda a, b: stats.poisson(np.exp(a * b)),
    "neg_binomial_2_rng(b, a)": lambda a, b: stats.nbinom(a, a / (a + b)),
    "neg_binomial_rng(b, a)": lambda a, b: stats.nbinom(b, a / (1 + a)),
    "beta_binomial_rng(4, a, b)": lambda a, b: stats.betabinom(4, a, b),
    "categorical_logit_rng([a, b]')": lambda a, b: stats.bernoulli(special.expit(b - a), loc=1),
    "multinomial_rng(softmax([0, a, b]'), 6)[3]": lambda a, b: stats.binom(
        6, special.softmax([0, a, b])[2]
    ),
}


def check(table, draw, gradient):
    kernel = kernel_of(
        "real a, real b, int which",
        harness.dispatch([f"return {name};" for name in table]),
        "return x;",
        "return -square(x - y);",
    )

    def exact(a, b):
        distribution = table[draw](a, b)
        if table is DISCRETE:
            return np.log(distribution.pmf(np.arange(20)) @ np.exp(-((np.arange(20) - 1.0) ** 2)))
        u = (np.arange(20_000) + 0.5) / 20_000
        return np.log(np.mean(np.exp(-((distribution.ppf(u) - 1) ** 2))))

    results = over_seeds(
        lambda s: np.r_[kernel.gradient([1], s, 0.7, 1.3, list(table).index(draw), vary=[0, 1])],
        Settings(particles=4000, resampling="systematic", gradient=gradient),
        40,
    )
    assert_mean(results, [exact(0.7, 1.3), *reference.gradient(exact, 0.7, 1.3)])


@pytest.mark.parametrize("gradient", ["pathwise", "score"])
@pytest.mark.parametrize("draw", CONTINUOUS)
def test_continuous(draw, gradient):
    check(CONTINUOUS, draw, gradient)


@pytest.mark.parametrize("draw", DISCRETE)
def test_discrete(draw):
    check(DISCRETE, draw, "score")
