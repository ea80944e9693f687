"""Real Stan builds of one model on both kernels give the same value and gradient."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pystanpf import Settings
from tests import reference
from tests.support import build, log_density

RNG = np.random.default_rng(1)
GAPPY = np.r_[np.nan, reference.simulate_linear_gaussian(20, seed=1), np.nan, 0.3, np.nan]
CASES = {
    "stochastic_volatility": (
        {"T": 60, "y": reference.simulate_stochastic_volatility(60, seed=1)},
        [-0.2, 0.95, 0.2],
    ),
    "linear_gaussian": ({"T": len(GAPPY), "y": GAPPY}, [0.7, 1.2, 1.0]),
    "lorenz63": (
        {
            "T": 4,
            "y": [[-8.6, -4.9], [-4.8, -9.5], [np.nan, np.nan], [-9.0, -11.0]],
            "x0": [-5.9, -5.5, 24.6],
            "h": 0.005,
            "substeps": 10,
            "sigma_r": 1.2,
        },
        [1.2, 10, 28, 8 / 3],
    ),
    "poisson_ar1": (
        {"T": 30, "K": 3, "y": RNG.poisson(2, 30), "Z": RNG.normal(size=(30, 3))},
        [0.3, -0.2, 0.1, 0.6, 0.5],
    ),
}
FILTERS = [
    Settings(particles=50),
    Settings(particles=50, resampling="moments"),
    Settings.paper(50),
    Settings.exact(50),
    Settings(particles=50, resampling="systematic"),
    Settings(particles=19, resampling="soft"),
    Settings(particles=19, resampling="transport"),
]


@pytest.mark.parametrize("settings", FILTERS, ids=repr)
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.e2e] * (n == "stochastic_volatility")) for n in CASES],
)
def test_value_and_gradient(name, settings):
    data, theta = CASES[name]
    models = [build(name, kernel) for kernel in ("compiled", "autodiff")]
    assert [model.kernel for model in models] == ["compiled", "autodiff"]
    compiled, autodiff = (np.r_[log_density(model, data, settings, theta)] for model in models)
    np.testing.assert_allclose(compiled, autodiff, rtol=1e-9)


@pytest.mark.parametrize("resampling", ["moments", "ordered"])
@pytest.mark.parametrize("name", CASES)
def test_the_twisted_filter(name, resampling):
    """Its fit takes differences, which magnify rounding."""
    settings = Settings(particles=50, proposal="twisted", resampling=resampling)
    data, theta = CASES[name]
    compiled, autodiff = (
        np.r_[log_density(build(name, kernel), data, settings, theta)]
        for kernel in ("compiled", "autodiff")
    )
    np.testing.assert_allclose(compiled, autodiff, rtol=1e-5)


@pytest.mark.parametrize("kernel", ["compiled", "autodiff"])
def test_the_same_bits_without_autodiff_and_from_two_threads(kernel):
    model, (data, _) = build("stochastic_volatility", kernel), CASES["stochastic_volatility"]
    bridges = [model.bridgestan({**data, "pf": settings}) for settings in FILTERS]
    at = np.array([-0.2, 3.0, -1.5])

    def run(bridge):
        return np.r_[bridge.log_density_gradient(at, propto=False)].tolist()

    alone = list(map(run, bridges))
    assert [b.log_density(at, propto=False) for b in bridges] == pytest.approx(
        [a[0] for a in alone], rel=1e-15
    )
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, bridges[::-1] * 3)) == alone[::-1] * 3
