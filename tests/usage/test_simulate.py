"""`simulate`, against the distributions that the models state."""

import os

import numpy as np
import pytest
from scipy import stats

import pystanpf
from tests.support import build

AT = {"phi": 0.7, "sigma_v": 1.2, "sigma_e": 0.5}
PANEL = {"G": 3, "steps": [400, 0, 900], "anchored": 0}
LEVELS = {"level": [-3, 0, 5]}


def assert_standard_normal(z):
    """Each of the two checks fails by chance with probability under 1e-4."""
    assert stats.kstest(z, "norm").pvalue > 1e-4
    assert_uncorrelated(z[1:], z[:-1])


def assert_uncorrelated(a, b):
    assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(len(a))


def test_innovations_and_errors_are_independent_normals():
    drawn = pystanpf.simulate(build("linear_gaussian"), {"T": 5000}, AT, seed=1)
    x, y = drawn.states, drawn.y
    assert x.shape == y.shape == (5000,)
    innovations, errors = (x - 0.7 * np.r_[0, x[:-1]]) / 1.2, (y - x) / 0.5
    assert_standard_normal(innovations)
    assert_standard_normal(errors)
    assert_uncorrelated(innovations, errors)


def test_the_first_state_comes_from_initial_rng():
    model, at = build("stochastic_volatility"), {"mu": -1, "phi": 0.96, "sigma": 0.28}
    data = {"T": 1, "y": [0]}
    first = [pystanpf.simulate(model, data, at, seed=seed).states[0] for seed in range(200)]
    assert_standard_normal(np.array(first) + 1)  # The stationary sd is 1.


def test_only_the_seed_matters():
    def draw(seed, **extra):
        return pystanpf.simulate(build("linear_gaussian"), {"T": 9, **extra}, AT, seed=seed).y

    assert np.array_equal(draw(1), draw(1, y=np.full(9, np.nan), pf=pystanpf.Settings(seed=5)))
    assert len({*draw(1), *draw(2), *draw(None), *draw(None)}) == 36


@pytest.mark.parametrize("steps", [0, 1])
def test_the_shortest_series(steps):
    drawn = pystanpf.simulate(build("linear_gaussian"), {"T": steps}, AT, seed=1)
    assert drawn.y.shape == drawn.states.shape == (steps,)


def test_an_epidemic_is_made_of_integers():
    data = {"T": 30, "population": 10_000, "start": [9950, 50], "substeps": 4}
    at = {"beta": 1.2, "gamma": 0.5, "rho": 0.6, "phi": 20}
    drawn = pystanpf.simulate(build("sir"), data, at, seed=1)
    assert drawn.y.dtype == drawn.states.dtype == np.int64
    assert (drawn.y.shape, drawn.states.shape) == ((30,), (30, 3))
    susceptible, _, cases = drawn.states.T
    assert np.array_equal(cases, -np.diff(susceptible, prepend=9950))
    mean = 0.6 * cases + 0.1
    assert abs(np.sum(drawn.y - mean)) < 4 * np.sqrt(np.sum(mean + mean**2 / 20))


def test_vectors_and_matrices_keep_their_layout():
    a, h = np.array([[0.5, 0.4], [-0.2, 0.3]]), np.array([[1, 0], [2, -1], [0, 3]])
    root = np.array([[1, 0], [0.6, 0.8]])
    at = {"A": a, "sigma_v": [1, 2], "L_corr": root, "sigma_e": [0.1, 0.2, 0.3]}
    data = {"T": 2000, "D": 2, "M": 3, "H": h}
    drawn = pystanpf.simulate(build("multivariate_linear_gaussian"), data, at, seed=1)
    x = drawn.states
    innovations = np.linalg.solve([[1], [2]] * root, (x[1:] - x[:-1] @ a.T).T)
    for z in (*innovations, *((drawn.y - x @ h.T) / at["sigma_e"]).T):
        assert_standard_normal(z)
    assert_uncorrelated(*innovations)


def test_a_panel_gives_one_series_a_call(panel):
    drawn = pystanpf.simulate(panel, PANEL, LEVELS, seed=1, observed="sales")
    assert [x.shape for x in drawn.states] == [(400, 1), (0, 1), (900, 1)]
    assert [y.shape for y in drawn.y] == [(400,), (0,), (900,)]
    first, last = drawn.states[0][:, 0] + 3, drawn.states[2][:, 0] - 5
    assert_standard_normal(np.r_[first, last])
    assert_uncorrelated(first, last[:400])


def test_threads_lose_no_series(panel, monkeypatch):
    data, at = {"G": 40, "steps": [300] * 40, "anchored": 0}, {"level": np.zeros(40)}
    alone = pystanpf.simulate(panel, data, at, seed=1, observed="sales")
    monkeypatch.setenv("STAN_NUM_THREADS", "2")
    assert np.array_equal(pystanpf.simulate(panel, data, at, seed=1, observed="sales").y, alone.y)
    assert os.environ["STAN_NUM_THREADS"] == "2"


def test_a_placeholder_never_reaches_the_result(panel):
    data = {**PANEL, "anchored": 1}
    with pytest.raises(ValueError, match="uses the values of 'sales' outside the filter"):
        pystanpf.simulate(panel, data, LEVELS, observed="sales")
    drawn = pystanpf.simulate(panel, {**data, "sales": np.full((3, 900), 10)}, LEVELS, seed=1)
    assert_standard_normal(drawn.states[2][:, 0] - 15)


def test_nor_does_a_difference_between_placeholders(panel):
    with pytest.raises(ValueError, match="uses the values of 'sales' outside the filter"):
        pystanpf.simulate(panel, {**PANEL, "anchored": 2}, LEVELS, observed="sales")


@pytest.mark.parametrize(
    ("data", "at", "error", "message"),
    [
        ({"T": 5}, {"phi": 0.7}, ValueError, r"lacks \['sigma_v', 'sigma_e'\]"),
        ({"T": 5}, {**AT, "rho": 1}, ValueError, r"names \['rho'\].*'phi'"),
        ({"T": 5}, {**AT, "sigma_v": -1}, ValueError, r"(?s)values in at.*-1"),
        ({"T": 5}, {**AT, "phi": [1, 2]}, ValueError, "name=phi"),
        ({"T": 5}, [0.7, 1.2, 0.5], TypeError, "must map each parameter"),
        ({}, AT, RuntimeError, "name=T"),
        ({"T": 5, "y": [1, 2]}, AT, RuntimeError, "name=y"),
        ({"T": 2000}, {**AT, "phi": 10}, RuntimeError, r"at t = \d+"),
    ],
)
def test_bad_input_names_its_cause(data, at, error, message):
    with pytest.raises(error, match=message):
        pystanpf.simulate(build("linear_gaussian"), data, at, seed=1)


def test_the_filter_works_after_a_failed_simulation():
    model = build("linear_gaussian")
    bridge = model.bridgestan({"T": 2, "y": [1, 2], "pf": pystanpf.Settings()})
    before = bridge.log_density(np.zeros(3), propto=False)
    with pytest.raises(RuntimeError):
        pystanpf.simulate(model, {"T": 2000}, {**AT, "phi": 10}, seed=1)
    assert bridge.log_density(np.zeros(3), propto=False) == before


def test_a_model_without_observation_rng_is_told_so():
    model = build("counts")
    at = dict.fromkeys(model.src_info()["parameters"], 0.5)
    with pytest.raises(RuntimeError, match="observation_rng"):
        pystanpf.simulate(model, {"T": 5}, at)
