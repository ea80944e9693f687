"""Filtered summaries and smoothed paths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pystanpf import Settings
from tests import harness, reference
from tests.checks import assert_mean, over_seeds, standard_error
from tests.filter.common import LINEAR, NILE, kernel_of


def assert_smoothed(paths, exact):
    mean, variance = exact.smoothed_mean.reshape(paths.shape[1:]), exact.smoothed_cov
    if variance.ndim == 3:
        variance = np.diagonal(variance, axis1=1, axis2=2)
    assert_mean(paths, mean)
    assert_mean((paths - mean) ** 2, variance.reshape(mean.shape))


def paths(kernel, y, settings, args, draws):
    return np.array([kernel.states(y, settings, *args, seed=seed) for seed in range(draws)])


def test_filtered_moments_of_the_nile():
    y, kernel = reference.load("nile", "volume"), harness.kernel("random_walk")
    exact = reference.nile(y)

    def run(settings):
        s = kernel.summary(y, settings, *NILE)
        assert s.terms.sum() == pytest.approx(kernel.value(y, settings, *NILE), rel=1e-13)
        return s.mean[-1], s.sd[-1] ** 2 + 1469.1, s.mean[0], s.terms[50]

    expected = 798.37, 5501.26, exact.filtered_mean[0], exact.terms[50]
    assert_mean(over_seeds(run, Settings.exact(4096), 40), expected, allowance=[0.005, 0.005, 0, 0])


@pytest.mark.parametrize("settings", [Settings(particles=512), Settings.paper(512)], ids=repr)
def test_the_smoothed_nile_at_every_step(settings):
    y = reference.load("nile", "volume").astype(float)
    y[60:70] = np.nan
    assert_smoothed(
        paths(harness.kernel("random_walk"), y, settings, NILE, 1000), reference.nile(y)
    )


def test_a_count_state_with_no_transition_density():
    y = reference.simulate_counts(30, seed=2)
    drawn = paths(harness.kernel("counts"), y, Settings(particles=256), (0.75, 2.5), 1500)
    assert np.array_equal(drawn, drawn.round())
    assert_smoothed(drawn, reference.counts(y, smooth=True))


@pytest.mark.parametrize("second", [0.6, 0.0], ids=["regular", "singular"])
def test_a_vector_state(second):
    a, factor, h = np.array([[0.7, 0.3], [0.5, 0.2]]), np.array([[1, 0], [0.4, second]]), [[1, 0.5]]
    y = np.random.default_rng(3).normal(size=(12, 1))
    kernel = harness.kernel("multivariate_linear_gaussian")
    exact = reference.kalman(
        y,
        initial_mean=[0, 0],
        initial_cov=factor @ factor.T,
        transition=a,
        transition_cov=factor @ factor.T,
        observation=h,
        observation_cov=0.64,
    )
    assert_smoothed(paths(kernel, y, Settings(particles=512), (a, factor, h, [0.8]), 1500), exact)


@pytest.mark.parametrize(
    ("transition", "has_density"),
    [
        ("return normal_rng(x, s);", True),
        ("return x + 2 * normal_rng(0, s) - normal_rng(0, 1);", True),
        ("return student_t_rng(4, x, s);", True),
        ("return x + student_t_rng(4, 0, s);", False),
        ("return uniform_rng(x - s, x + s);", False),
    ],
)
def test_the_compiler_finds_the_density_for_backward_sampling(transition, has_density):
    text = harness.program("real s", "return normal_rng(0, s);", transition, "return -x * x;")
    source = harness.translate(harness.mir(text)).source
    assert ("Role::derived_density" in source) == has_density


def test_backward_sampling_through_a_multi_normal_of_fixed_size():
    kernel = kernel_of(
        "real s",
        "return multi_normal_rng([0, 0]', [[s, 0.3], [0.3, s]]);",
        "return multi_normal_rng(0.5 * x, [[s, 0.3], [0.3, s]]);",
        "return normal_lpdf(y | x[1], 1);",
        state="vector",
    )
    assert "Role::derived_density" in kernel.source
    y, q = np.array([1.0, -0.5, 2.0, 0.3]), np.array([[0.8, 0.3], [0.3, 0.8]])
    exact = reference.kalman(
        y,
        initial_mean=[0, 0],
        initial_cov=q,
        transition=0.5 * np.eye(2),
        transition_cov=q,
        observation=[[1, 0]],
        observation_cov=1,
    )
    assert_smoothed(paths(kernel, y, Settings(particles=512), [0.8], 1500), exact)


def test_backward_sampling_through_a_negative_binomial():
    kernel = kernel_of(
        "real phi",
        "return poisson_rng(3);",
        "return neg_binomial_2_rng(1 + x, phi);",
        "return poisson_lpmf(y | x + 0.5);",
        state="int",
        y="int",
    )
    assert "Role::derived_density" in kernel.source
    x = np.arange(60)
    first = stats.poisson.pmf(x, 3) * stats.poisson.pmf(2, x + 0.5)
    second = stats.nbinom.pmf(x, 4, 4 / (5 + x[:, None])) * stats.poisson.pmf(9, x + 0.5)
    joint = first[:, None] * second
    exact = np.array([joint.sum(axis=1), joint.sum(axis=0)]) @ x / joint.sum()
    assert_mean(paths(kernel, [2, 9], Settings(particles=512), [4], 1500)[..., 0], exact)


def test_a_state_whose_noise_vanishes_for_some_particles():
    """The walk stops for good once it is negative."""
    kernel = kernel_of(
        "real s",
        "return normal_rng(0, s);",
        "return normal_rng(x, x > 0 ? s : 0);",
        "return normal_lpdf(y | x, 1);",
    )
    y, rng = np.array([0.5, 0, 0.5]), np.random.default_rng(1)
    prior = rng.normal(size=(500_000, 3))
    for t in (1, 2):
        prior[:, t] = prior[:, t - 1] + (prior[:, t - 1] > 0) * prior[:, t]
    weights = np.exp(reference.normal_logpdf(y, prior, 1).sum(axis=1))
    drawn = paths(kernel, y, Settings(particles=512), [1], 1500)[..., 0]
    assert_mean(drawn, np.average(prior, axis=0, weights=weights))


def test_backward_sampling_leaves_the_line_of_ancestors():
    """One model, with a density that the compiler can and cannot find, on the same noise."""
    found, hidden = (
        kernel_of("real s", "return normal_rng(0, s);", move, "return normal_lpdf(y | x, 1);")
        for move in ("return logistic_rng(x, s);", "return x + logistic_rng(0, s);")
    )
    y = reference.simulate_linear_gaussian(50, seed=1)
    sampled, traced = (
        k.one_run_states(y, Settings.exact(128), 0.8, seed=1)[:, 0] for k in (found, hidden)
    )
    assert sampled[-1] == pytest.approx(traced[-1])
    assert np.mean(np.isclose(sampled, traced)) < 0.2


@pytest.mark.parametrize(
    "options",
    [{}, {"resampling": "systematic", "ess_threshold": 0.5}, {"proposal": "twisted"}],
    ids=str,
)
def test_the_weight_of_a_run_corrects_its_path(options):
    """With four particles a path is biased, unless it is weighted by its own run's likelihood."""
    y, at = np.array([2.0, 2.5, 0.5]), (0.7, 1.2, 1.0)
    kernel, exact = harness.kernel("linear_gaussian"), reference.linear_gaussian(y, *at)
    runs = [
        Settings(particles=4, seed=s, **{"resampling": "ordered", **options}) for s in range(6000)
    ]
    weights = np.exp([[kernel.value(y, run, *at) - exact.loglik] for run in runs])

    def errors(shift):
        drawn = [
            kernel.one_run_states(
                y, replace(run, seed=run.seed + shift), *at, seed=run.seed + 10**6
            )
            for run in runs
        ]
        return np.array(drawn)[..., 0] - exact.smoothed_mean

    same = errors(0)
    assert_mean(weights * same, 0)
    assert_mean(weights * same**2, exact.smoothed_cov)
    # The twist is exact for this model, and leaves little to correct.
    if "proposal" not in options:
        for control in (same, weights * errors(len(runs))):
            assert abs(control[:, 0].mean()) > 8 * standard_error(control[:, 0])


def test_only_the_very_call_that_weighed_the_draw_keeps_its_run():
    y, kernel, four = (
        np.array([2.0, 2.5, 0.5]),
        harness.kernel("linear_gaussian"),
        Settings.exact(4),
    )

    def distinct(y=y, settings=four, at=LINEAR):
        return len(np.unique(paths(kernel, y, settings, at, 100)[:, -1]))

    with kernel.weighed_by(y, four, *LINEAR):
        assert 1 < distinct() <= 4
        assert distinct(y=np.r_[y, np.nan]) == distinct(y=y[:2]) == 100
        assert distinct(at=(0.7, 1.2, 1.1)) == distinct(settings=Settings.exact(4, 2)) == 100
    assert distinct() == 100
    blending = Settings(particles=4, resampling="moments")
    with kernel.weighed_by(y, blending, *LINEAR):
        assert distinct(settings=blending) == 100
