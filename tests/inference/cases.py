"""Six models with data, and their exact posteriors by importance sampling on exact likelihoods."""

import functools
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import pystanpf
from pystanpf import arviz_compat
from pystanpf.density.problem import Problem
from pystanpf.running import call
from tests import reference
from tests.support import build

NAMES = ("omxs30", "nile", "linear_gaussian", "ricker", "kitagawa", "counts")


@dataclass(frozen=True)
class Marginal:
    mean: float
    sd: float
    width: float  # Of the central 90% interval.


@functools.cache
def case(name):
    """Return the model and its data."""
    if name == "omxs30":
        y = reference.load("omxs30", "log_return_pct")
        return build("stochastic_volatility"), {"T": len(y), "y": y}
    if name == "nile":
        y = reference.load("nile", "volume")
        constants = {"initial_mean": 1120, "initial_sd": 100, "prior_scale": 200}
        return build("random_walk"), {"T": len(y), "y": y, **constants}
    if name == "level":  # A quick case that needs no data folder.
        y = reference.simulate_linear_gaussian(100, 1.0, 1.0, 1.5, seed=1)
        constants = {"initial_mean": 0, "initial_sd": 1, "prior_scale": 1.5}
        return build("random_walk"), {"T": len(y), "y": y, **constants}
    return build(name), {"T": 100, "y": getattr(reference, f"simulate_{name}")(100, seed=1)}


def scalar_kalman(y, phi, sigma_v, sigma_e, mean, variance):
    """The log-likelihood of an AR(1) with noise, for arrays of parameters at once."""
    loglik = 0.0
    for value in y:
        total = variance + sigma_e**2
        loglik += reference.normal_logpdf(value, mean, np.sqrt(total))
        mean = phi * (mean + variance / total * (value - mean))
        variance = phi**2 * variance * sigma_e**2 / total + sigma_v**2
    return loglik


@functools.cache
def exact(name, saving=1):
    """Return each parameter's exact marginal, or a rougher one for `saving` times less work."""
    if name == "omxs30":
        widths = np.diff(reference.OMXS30_CENTRAL_90).ravel()
        marginals = map(Marginal, reference.OMXS30_MEAN, reference.OMXS30_SD, widths)
        return dict(zip(("mu", "phi", "sigma"), marginals, strict=True))
    y = case(name)[1]["y"]

    def each(*theta):
        return [getattr(reference, name)(y, *row).loglik for row in zip(*theta, strict=True)]

    def lognormal(mu, sigma):
        return stats.lognorm(sigma, scale=np.exp(mu))

    # Each parameter's prior, and a rough mean and sd to start the proposal from.
    loglik, count, parameters = {
        "level": (
            lambda level, noise: scalar_kalman(y, 1, level, noise, 0, 1),
            2**14,
            {
                "level_sd": (stats.halfnorm(0, 1.5), 1, 0.4),
                "observation_sd": (stats.halfnorm(0, 1.5), 1.5, 0.4),
            },
        ),
        "nile": (
            lambda level, noise: scalar_kalman(y, 1, level, noise, 1120, 100**2),
            2**14,
            {
                "level_sd": (stats.halfnorm(0, 200), 40, 20),
                "observation_sd": (stats.halfnorm(0, 200), 120, 20),
            },
        ),
        "linear_gaussian": (
            lambda phi, v, e: scalar_kalman(y, phi, v, e, 0, v**2),
            2**15,
            {
                "phi": (stats.norm(0, 1), 0.7, 0.2),
                "sigma_v": (stats.expon(), 1.2, 0.3),
                "sigma_e": (stats.expon(), 1, 0.4),
            },
        ),
        "ricker": (
            each,
            2**11,
            {
                "log_r": (stats.norm(3, 1.5), 3.8, 0.1),
                "sigma": (lognormal(-1, 0.75), 0.3, 0.05),
                "phi": (lognormal(2, 1.5), 10, 0.4),
            },
        ),
        "kitagawa": (
            each,
            2**10,
            {"sigma_x": (lognormal(1, 1), 3.2, 0.4), "sigma_y": (lognormal(0, 1), 1, 0.2)},
        ),
        "counts": (
            each,
            2**12,
            {"survival": (stats.beta(2, 2), 0.6, 0.2), "arrivals": (stats.gamma(2, 0, 2), 4, 2)},
        ),
    }[name]
    priors, mean, sd = zip(*parameters.values(), strict=True)
    start = np.array(mean), np.diag(sd) ** 2
    draws, weights = _importance_sample(loglik, priors, *start, count // saving)
    assert 1 / np.sum(weights**2) > 700 / saving
    return {p: _marginal(x, weights) for p, x in zip(parameters, draws.T, strict=True)}


def _importance_sample(loglik, priors, mean, cov, count):
    """Adapt a proposal of Student-t coordinates once, and draw from it at Sobol points."""
    for size in count // 4, count:
        z = stats.t(5).ppf(stats.qmc.Sobol(len(mean), seed=1).random(size))
        draws = mean + z @ np.linalg.cholesky(cov).T
        log_weights = sum(prior.logpdf(x) for prior, x in zip(priors, draws.T, strict=True))
        log_weights -= stats.t(5).logpdf(z).sum(axis=1)
        draws, log_weights = draws[log_weights > -np.inf], log_weights[log_weights > -np.inf]
        log_weights += loglik(*draws.T)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        mean, cov = weights @ draws, np.cov(draws.T, aweights=weights)
    return draws, weights


def _marginal(x, weights):
    order = np.argsort(x)
    low, high = np.interp([0.05, 0.95], np.cumsum(weights[order]) - weights[order] / 2, x[order])
    mean = weights @ x
    return Marginal(mean, np.sqrt(weights @ (x - mean) ** 2), high - low)


def errors(fit, name):
    """Return, by parameter, the mean's error in sds and the interval's relative error in width."""
    result = {}
    for parameter, truth in exact(name).items():
        draws = fit.posterior[parameter].values
        low, high = np.quantile(draws, [0.05, 0.95])
        result[parameter] = (draws.mean() - truth.mean) / truth.sd, (high - low) / truth.width - 1
    return result


def errors_off(draws, expected):
    """Return how many standard errors the mean of some chains is from its exact value."""
    return abs(draws.mean() - expected) / draws.std() * np.sqrt(arviz_compat.ess(draws, "mean"))


def worst_error(fit, name):
    """Return the most standard errors by which a mean or a variance misses the exact one."""
    found = []
    for parameter, truth in exact(name).items():
        draws = fit.posterior[parameter].values
        for statistic, expected in (draws, truth.mean), ((draws - truth.mean) ** 2, truth.sd**2):
            assert arviz_compat.ess(statistic, "mean") > 100
            found.append(errors_off(statistic, expected))
    return np.max(found)


def assert_within_monte_carlo_error(fit, name):
    assert worst_error(fit, name) < 4


def sample(model, data, **options):
    """Sample quietly. The warnings are still in the result's attributes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pystanpf.PosteriorWarning)
        return pystanpf.sample(model, data, **{"seed": 1, "show_progress": False, **options})


def evaluating(model, data):
    return call.evaluating(Problem(model, data, stan_seed=1), shown=False)


@functools.cache
def panel_model():
    return pystanpf.compile_model(Path(__file__).with_name("panel.stan"), progress=False)


def panel(groups=3, steps=12, **changes):
    """Return the hierarchical model and data simulated from it."""
    rng = np.random.default_rng(1)
    y = rng.normal(0.5, 0.7, (groups, 1)) + rng.multivariate_normal(
        np.zeros(steps), panel_state_cov(steps) + np.eye(steps), groups, method="cholesky"
    )
    data = {"G": groups, "T": steps, "y": y, "centred": 0, "fault": 0, "ceiling": 100}
    return panel_model(), {**data, **changes}


def panel_state_cov(steps):
    return 0.6 ** np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))


def panel_exact(y):
    """Return the exact posterior means of mu, tau and the first series' states.

    Given tau, everything is jointly normal, and each series acts on its level through one estimate.
    """
    states = panel_state_cov(y.shape[1])
    precision = np.linalg.inv(states + np.eye(len(states)))
    variance = 1 / precision.sum()
    estimates = y @ precision.sum(axis=0) * variance

    tau = np.arange(0.0025, 5, 0.005)
    total = variance + tau**2
    mu_variance = 1 / (1 + len(y) / total)
    mu = mu_variance * estimates.sum() / total
    log_p = reference.normal_logpdf(estimates[:, None], mu, np.sqrt(total)).sum(axis=0) + 0.5 * (
        np.log(mu_variance) - mu**2 - tau**2
    )
    p = np.exp(log_p - log_p.max())
    p /= p.sum()
    level = p @ (mu + tau**2 / total * (estimates[0] - mu))
    return {"mu": p @ mu, "tau": p @ tau, "x": level + states @ precision @ (y[0] - level)}
