"""A proposal that a surrogate screens, on a bent ridge whose integral is 1."""

import functools

import numpy as np

from pystanpf.filters.estimator import estimates
from pystanpf.sources.adaptation import Adaptation, Round
from pystanpf.sources.mixture import Mixture
from tests.population.targets import Noisy, normal

SIZE, NOISE = 8, 0.6


def ridge(x):
    """Each odd coordinate follows the square of the one before."""
    return (normal(x[:, ::2]) + normal(x[:, 1::2], 0.3 * x[:, ::2] ** 2, 0.5)).sum(axis=1)


@functools.cache
def adapted(noise, seed=1):
    """Return a large round, after five from a start that is too narrow."""
    rng, density = np.random.default_rng(seed), Noisy(ridge, NOISE)
    start = Mixture(np.ones(1), np.zeros((1, SIZE)), 0.2 * np.eye(SIZE)[None])
    state = Adaptation(start, noise=noise)
    for _ in range(5):
        state = state.next(density, rng)
    points = state.proposal.draw(3000, rng)
    return Round(state.proposal, points, estimates(density, points, rng))


def test_the_weights_are_unbiased():
    last = adapted(NOISE)
    weights = np.exp(last.values - last.proposal.log_density(last.points))
    for truth, values in (1, weights), (1, weights * last.points[:, 0] ** 2):
        # The screen's own integral is known to about 2%.
        assert abs(values.mean() - truth) < 4 * np.hypot(values.std() / np.sqrt(len(values)), 0.02)
    assert weights.std() < 2


def test_it_learns_from_fewer_runs_than_the_weights_do():
    """The noise alone leaves an efficiency of 0.7. One large weight can spoil a seed's figure."""
    ours, control = ([adapted(n, seed).efficiency for seed in (1, 2, 3)] for n in (NOISE, None))
    assert np.median(ours) > 2 * np.median(control)


def test_a_wrong_guess_leaves_the_density_true():
    rng, screened = np.random.default_rng(2), adapted(NOISE).proposal
    draws = screened.draw(3000, rng)
    ratio = np.exp(screened.mixture.log_density(draws) - screened.log_density(draws))
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio)) < 0.2
    assert ratio.std() > 0.5  # The two differ.
