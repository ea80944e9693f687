"""cmdstanpy's other methods on the bundled executable."""

import numpy as np
import pytest

pytestmark = pytest.mark.e2e


@pytest.mark.parametrize("algorithm", ["LBFGS", "BFGS", "Newton"])
@pytest.mark.parametrize(("jacobian", "scale"), [(False, 1.0), (True, 1.5)])
def test_optimize_finds_least_squares(regression, data, exact, algorithm, jacobian, scale):
    fit = regression.optimize(data, seed=1, algorithm=algorithm, jacobian=jacobian)
    np.testing.assert_allclose(fit.beta, exact[0], atol=2e-3)
    assert fit.scale == pytest.approx(scale, abs=2e-3)


def test_optimize_saves_iterations(regression, data):
    fit = regression.optimize(data, seed=1, save_iterations=True, algorithm="LBFGS", history_size=3)
    path = fit.optimized_iterations_pd["lp__"]
    assert len(path) > 3 and path.is_monotonic_increasing


def test_laplace_recovers_the_normal_posterior(regression, data, exact):
    fit = regression.laplace_sample(data, draws=4000, seed=1)
    np.testing.assert_allclose(fit.beta.mean(axis=0), exact[0], atol=0.03)
    np.testing.assert_allclose(np.cov(fit.beta.T), exact[1], rtol=0.1)
    assert np.log(fit.scale).var() == pytest.approx(1 / 3, rel=0.1)


@pytest.mark.parametrize(
    ("options", "draws"),
    [({}, 1000), ({"num_paths": 1}, 1000), ({"psis_resample": False, "num_paths": 2}, 2000)],
)
def test_pathfinder_approximates_the_posterior(regression, data, exact, options, draws):
    fit = regression.pathfinder(data, seed=1, **options)
    assert fit.beta.shape == (draws, 2)
    np.testing.assert_allclose(fit.beta.mean(axis=0), exact[0], atol=0.15)
    np.testing.assert_allclose(fit.beta.std(axis=0), np.sqrt(np.diag(exact[1])), rtol=0.35)


def test_pathfinder_starts_the_sampler(regression, data):
    starts = [{"beta": [0, i], "scale": 1} for i in range(4)]
    inits = regression.pathfinder(data, seed=1, inits=starts).create_inits(seed=1)
    fit = regression.sample(
        data, inits=inits, fixed_param=True, adapt_engaged=False, iter_sampling=1
    )
    np.testing.assert_allclose(fit.scale, [init["scale"] for init in inits])


def test_generate_quantities(regression, data):
    fit = regression.sample(data, chains=2, seed=1, iter_sampling=50, show_progress=False)
    again = regression.generate_quantities(data, fit, seed=2)
    np.testing.assert_allclose(again.twice, fit.twice)
    assert np.unique(again.noise).size == 100, "the chains must not share their random numbers"


def test_generate_quantities_at_the_mode(regression, data, exact):
    again = regression.generate_quantities(data, regression.optimize(data, seed=1))
    np.testing.assert_allclose(again.twice, 2 * exact[0].sum(), atol=5e-3)


@pytest.mark.parametrize("jacobian", [False, True])
def test_log_prob(regression, data, jacobian):
    row = regression.log_prob({"beta": [0.5, 0], "scale": 2}, data, jacobian=jacobian).iloc[0]
    residual = data["y"] - 0.5
    likelihood = -0.5 * residual @ residual - 10 * np.log(2 * np.pi)
    expected = [
        likelihood + (2 + jacobian) * np.log(2) - 4,
        residual.sum(),
        residual @ data["x"],
        2 + jacobian - 4,
    ]
    np.testing.assert_allclose(row, expected, rtol=1e-12)


def test_diagnose_compares_gradients(regression, data):
    table = regression.diagnose({"beta": [0.5, 0], "scale": 2}, data)
    assert table["model"].iloc[2] == pytest.approx(-1)
    assert table["error"].abs().max() < 1e-6


def test_variational_is_refused(regression, data):
    with pytest.raises(RuntimeError, match="'method=variational' is not supported"):
        regression.variational(data)
