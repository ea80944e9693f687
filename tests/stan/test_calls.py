"""What takes a whole program: repeated series, a model that reads its past, and Stan's messages."""

import ctypes
import json

import numpy as np
import pytest
from scipy import stats

import pystanpf
from pystanpf import Settings
from pystanpf.density.problem import Problem
from pystanpf.density.target import Target, calls_in
from tests import harness, support
from tests.checks import assert_mean, assert_unbiased, over_seeds

TWINS = [[0, 2, 0], [1, 0, 0]] * 10


@pytest.fixture(scope="module")
def model():
    return support.build("contagion")


def data_for(cases, **changes):
    sizes = dict(zip(("G", "T"), np.shape(cases), strict=True))
    return {**sizes, "cases": cases, "layout": 0, "lag": 1, "copied": 0, **changes}


def bridge(model, cases, settings, **changes):
    return model.bridgestan(data_for(cases, pf=settings, **changes))


@pytest.mark.parametrize("layout", [0, 2], ids=["loop", "map_rect"])
def test_identical_series_get_independent_noise(model, layout):
    x = np.linspace(-8, 8, 321)
    chance = stats.poisson.pmf(np.arange(3)[:, None], np.exp(x)) @ stats.norm.pdf(x, 0, 1.5) * 0.05

    def value(settings):
        stan = bridge(model, TWINS, settings, layout=layout)
        return stan.log_density(np.zeros(21), propto=False)

    values = over_seeds(value, Settings(particles=200, resampling="systematic"), 200)
    assert_unbiased(values, np.log(chance[TWINS]).sum())


def test_the_first_of_them_keeps_the_noise_of_a_lone_call(model):
    settings, y = Settings.exact(128), TWINS[0]
    stan = bridge(model, [y, y], settings)
    first, second = stan.param_constrain(np.zeros(3), include_gq=True, rng=stan.new_rng(1))[3:5]
    lone = harness.kernel("contagion").value(y, settings, 0, 0, y, 1)
    assert first == pytest.approx(lone, rel=1e-12)
    assert second != pytest.approx(lone, rel=1e-9)


@pytest.mark.parametrize(
    "cases", [TWINS, np.c_[np.arange(20), np.ones((20, 2))]], ids=["twins", "distinct"]
)
@pytest.mark.parametrize("threads", ["1", "2"])
@pytest.mark.parametrize("layout", [1, 2], ids=["reduce_sum", "map_rect"])
def test_threads_and_particle_filter_agree_with_a_loop(model, cases, layout, threads, monkeypatch):
    at, settings = np.r_[np.linspace(-1, 1, 10), np.zeros(10), 0.2], Settings.exact(256)
    in_loop = np.r_[bridge(model, cases, settings).log_density_gradient(at, propto=False)]
    monkeypatch.setenv("STAN_NUM_THREADS", threads)
    stan = bridge(model, cases, settings, layout=layout)
    for _ in range(20):
        assert np.r_[stan.log_density_gradient(at, propto=False)] == pytest.approx(
            in_loop, rel=1e-12
        )
    loglik, again = stan.param_constrain(at, include_gq=True, rng=stan.new_rng(1))[21:61].reshape(
        2, 20
    )
    assert loglik.sum() == pytest.approx(in_loop[0], rel=1e-12)
    assert np.array_equal(loglik, again)


def last_states(model, layout, *, weighed=True):
    """The calls on two identical series with two particles each, and 300 draws of their states."""
    problem = Problem(model, data_for([[1]] * 2, layout=layout), stan_seed=1)
    target, rng = Target(problem, Settings.exact(2)), problem.stan.new_rng(1)
    rows = np.array([target.constrain(np.zeros(3), rng, weighed=weighed) for _ in range(300)])
    return calls_in(target.report(np.zeros(3))), rows[:, -2:].T


@pytest.mark.parametrize("layout", [0, 1, 2], ids=["loop", "reduce_sum", "map_rect"])
def test_each_repeat_draws_its_path_from_its_own_run(model, layout):
    for call, last in zip(*last_states(model, layout), strict=True):
        # The two particles that the paths end in are those that gave the likelihood.
        chance = stats.poisson.pmf(1, np.exp(np.unique(last))).sum() / 2
        assert np.log(chance) == pytest.approx(call.loglik, abs=0.01)


@pytest.mark.parametrize(
    ("layout", "weighed"), [(0, False), (3, True), (4, True)], ids=["unweighed", "power", "mixture"]
)
def test_a_run_that_is_not_the_draws_weight_gives_no_path(model, layout, weighed):
    x = np.linspace(-8, 8, 321)
    mean = np.average(x, weights=stats.poisson.pmf(1, np.exp(x)) * stats.norm.pdf(x, 0, 1.5))
    for last in last_states(model, layout, weighed=weighed)[1]:
        assert len(np.unique(last)) == len(last)
        assert_mean(last, mean)


def test_a_watch_quotes_stan_on_an_invalid_particle(model):
    stan, library = bridge(model, [[2, 1]], Settings.exact(1000)), ctypes.CDLL(model.library)
    library.pystanpf_report.restype = ctypes.c_char_p
    library.pystanpf_watch()
    stan.log_density(np.array([0, -0.5]), propto=False)
    (report,) = json.loads(library.pystanpf_report())
    assert report["invalid"] == pytest.approx([0, 500], abs=64)  # The rate is exp(x) - 1.
    assert "poisson_lpmf: Rate parameter is -0." in report["rejection"]
    assert "'contagion.stan', line 15" in report["rejection"]


AT = {"level": [-1, 0], "gain": 0.6}


@pytest.mark.parametrize("given", [None, 0, 7])
@pytest.mark.parametrize("layout", [0, 1])
def test_a_simulation_reads_its_own_past(model, given, layout):
    data = data_for(np.full((2, 3000), given), layout=layout)
    if given is None:
        del data["cases"]
    drawn = pystanpf.simulate(
        model, data, AT, seed=1, **({"observed": "cases"} if given is None else {})
    )
    for y, x in zip(drawn.y, drawn.states, strict=True):
        rate = np.exp(x) + 0.6 * np.r_[0, y[:-1]]
        z = (y - rate) / np.sqrt(rate)
        assert abs(z.mean()) < 4 / np.sqrt(len(z))
        assert abs(np.corrcoef(z[1:], y[:-1])[0, 1]) < 4 / np.sqrt(len(z))


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"lag": 0}, "not yet simulated"), ({"copied": 1}, "Argument 5 .* made from 'cases'")],
)
def test_or_else_it_refuses(model, changes, message):
    with pytest.raises(ValueError, match=message):
        pystanpf.simulate(model, data_for(np.zeros((2, 30)), **changes), AT, seed=1)
