"""Distribution functions against SciPy, far into the tails, where Stan Math's own give out.

The reference adds up or integrates SciPy's log density, relative to its value at the point.
"""

import functools

import numpy as np
import pytest
from scipy import integrate, special, stats

from pystanpf import Settings
from tests import harness


def asymmetric_laplace(mu, sigma, tau):
    return stats.laplace_asymmetric(
        np.sqrt(tau / (1 - tau)), mu, sigma / np.sqrt(4 * tau * (1 - tau))
    )


# Stan's parameters, SciPy's distribution for them, and the points.
FAMILIES = {
    "normal": ((1, 2), stats.norm, (-2000, -39, -15.3, 1, 1.7, 17.5, 90)),
    "logistic": ((1, 2), stats.logistic, (-3000, 0.5, 3000)),
    "cauchy": ((1, 2), stats.cauchy, (-1e9, 1, 4, 1e9)),
    "double_exponential": ((1, 2), stats.laplace, (-900, 0.3, 900)),
    "gumbel": ((1, 2), stats.gumbel_r, (-12, 0.3, 2000)),
    "student_t": ((4.5, 1, 2), stats.t, (-1e7, -3, 1, 1.001, 1e7)),
    "lognormal": ((1, 0.3), lambda m, s: stats.lognorm(s, 0, np.exp(m)), (1e-6, 3, 1e6)),
    "exponential": ((2,), lambda rate: stats.expon(0, 1 / rate), (1e-20, 1, 900)),
    "weibull": ((2.5, 3), lambda a, s: stats.weibull_min(a, 0, s), (1e-9, 2, 60)),
    "gamma": ((3, 2), lambda a, b: stats.gamma(a, 0, 1 / b), (1e-120, 1, 2.1, 700)),
    "gamma ": ((4000.5, 2), lambda a, b: stats.gamma(a, 0, 1 / b), (900, 1999, 2003, 4000)),
    "inv_gamma": ((3, 2), lambda a, b: stats.invgamma(a, 0, b), (2e-3, 1, 1e9)),
    "beta": ((3, 40.5), stats.beta, (1e-120, 0.05, 0.09, 0.9)),
    "beta ": ((900, 2000), stats.beta, (0.02, 0.31, 0.8)),
    "frechet": ((2.5, 3), lambda a, s: stats.invweibull(a, 0, s), (0.4, 3, 1e9)),
    "pareto": ((2, 3.5), lambda least, a: stats.pareto(a, 0, least), (3, 1e12)),
    "exp_mod_normal": (
        (1, 2, 0.7),
        lambda m, s, r: stats.exponnorm(1 / (s * r), m, s),
        (-50, 2, 900),
    ),
    "skew_normal": (
        (1, 2, 4),
        lambda m, s, a: stats.skewnorm(a, m, s),
        (-15, 0.99, 1, 1.3, 30, 90),
    ),
    "skew_normal ": ((1, 2, -0.3), lambda m, s, a: stats.skewnorm(a, m, s), (-90, 0, 1.001, 60)),
    "skew_double_exponential": ((1, 2, 0.3), asymmetric_laplace, (-500, 0, 3, 900)),
    "poisson": ((900.5,), stats.poisson, (0, 40, 899, 905, 3000)),
    "binomial": ((2000, 0.4), stats.binom, (0, 100, 795, 810, 1999)),
    "neg_binomial_2": ((50, 7), lambda m, p: stats.nbinom(p, p / (m + p)), (0, 30, 70, 9000)),
    "beta_binomial": ((300, 40.5, 90), stats.betabinom, (0, 90, 299)),
}
COUNTS = {
    "poisson": 0,
    "binomial": 1,
    "neg_binomial_2": 0,
    "beta_binomial": 1,
}  # Integer arguments.
FORMS = ("lcdf", "lccdf")


@functools.cache
def kernel():
    bodies = []
    for label, (parameters, _, _) in FAMILIES.items():
        name = label.strip()
        given = ["n"] * COUNTS.get(name, 0) + [
            f"p[{k + 2}] + x" for k in range(COUNTS.get(name, 0), len(parameters))
        ]
        point = "k" if name in COUNTS else "p[1] + x"
        bodies += [f"return {name}_{form}({point} | {', '.join(given)});" for form in FORMS]
    text = harness.program(
        "int which, int k, int n, vector p", "return 0;", "return x;", harness.dispatch(bodies)
    )
    return harness.Kernel(text, optimise=False)


def log_mass(frozen, y, upper):
    """Of one side of y, which should hold the smaller part."""
    low, high = frozen.support()
    if hasattr(frozen, "logpmf"):
        return special.logsumexp(
            frozen.logpmf(np.arange(y + 1, min(high, 30_000) + 1) if upper else np.arange(y + 1))
        )
    end, here = high if upper else low, frozen.logpdf(y)
    span = abs(end - y)

    def integrand(v):  # In the logarithm of the distance from y, or its logit, every scale is met.
        step = np.exp(v) if span == np.inf else span * special.expit(v)
        x = y + step if upper else y - step if span == np.inf else end + span * special.expit(-v)
        return np.exp(frozen.logpdf(x) - here) * step * (1 if span == np.inf else special.expit(-v))

    v = np.arange(-60, 60, 0.02)
    with np.errstate(all="ignore"):
        return here + np.log(integrate.trapezoid(np.nan_to_num(integrand(v), posinf=0), v))


def log_tail(family, at, upper):
    frozen = family(*at[1:])
    smaller_is_upper = frozen.cdf(at[0]) > 0.5
    mass = log_mass(frozen, at[0], smaller_is_upper)
    return mass if upper == smaller_is_upper else np.log1p(-np.exp(mass))


@pytest.mark.parametrize("upper", [False, True], ids=FORMS)
@pytest.mark.parametrize("label", FAMILIES)
def test_the_value_and_its_derivatives(label, upper):
    parameters, family, points = FAMILIES[label]
    which = 2 * list(FAMILIES).index(label) + upper
    whole = 1 + COUNTS[label] if label in COUNTS else 0
    for y in points:
        at = np.array([y, *parameters], float)
        counts = (y, parameters[0] * (whole > 1)) if whole else (0, 0)
        value, slopes = kernel().gradient([0], Settings.exact(2), which, *counts, at, vary=[3])
        expected = log_tail(family, at, upper)
        assert value == pytest.approx(expected, rel=1e-7, abs=1e-14), y
        for k in range(whole, len(at)):
            step = 1e-6 * at[k] * np.eye(len(at))[k] + 1e-6 * (at[k] == 0) * np.eye(len(at))[k]
            change = (log_tail(family, at + step, upper) - log_tail(family, at - step, upper)) / 2
            assert slopes[k] * step[k] == pytest.approx(
                change, rel=1e-4, abs=1e-11 * (1e-3 + abs(expected))
            ), (y, k)


def test_an_interval_far_out_and_an_open_one():
    body = "return log_diff_exp(normal_lcdf(p[2] | x + p[3], 1), normal_lcdf(p[1] | x + p[3], 1));"
    interval = harness.Kernel(
        harness.program("vector p", "return 0;", "return x;", body), optimise=False
    )
    for ends, expected in [
        ((20, 21), np.log(stats.norm.sf(20) - stats.norm.sf(21))),
        ((-21, -20), np.log(stats.norm.sf(20) - stats.norm.sf(21))),
        ((-np.inf, 1), stats.norm.logcdf(1)),
        ((1, np.inf), stats.norm.logsf(1)),
    ]:
        value, slopes = interval.gradient([0], Settings.exact(2), [*ends, 0])
        assert value == pytest.approx(expected, rel=1e-10)
        assert slopes[2] == pytest.approx(-np.diff(stats.norm.pdf(ends))[0] / np.exp(expected))
