"""The test of uniformity, against enumeration and simulation."""

import itertools

import numpy as np
import pytest

from pystanpf.calibration import uniformity
from pystanpf.calibration.replication import rank


def inside(ranks, draws, band):
    counts = uniformity.cumulative_counts(np.asarray(ranks), draws)
    return bool(((band[0] <= counts) & (counts <= band[1])).all())


def test_p_values_are_exact_over_every_outcome():
    """An exact p-value is the share of the equally likely outcomes with one as small."""
    outcomes = np.array(list(itertools.product(range(4), repeat=4)))
    p_values = np.array([uniformity.p_value(ranks, 3) for ranks in outcomes])
    assert len(set(p_values.round(9))) > 3
    assert p_values == pytest.approx([np.mean(p_values <= p + 1e-9) for p in p_values])
    for level in 0.02, 0.3:
        band = uniformity.band(4, 3, level)
        assert [inside(ranks, 3, band) for ranks in outcomes] == list(p_values > level)


def test_the_band_holds_uniform_ranks_at_its_level():
    band = uniformity.band(200, 99, 0.05)
    samples = np.random.default_rng(1).integers(100, size=(20_000, 200))
    rejected = np.mean([not inside(ranks, 99, band) for ranks in samples])
    assert rejected == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / len(samples)))


@pytest.mark.parametrize(("mean", "sd"), [(0.5, 1), (-0.5, 1), (0, 0.5), (0, 2)])
def test_a_shifted_narrow_or_wide_posterior_is_caught(mean, sd):
    rng = np.random.default_rng(1)
    ranks = [rank(rng.normal(), rng.normal(mean, sd, 99), rng) for _ in range(200)]
    assert 0 < uniformity.p_value(np.array(ranks), 99) < 0.001


def test_ties_are_broken_evenly():
    rng = np.random.default_rng(1)
    draws = np.array([0, 1 - 2**-53, 1, 2])
    counts = np.bincount([rank(1, draws, rng) for _ in range(3000)], minlength=5)
    assert counts[0] == counts[4] == 0
    assert counts[1:4] == pytest.approx(1000, abs=4 * np.sqrt(3000 * 2 / 9))
