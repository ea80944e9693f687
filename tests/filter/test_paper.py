"""`Settings.paper` is Algorithm 1 of Rosato et al. (2021)."""

import numpy as np
import pytest
from scipy.special import logsumexp

from pystanpf import Settings
from tests import harness, reference


def algorithm_1(y, mu, phi, sigma, normals, uniforms):
    """The paper's forward recursion for stochastic volatility: derivatives ride on particles."""
    count, resamplings = normals.shape[1], 0
    log_w, d_log_w = np.zeros(count), np.zeros((3, count))
    for t, e in enumerate(normals):
        if t == 0:
            root = np.sqrt(1 - phi**2)
            x = mu + sigma / root * e
            dx = np.array([np.ones(count), sigma * phi / root**3 * e, e / root])
        else:
            w = np.exp(log_w - logsumexp(log_w))
            if 1 / np.sum(w**2) < count / 2:
                parents = (uniforms[t - 1][:, None] > np.cumsum(w)).sum(axis=1)
                x, dx = x[parents], dx[:, parents]
                log_w = np.full(count, logsumexp(log_w) - np.log(count))
                d_log_w = np.tile((d_log_w @ w)[:, None], count)
                resamplings += 1
            dx = phi * dx + np.array([np.full(count, 1 - phi), x - mu, e])
            x = mu + phi * (x - mu) + sigma * e
        log_w = log_w + reference.normal_logpdf(y[t], 0, np.exp(x / 2))
        d_log_w = d_log_w + 0.5 * (y[t] ** 2 * np.exp(-x) - 1) * dx
    assert 0 < resamplings < len(y) / 2
    return logsumexp(log_w) - np.log(count), d_log_w @ np.exp(log_w - logsumexp(log_w))


@pytest.mark.parametrize("particles", [16, 101])
def test_value_and_gradient_on_the_same_noise(particles):
    y, theta = reference.simulate_stochastic_volatility(200, seed=3), (-0.2, 0.95, 0.25)
    kernel, settings = harness.kernel("stochastic_volatility"), Settings.paper(particles, 5)
    noise = np.array(kernel.call("noise", y, settings))
    expected = algorithm_1(y, *theta, noise[0::2], noise[1::2])
    np.testing.assert_allclose(np.r_[kernel.gradient(y, settings, *theta)], np.r_[expected], 1e-10)
