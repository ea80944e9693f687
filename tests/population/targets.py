"""Log densities in NumPy, with a filter's noise added, and the sampler's own path through them."""

import contextlib
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
from scipy import special

from pystanpf.filters.estimator import estimates
from pystanpf.population import importance
from pystanpf.population.bridge import bridge
from pystanpf.sources import search
from pystanpf.sources.adaptation import Adaptation
from pystanpf.sources.warp import find_warp


@dataclass(frozen=True)
class Noisy:
    """The noise is lognormal with a mean of 1, and its seed fixes it."""

    exact: object
    sd: float = 0.6

    def values(self, points, seeds, *, partial=False):
        noise = special.ndtri((seeds + 0.5) / 2**53)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(self.exact(points), nan=-np.inf, neginf=-np.inf)
        return values + self.sd * noise - self.sd**2 / 2

    def larger(self, factor):
        return replace(self, sd=self.sd / np.sqrt(factor))

    def stage(self, *_):
        return contextlib.nullcontext(SimpleNamespace(done=0, expected=0))


def normal(x, mean=0, sd=1):
    """It takes complex numbers, for derivatives."""
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def slope_of(log_density):
    """Add a gradient, by complex steps."""

    def slope(x):
        with np.errstate(all="ignore"):
            values = log_density(x + 1e-20j * np.eye(len(x)))
        return values[0].real, values.imag * 1e20

    return slope


def modes_of(density, size, rng):
    """Search from a standard normal."""
    tried = rng.standard_normal((200, size))
    ranked = tried[np.argsort(-estimates(density, tried, rng))]
    clouds = search.first_clouds(density, np.zeros(size), np.ones(size), [], ranked, rng)
    return search.with_mass(search.search(density, clouds, rng))


def fit(density, size, seed, prior=None):
    """`prior` gives a log prior and its gradient, if it has a funnel."""
    rng = np.random.default_rng(seed)
    modes = modes_of(density, size, rng)
    warp = prior and find_warp(prior, modes[0].mean, modes[0].root @ modes[0].root.T)
    state = Adaptation(search.mixture_of(modes).under(warp, rng)).settled(density, rng)
    wanted = importance.wanted_ess(state, 4000)
    raw, source = importance.draw(density, state, (4, 1000), rng, wanted=wanted, fewest=4000)
    return bridge(raw, source, density, source.mixture, 1000, rng, exchanges=2, sweeps=16)
