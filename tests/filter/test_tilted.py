"""Tilted draws leave the likelihood unbiased, against the forward algorithm, and make it steady."""

import functools

import numpy as np
import pytest
from scipy import special, stats

from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, assert_unbiased, over_seeds
from tests.filter.common import kernel_of

COUNTS = np.arange(160)
NEW, OLD = COUNTS[None], COUNTS[:, None]


def plus(first, second):
    """The transition matrix of the sum of two counts that are independent given the old state."""
    pairs = zip(*np.broadcast_arrays(first, second), strict=True)
    return np.array([np.convolve(a, b)[: len(COUNTS)] for a, b in pairs])


def poisson(rate):
    return stats.poisson.pmf(NEW, rate)


def overdispersed(mean, precision):
    return stats.nbinom.pmf(NEW, precision, precision / (precision + mean))


def lognormal(mean, sd):
    nodes, weights = special.roots_hermitenorm(60)
    pairs = zip(nodes, weights / weights.sum(), strict=True)
    return sum(weight * poisson(mean * np.exp(sd * z)) for z, weight in pairs)


# A step's Stan code, with p between 0 and 1 and a positive r, and its transition matrix.
FAMILIES = {
    "poisson": ("return poisson_rng(p * x + r);", lambda p, r: poisson(p * OLD + r)),
    "binomial": (
        "int kept = binomial_rng(x, p); return kept + binomial_rng(40, r / 40);",
        lambda p, r: plus(stats.binom.pmf(NEW, OLD, p), stats.binom.pmf(NEW, 40, r / 40)),
    ),
    "multinomial": (
        """array[3] int n = multinomial_rng([p / 3, 2 * p / 3, 1 - p]', x);
        return n[1] + n[2] + poisson_rng(r);""",
        lambda p, r: plus(stats.binom.pmf(NEW, OLD, p), poisson(r)),
    ),
    "bernoulli": (
        "int jump = bernoulli_rng(0.05); return poisson_rng(p * x + r + 6 * jump);",
        lambda p, r: 0.95 * poisson(p * OLD + r) + 0.05 * poisson(p * OLD + r + 6),
    ),
    "negative binomial": (
        "return neg_binomial_2_rng(p * x + r, 3);",
        lambda p, r: overdispersed(p * OLD + r, 3),
    ),
    "gamma": (
        "return poisson_rng((p * x + r) * gamma_rng(0.7, 0.7));",
        lambda p, r: overdispersed(p * OLD + r, 0.7),
    ),
    "gamma of a varying shape": (
        "return poisson_rng(gamma_rng((p * x + r) / 5, 0.2));",
        lambda p, r: overdispersed(p * OLD + r, (p * OLD + r) / 5),
    ),
    "normal": (
        "return poisson_rng((p * x + r) * exp(normal_rng(0, 0.4)));",
        lambda p, r: lognormal(p * OLD + r, 0.4),
    ),
    "beta": (
        "int kept = beta_binomial_rng(x, 4 * p, 4 * (1 - p)); return kept + poisson_rng(r);",
        lambda p, r: plus(stats.betabinom.pmf(NEW, OLD, 4 * p, 4 * (1 - p)), poisson(r)),
    ),
    "a draw in a branch": (
        """int kept = 0;
        if (x > 2) kept = binomial_rng(x, p);
        return kept + poisson_rng(r * exp(normal_rng(0, 0.4)));""",
        lambda p, r: plus(stats.binom.pmf(NEW, OLD * (OLD > 2), p), lognormal(r, 0.4)),
    ),
    "a family that is not tilted": (
        "int more = discrete_range_rng(0, 1); return more + poisson_rng(p * x + r);",
        lambda p, r: plus(poisson(p * OLD + r), 0.5 * (NEW < 2)),
    ),
}
SERIES = {
    "zeros": [0, 0, 1, 0, 0, 0, 0, 2, 0, 0],
    "tails": [2, 1, 9, 14, 12, 3, 0, 1, 8, 2],
}
OBSERVE = "return binomial_lpmf(y | x, 0.8);"


@functools.cache
def kernel():
    moves = harness.dispatch([code for code, _ in FAMILIES.values()])
    arguments = "int which, real p, real r"
    return kernel_of(arguments, "return poisson_rng(2);", moves, OBSERVE, state="int", y="int")


def exact(y, matrix):
    belief, total = stats.poisson.pmf(COUNTS, 2), 0.0
    for t, value in enumerate(y):
        belief = (belief @ matrix if t else belief) * stats.binom.pmf(value, COUNTS, 0.8)
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


def twisted(particles):
    return Settings.exact(particles, proposal="twisted")


def values(kernel, y, args, settings, seeds):
    def one(seeded):
        try:
            return kernel.value(y, seeded, *args)
        except harness.Rejected:
            return -np.inf

    return over_seeds(one, settings, seeds)


@pytest.mark.parametrize("series", SERIES)
@pytest.mark.parametrize("which", range(len(FAMILIES)), ids=list(FAMILIES))
def test_each_family_is_unbiased(which, series):
    rng, y = np.random.default_rng(which), SERIES[series]
    for p, r in rng.uniform([0.3, 1], [0.9, 3], (2, 2)):
        truth = exact(y, list(FAMILIES.values())[which][1](p, r))
        assert_unbiased(values(kernel(), y, (which, p, r), twisted(256), 150), truth)


@pytest.mark.parametrize("which", [0, 1, 2], ids=list(FAMILIES)[:3])
def test_a_count_far_in_the_tail(which):
    """The bootstrap, with a hundred times the particles, is the control."""
    y, args = [2, 1, 22, 15, 9], (which, 0.6, 2.0)
    truth = exact(y, list(FAMILIES.values())[which][1](*args[1:]))
    assert_unbiased(values(kernel(), y, args, twisted(128), 300), truth)
    assert np.median(values(kernel(), y, args, Settings.exact(12800), 5)) < truth - 5


def test_a_population_that_dies_out_is_little_worse_than_under_the_bootstrap():
    y, args = [3, 1, *[0] * 20, 1, 2, 1, *[0] * 15], (2, 0.7, 0.03)
    truth = exact(y, FAMILIES["multinomial"][1](*args[1:]))
    ours, blind = (values(kernel(), y, args, s, 200) for s in (twisted(256), Settings.exact(256)))
    assert_unbiased(ours, truth)
    assert np.var(np.exp(ours - truth)) < 4 * np.var(np.exp(blind - truth))


@pytest.mark.parametrize("name", ["multinomial", "gamma", "a draw in a branch"])
def test_the_score(name):
    y, which, at = SERIES["tails"], list(FAMILIES).index(name), (0.6, 2.0)
    slopes = over_seeds(
        lambda s: kernel().gradient(y, s, which, *at, vary=[1, 2])[1], twisted(2048), 40
    )
    assert_mean(slopes, reference.gradient(lambda *p: exact(y, FAMILIES[name][1](*p)), *at))


def test_draws_in_a_loop_over_the_state_are_fitted_by_pilot_runs():
    """The loop would never end at a fraction."""
    one_by_one = """int left = x;
    int kept = poisson_rng(r);
    while (left != 0) { kept += bernoulli_rng(p); left -= 1; }
    return kept;"""
    ragged = kernel_of(
        "real p, real r", "return poisson_rng(2);", one_by_one, OBSERVE, state="int", y="int"
    )
    y, args = SERIES["tails"], (0.6, 3.0)
    truth = exact(y, FAMILIES["multinomial"][1](*args))
    assert_unbiased(values(ragged, y, args, twisted(1024), 100), truth)


def test_a_coin_that_changes_nothing_costs_nothing():
    rng = np.random.default_rng(6)
    y = np.cumsum(np.cumsum(0.05 * rng.normal(size=60)) + 0.3 * rng.normal(size=60))
    sds = []
    for coin in "0", "bernoulli_rng(0.5)":
        trend = kernel_of(
            "real k",
            "return [normal_rng(0, 10), normal_rng(0, 10)]';",
            f"""int heads = {coin};
            real level = normal_rng(x[1] + x[2], 0.3 + k * heads);
            return [level, normal_rng(x[2], 0.05)]';""",
            "return normal_lpdf(y | x[1], 0.05);",
            state="vector",
        )
        sds.append(values(trend, y, [0], twisted(256), 40).std())
    assert sds[1] < 2 * sds[0] < 0.2
