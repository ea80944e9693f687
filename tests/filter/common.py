"""Small models and statistical checks that the filter's tests share."""

import dataclasses
import functools

import numpy as np

from tests import harness

RESAMPLERS = (
    "moments", "ordered", "systematic", "multinomial", "continuous", "soft", "gumbel", "transport",
)  # fmt: skip
UNBIASED = ("ordered", "systematic", "multinomial", "soft")
LINEAR = (0.7, 1.2, 1.0)  # phi, sigma_v, sigma_e
NILE = (1469.1**0.5, 15099**0.5, 1120, 100)
LORENZ = (1.2, 10, 28, 8 / 3, 1.2, (-5.9, -5.5, 24.6), 0.005, 10)


@functools.cache
def kernel_of(*bodies, **options):
    return harness.Kernel(harness.program(*bodies, **options))


def over_seeds(run, settings, seeds):
    """`run(settings)` for each seed, stacked."""
    return np.array([run(dataclasses.replace(settings, seed=seed)) for seed in range(seeds)])


def standard_error(samples):
    return np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def assert_mean(samples, expected, allowance=0.0):
    """Within 4 standard errors, plus any `allowance` for a bias that the caller explains."""
    error = np.abs(np.mean(samples, axis=0) - expected)
    limit = 4 * standard_error(samples) + allowance
    assert np.all(error <= limit), f"off by {error}, where {limit} is allowed"


def assert_unbiased(logliks, exact):
    """The likelihood itself, not its logarithm, has the exact mean."""
    assert np.std(logliks) < 1.2, "too noisy for the mean to be informative"
    assert_mean(np.exp(logliks - exact), 1.0)


def central_differences(f, at, step=1e-6):
    at = np.asarray(at, dtype=float)
    return np.array([(f(at + h) - f(at - h)) / (2 * step) for h in step * np.eye(at.size)])
