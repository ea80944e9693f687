"""Whole-numbered states, generated quantities, the bare header and the fallback, in real Stan."""

import functools

import bridgestan
import numpy as np
import pytest

import pystanpf
from pystanpf import Settings
from pystanpf.toolchain import find_compiler
from pystanpf.toolchain.bundled import Bundled
from pystanpf.toolchain.program import Job, Program
from tests import reference
from tests.checks import assert_mean, assert_unbiased, over_seeds
from tests.support import build, log_density, source

MIXED = {
    "T": 5,
    "G": 5,
    "y": [[7, 9], [6, 5], [-1, -1], [3, 6], [5, 2]],
    "gap": [1, 0.5, 2, 1, 0.7],
    "grow_at": 0,
    "pf": Settings(particles=40).vector,
}


@functools.cache
def bare_header():
    """The library of a build that has stan/particle_loglik.hpp and nothing from the compiler."""
    job = Job(Program.read(source("mixed")), '#include "particle_loglik.hpp"\n')
    return Bundled(find_compiler(), progress=False).build(job)[1]


def mixed(kernel, **changes):
    library = build("mixed").library if kernel == "compiled" else bare_header()
    return bridgestan.StanModel(library, MIXED | changes, warn=False)


def generated(bridge, theta, seed=1):
    values = bridge.param_constrain(np.asarray(theta), include_gq=True, rng=bridge.new_rng(seed))
    names = np.array(bridge.param_names(include_gq=True))
    return lambda prefix: values[np.char.startswith(names, prefix)]


@pytest.mark.e2e
def test_the_bare_header_finds_the_discrete_draws_by_itself():
    compiled, bare = (
        np.r_[mixed(kernel).log_density_gradient(np.array([0.7, 0.4]))]
        for kernel in ("compiled", "bare")
    )
    np.testing.assert_allclose(bare, compiled, rtol=1e-9)


@pytest.mark.e2e
@pytest.mark.parametrize("kernel", ["compiled", "bare"])
def test_generated_quantities_of_a_vector_state(kernel):
    bridge, theta = mixed(kernel, pf=Settings(particles=1000).vector), np.array([0.5, 1.0])
    get = generated(bridge, theta)
    value = bridge.log_density(theta, propto=False)
    assert get("filtered:1").sum() == pytest.approx(value) == get("constant_arguments")[0]
    assert get("filtered:1")[2] == pytest.approx(0, abs=1e-14)
    assert get("filtered:2")[2] == pytest.approx(1000)
    assert (get("filtered:3")[0], get("filtered:4")[0]) == (8, 0)
    counts, levels = get("x.").reshape(2, 5)
    assert np.array_equal(counts, counts.round())
    assert not np.array_equal(levels, generated(bridge, theta, seed=2)("x.")[5:])


def test_the_constructors_in_stan_match_those_in_python():
    made = generated(mixed("compiled"), [0.5, 1.0])("made").reshape(16, 4).T
    other = {"proposal": "ukf", "resampling": "soft", "gradient": "mop", "noise": "lattice"}
    assert list(map(Settings.from_vector, made)) == [
        Settings(particles=8, seed=2),
        Settings.exact(8, 2),
        Settings.paper(8, 2),
        Settings(particles=8, seed=2, ess_threshold=0, discount=0.5, **other),
    ]


@pytest.mark.e2e
@pytest.mark.parametrize("kernel", ["compiled", "bare"])
@pytest.mark.parametrize(
    ("theta", "changes", "message"),
    [
        ([0.5, -1], {}, r"(?s)at t = 1.*normal_rng: Scale parameter is -1.*= -1"),
        ([1.5, 1], {}, r"(?s)at t = 2 \(y\[2\] = \[6, 5\]\).*binomial_rng: Probability"),
        ([0.5, np.inf], {}, r"(?s)at t = 1.*Scale parameter is inf"),
        ([0.5, 1], {"y": [[1, -4]] * 5}, r"(?s)y\[1\] = \[1, -4\].*Random variable\[2\] is -4"),
        ([0.5, 1], {"G": 4, "gap": [1] * 4}, "at t = 5: .*index 5 (is )?out of range"),
        ([0.5, 1], {"grow_at": 3}, "at t = 3: transition_rng returned a state of size 3"),
        ([0.5, 1], {"pf": Settings.paper(8).vector}, 'Use gradient="score"'),
    ],
)
def test_both_kernels_name_the_cause(kernel, theta, changes, message):
    with pytest.raises(RuntimeError, match=message):
        mixed(kernel, **changes).log_density_gradient(np.array(theta, dtype=float))


def test_a_rejection_names_the_arguments_and_the_line():
    bridge = build("stochastic_volatility").bridgestan({"T": 1, "y": [0.1], "pf": Settings()})
    with pytest.raises(
        RuntimeError, match=r"(?s)volatility.stan', line 4.*mu = 0, phi = 1, sigma = 1"
    ):
        bridge.log_density_gradient(np.array([0, 50.0, 0]))


def test_a_gradient_that_would_overflow_the_energy_is_a_rejection():
    """The slope in mu is about exp(-mu) / 2."""
    bridge = build("stochastic_volatility").bridgestan({"T": 1, "y": [1.0], "pf": Settings()})
    gradient = bridge.log_density_gradient(np.array([-200.0, 0, -9]))[1]
    assert gradient[0] == pytest.approx(np.exp(200) / 2, rel=0.01)
    with pytest.raises(RuntimeError, match=r"the gradient in mu is 2\.6\d*e\+173"):
        bridge.log_density_gradient(np.array([-400.0, 0, -9]))


def test_a_chain_goes_on_after_a_rejection_and_stops_at_a_bad_size():
    options = {"chains": 1, "iter_warmup": 0, "iter_sampling": 20, "adapt_engaged": False}
    options |= {"seed": 1, "inits": {"survival": 0.5, "sd": 0.5}, "show_progress": False}
    fit = build("mixed").sample(MIXED, step_size=0.3, **options)
    assert fit.divergences[0] > 0
    assert np.all(fit.stan_variable("sd") > 0)
    with pytest.raises(RuntimeError, match="index 5 is out of range for gap"):
        build("mixed").sample(MIXED | {"G": 4, "gap": [1] * 4}, **options)


def test_a_fractional_count_is_refused():
    with pytest.raises(RuntimeError, match=r"int variable contained non-int.*name=y"):
        build("mixed").bridgestan(MIXED | {"y": [[2.5, 1]] * 5})


REGIMES = {"T": 40, "y": np.random.default_rng(1).normal(np.repeat([-1, 1, -1, 1], 10), 0.9)}
SWITCHING = [0.9, 0.8, -1, 1, 0.9]


def test_switching_regimes_against_hmm_marginal():
    model = build("regimes")
    value, gradient = log_density(model, REGIMES | {"exact": 1}, Settings(), SWITCHING)
    results = over_seeds(
        lambda s: np.r_[log_density(model, REGIMES | {"exact": 0}, s, SWITCHING)],
        Settings(particles=4096, discount=1),
        60,
    )
    assert_unbiased(results[:, 0], value)
    assert_mean(results[:, 1:], gradient)


def test_smoothed_regimes_against_stans_own():
    bridge = build("regimes").bridgestan(REGIMES | {"exact": 0, "pf": Settings(particles=512)})
    theta = bridge.param_unconstrain(np.array(SWITCHING))
    second = np.mean([generated(bridge, theta, s)("regime") == 2 for s in range(1000)], axis=0)
    exact = generated(bridge, theta)("second")
    assert np.all(np.abs(second - exact) < 4 * np.sqrt(exact * (1 - exact) / 1000) + 1 / 1000)


@pytest.mark.parametrize("gradient", ["score", "mop"])
def test_the_autodiff_kernel_runs_a_custom_proposal(gradient):
    model = pystanpf.compile_model(source("steered"), kernel="autodiff")
    y = reference.simulate_linear_gaussian(6, seed=1)

    def exact(phi, sigma):
        return reference.linear_gaussian(y, phi, sigma, 1.0).loglik

    results = over_seeds(
        lambda s: np.r_[log_density(model, {"T": 6, "y": y}, s, [0.7, 1.2])],
        Settings(particles=1000, proposal="custom", gradient=gradient, discount=1),
        50,
    )
    assert_unbiased(results[:, 0], exact(0.7, 1.2))
    assert_mean(results[:, 1:], reference.gradient(exact, 0.7, 1.2))
