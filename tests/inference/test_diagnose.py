"""`diagnose` against direct measurements of the same filters."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pystanpf
from pystanpf import Settings
from tests import reference
from tests.inference import cases
from tests.support import build, log_density

AT = {"level_sd": 1.0, "observation_sd": 1.5}


def test_it_prints_a_report_and_returns_settings(capsys):
    settings = pystanpf.diagnose(*cases.case("level"), seed=1)
    assert (settings.resampling, settings.proposal) == ("moments", "optimal")
    report = capsys.readouterr().out
    for word in "sd of value", "roughness", "sd of gradient", "bias", "lowest ESS":
        assert word in report
    assert f"particles={settings.particles}" in report


def test_noise_and_bias_match_direct_measurement():
    model, data = cases.case("level")
    paper = Settings.paper(64, 1)
    found = pystanpf.diagnose(
        model, data, settings=paper, at=AT, replicates=200, seed=1, details=True
    )
    theta = list(AT.values())
    values = [log_density(model, data, replace(paper, seed=s), theta)[0] for s in range(200)]
    exact = cases.scalar_kalman(data["y"], 1, *theta, 0, 1)
    exact += reference.normal_logpdf(theta, 0, 1.5).sum()
    sd = np.std(values)
    assert found.value_sd == pytest.approx(sd, abs=4 * sd / np.sqrt(200))
    assert found.bias == pytest.approx(np.mean(values) - exact, abs=4 * sd * np.sqrt(2 / 200))
    assert found.roughness > 0.2

    smooth = pystanpf.diagnose(
        model, data, settings=Settings(resampling="moments"), at=AT, seed=1, details=True
    )
    assert smooth.roughness < 0.001
    assert smooth.gradient_sd < found.gradient_sd


def test_it_names_the_step_of_an_outlier():
    model, data = cases.case("level")
    y = data["y"] + 12 * (np.arange(1, 101) == 17)
    found = pystanpf.diagnose(
        model,
        {**data, "y": y},
        settings=Settings(resampling="moments"),
        at=AT,
        seed=1,
        details=True,
    )
    assert found.lowest_ess[0][:2] == (1, 17)


def test_it_counts_the_particles_that_meet_a_nan():
    shift = np.array([9, 1, -0.5, 9])
    data = {"T": 4, "y": [3, 1, 0.5, 3], "shift": shift}
    plain = Settings(particles=1000, resampling="multinomial")
    found = pystanpf.diagnose(
        build("roots"), data, settings=plain, at={"sd": 1}, seed=1, details=True
    )
    expected, error = 1000 * stats.norm.cdf(-shift), 4 * np.sqrt(1000 / 4 / 10)  # Over 10 seeds.
    assert found.most_dead == (1, 3, pytest.approx(expected[2], abs=error))
    assert found.dead == pytest.approx(expected.mean(), abs=error / 2)
    assert "at t = 3" in str(found).splitlines()[-2]


def test_it_finds_a_usable_filter_where_the_defaults_gradient_explodes():
    model, data = cases.case("kitagawa")
    found = pystanpf.diagnose(
        model, data, settings=Settings(resampling="moments"), seed=1, details=True
    )
    assert found.gradient_sd > 10
    better = pystanpf.diagnose(
        model, data, settings=found.recommended, at=found.at, seed=2, details=True
    )
    assert better.gradient_sd < 3


def test_at_must_be_complete():
    with pytest.raises(ValueError, match="observation_sd"):
        pystanpf.diagnose(*cases.case("level"), at={"level_sd": 1})
