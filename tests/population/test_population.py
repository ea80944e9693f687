"""The search, the bridge and its checks, on densities whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from pystanpf.population import checks, evidence, importance, moves
from pystanpf.population.bridge import bridge
from pystanpf.population.members import Population
from pystanpf.sources import search
from pystanpf.sources.adaptation import Adaptation
from pystanpf.sources.mixture import Mixture, effective_size
from tests.inference.cases import errors_off
from tests.population.targets import Noisy, fit, modes_of, normal, slope_of


def standard(x):
    return normal(x).sum(axis=1)


def skewed(x):
    """The logarithms of independent unit exponentials."""
    return (x - np.exp(x)).sum(axis=1)


def one_part(mean, sd, size):
    return Mixture(np.ones(1), np.full((1, size), mean, float), sd**2 * np.eye(size)[None])


def drawn_from(mixture, density, rng):
    points = mixture.draw(4000, rng)
    proposed = mixture.log_density(points).reshape(4, -1)
    raw = Population.scored(density, points.reshape(4, 1000, -1), proposed, rng)
    return raw, importance.Batches([mixture], np.zeros(1), mixture)


def worst_error(points):
    """That of a mean or a variance under `skewed`, in standard errors."""
    columns = np.moveaxis(points + np.euler_gamma, -1, 0)
    return max(errors_off(s, 0) for x in columns for s in (x, x**2 - np.pi**2 / 6))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_mixtures_density_is_that_of_its_draws(size):
    rng = np.random.default_rng(size)
    points = rng.standard_normal((2000, size)) + 3 * (rng.random((2000, 1)) < 0.3)
    mixture = Mixture.of_draws(points, rng)
    assert len(mixture.shares) > 1
    draws = mixture.draw(100_000, rng)
    ratio = np.exp(normal(draws, 0, 0.8).sum(axis=1) - mixture.log_density(draws))
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio)) < 0.05


def test_the_search_copes_with_a_noise_of_many_nats():
    """The last steps are within the noise, so the cloud ends a few posterior sds from the top."""
    top = np.linspace(-1, 1, 6)
    density = Noisy(lambda x: normal(x, top, 0.005).sum(axis=1), sd=10)
    best = modes_of(density, 6, np.random.default_rng(1))[0]
    assert np.abs(best.mean - top).max() < 5 * 0.005


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_cannot_shrink_a_cloud_to_a_point(seed):
    density = Noisy(lambda x: normal(x, 0, 0.1).sum(axis=1), sd=300)
    for cloud in modes_of(density, 1, np.random.default_rng(seed)):
        assert abs(cloud.root.item()) > 0.001


def test_gradients_lead_the_search_in_many_dimensions():
    sds, rng = np.geomspace(0.001, 1, 40), np.random.default_rng(1)
    density = Noisy(lambda x: normal(x, 1, sds).sum(axis=1))

    def slopes(x, seeds):
        return density.values(x, seeds), (1 - x) / sds**2

    [mode] = search.search(density, [search.Cloud(np.zeros(40), np.eye(40))], rng, slopes)
    assert np.abs((mode.mean - 1) / sds).max() < 0.5
    assert np.linalg.norm(mode.root, axis=1) == pytest.approx(sds, rel=0.3)


def test_even_weights_take_one_step():
    result = fit(Noisy(skewed), 3, seed=1)
    assert (result.steps, result.sweeps, result.exchanges) == (1, 0, 0)
    assert worst_error(result.members.points) < 4
    found = evidence.of_weights(result.raw.log_weights)
    assert abs(found.log_value) < 4 * found.error < 0.1


def from_a_narrow_start(seed):
    start = Adaptation(one_part(1, 0.3, 3))
    rng = np.random.default_rng(seed)
    return importance.draw(Noisy(skewed), start, (4, 250), rng, wanted=0, fewest=1000)


def test_poor_early_batches_spoil_nothing(monkeypatch):
    """Equal shares are the control."""
    weights = [from_a_narrow_start(seed)[0].log_weights for seed in range(20)]
    integrals = np.exp([evidence.of_weights(each).log_value for each in weights])
    assert abs(integrals.mean() - 1) < 4 * integrals.std() / np.sqrt(20) < 0.06
    monkeypatch.setattr(importance._Pool, "_log_efficiencies", lambda s: np.zeros(len(s._parts)))
    control = [from_a_narrow_start(seed)[0].log_weights for seed in range(20)]
    ours, theirs = (np.median(list(map(effective_size, each))) for each in (weights, control))
    assert ours > 2 * theirs


@pytest.mark.parametrize("seed", range(3))
def test_drawing_ends_when_noise_makes_most_batches_worthless(seed):
    runs = []

    def counted(x):
        runs.append(len(x))
        assert sum(runs) < 20_000
        return standard(x)

    start, rng = Adaptation(one_part(0, 1, 2)), np.random.default_rng(seed)
    raw, _ = importance.draw(Noisy(counted, 25), start, (4, 50), rng, wanted=60, fewest=200)
    assert raw.values.size >= importance.MOST_PROPOSED * 200


def test_the_source_knows_each_members_density():
    raw, source = from_a_narrow_start(1)
    assert len(set(source.log_shares)) > 2
    found = source.log_density(raw.flat_points, raw.origins.ravel())
    assert found == pytest.approx(raw.proposed.ravel())


def test_a_poor_source_takes_small_steps():
    """One step is the control."""
    density, mixture, rng = Noisy(skewed), one_part(2, 0.5, 4), np.random.default_rng(1)
    given = *drawn_from(mixture, density, rng), density, mixture, 1000, rng
    result = bridge(*given, exchanges=0, sweeps=16)
    assert result.steps > 2
    assert result.mixed
    assert worst_error(result.members.points) < 4
    found = evidence.of_members(density, result.members.points, result.members.values, None, rng)
    assert abs(found.log_value) < 4 * found.error < 0.2
    control = bridge(*given, exchanges=0, sweeps=0)
    assert not control.even
    assert control.mixing.ess < result.mixing.ess / 10


def test_a_noisy_filter_is_exchanged_for_a_larger_one():
    density, mixture, rng = Noisy(standard, sd=2.5), one_part(0, 1, 2), np.random.default_rng(1)
    raw, source = drawn_from(mixture, density, rng)
    result = bridge(raw, source, density, mixture, 1000, rng, exchanges=2, sweeps=16)
    assert result.exchanges > 0
    assert result.density.sd < 1.3
    assert errors_off(result.members.points[..., 0] ** 2, 1) < 4


class Cut:
    """A source that never goes above 0.8 in its first coordinate, as a stuck chain may not."""

    def log_density(self, points, origins):
        return standard(points)


@pytest.mark.parametrize("size", [2, 30])
def test_moves_find_the_mass_that_weights_cannot_see(size):
    density, rng = Noisy(standard, sd=0.3), np.random.default_rng(1)
    points = rng.standard_normal((4, 1000, size))
    points[..., 0] = stats.truncnorm.rvs(-9, 0.8, size=(4, 1000), random_state=rng)
    raw = Population.scored(density, points, normal(points).sum(axis=-1), rng)
    given = raw, Cut(), density, one_part(0, 1, size), 1000, rng
    blind = bridge(*given, exchanges=0, sweeps=0)
    assert blind.even
    assert blind.shifting
    mended = bridge(*given, exchanges=0, sweeps=16)
    assert not mended.shifting
    assert np.mean(mended.members.points[..., 0] > 0.8) == pytest.approx(0.212, abs=0.04)


def exact_members(rng):
    """Their noise is tilted, as that of a weighed or accepted estimate is."""
    points, density = np.log(rng.exponential(size=(4, 1000, 2))), Noisy(skewed)
    members = Population.scored(density, points, np.zeros((4, 1000)), rng)
    return replace(members, values=members.values + density.sd**2), density


def test_a_sweep_keeps_the_posterior(monkeypatch):
    """Without Hastings's ratio it does not, and the check says so."""
    rng, mixture = np.random.default_rng(1), one_part(0, 1, 2)
    members, density = exact_members(rng)
    moved = moves.sweep(members, 1, None, density, mixture, rng)[0]
    assert np.mean(moved.seeds != members.seeds) > 0.3
    assert worst_error(moved.points) < 4
    assert not checks.shifted(members, moved, mixture)

    offers = moves._offers
    monkeypatch.setattr(moves, "_offers", lambda *a: (offers(*a)[0], np.zeros(len(a[0]))))
    wrong = moves.sweep(members, 1, None, density, mixture, rng)[0]
    assert worst_error(wrong.points) > 4
    assert checks.shifted(members, wrong, mixture)


def test_a_funnel_about_an_unknown_mean():
    """The coordinates are the log scale, the mean and ten effects. No warp is the control."""
    y, error = 0.25 * np.random.default_rng(3).normal(size=10), 0.36

    def prior(x):
        effects = normal(x[:, 2:], x[:, 1:2], np.exp(x[:, :1])).sum(axis=1)
        return x[:, 0] + normal(np.exp(x[:, 0])) + normal(x[:, 1]) + effects

    tau = np.arange(0.0005, 2, 0.001)
    covs = [(error**2 + t**2) * np.eye(10) + 1 for t in tau]
    mass = special.softmax([stats.multivariate_normal.logpdf(y, cov=c) for c in covs] + normal(tau))
    low = np.log(tau[np.searchsorted(np.cumsum(mass), 0.1)])
    density = Noisy(lambda x: prior(x) + normal(y, x[:, 2:], error).sum(axis=1))
    assert (
        errors_off(1.0 * (fit(density, 12, 1, slope_of(prior)).members.points[..., 0] < low), 0.1)
        < 4
    )
    assert np.mean(fit(density, 12, 1).members.points[..., 0] < low) < 0.03


def test_one_narrow_peak_among_many():
    """The first coordinate is a frequency."""
    t = np.arange(1, 101)
    y = np.sin(0.9 * t) + np.random.default_rng(1).normal(0, 0.7, 100)

    def frequency(x):
        return np.pi * special.ndtr(x[..., :1])

    def density(x):
        return standard(x) + normal(y, np.sin(frequency(x) * t), np.exp(x[:, 1:] / 2)).sum(axis=1)

    assert np.abs(frequency(fit(Noisy(density), 2, seed=1).members.points) - 0.9).max() < 0.02


def test_a_plateau():
    """The likelihood is flat on one side, so there the posterior is the prior."""
    grid = np.linspace(-6, 6, 2001)[:, None]

    def density(x):
        return standard(x) - np.exp(10 * x[:, 0] - 5)

    mass = special.softmax(density(grid))
    points = fit(Noisy(density), 2, seed=1).members.points[..., 0]
    assert errors_off(1.0 * (points < -1), mass[grid[:, 0] < -1].sum()) < 4
