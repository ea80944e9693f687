"""Data for units.stan, and its exact posterior where the units' parameters are normal."""

from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats


def state_cov(steps, s):
    """By value of s."""
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    loads = np.tril(0.6 ** np.abs(lags))
    later = loads[:, 1:] @ loads[:, 1:].T
    return np.outer(loads[:, 0], loads[:, 0]) + np.multiply.outer(np.square(s), later)


def simulate(units, width, lengths=(4, 12), calls=1, tau=0.6, form=1):
    rng = np.random.default_rng(1)
    unit = np.tile(np.arange(units), calls)
    sizes = rng.integers(lengths[0], lengths[1] + 1, len(unit))
    b = 0.5 + tau * (0.8 * rng.normal(size=(units, width)) + 0.6 * rng.normal(size=(units, 1)))
    X = np.c_[np.ones(sizes.sum()), rng.normal(size=(sizes.sum(), 2))][:, :width]
    noise = [np.linalg.cholesky(state_cov(n, 0.7) + np.eye(n)) @ rng.normal(size=n) for n in sizes]
    y = (X * b[np.repeat(unit, sizes)]).sum(axis=1) + np.concatenate(noise)
    places = {"first": sizes.cumsum() - sizes + 1, "last": sizes.cumsum(), "unit": unit + 1}
    return {
        "N": len(y),
        "J": units,
        "C": len(unit),
        "K": width,
        "y": y,
        "X": X,
        "form": form,
    } | places


def messages(data, s):
    """By value of s and unit: the log-likelihood of b is level + pull'b - b'precision b / 2."""
    J, K = data["J"], data["K"]
    level, pull, precision = (
        np.zeros((len(s), J)),
        np.zeros((len(s), J, K)),
        np.zeros((len(s), J, K, K)),
    )
    covs = {n: state_cov(n, s) + np.eye(n) for n in set(data["last"] - data["first"] + 1)}
    solved = {n: (np.linalg.inv(c), np.linalg.slogdet(2 * np.pi * c)[1]) for n, c in covs.items()}
    for a, z, j in zip(data["first"] - 1, data["last"], data["unit"] - 1, strict=True):
        (inverse, log_det), y, X = solved[z - a], data["y"][a:z], data["X"][a:z]
        level[:, j] -= (log_det + inverse @ y @ y) / 2
        pull[:, j] += inverse @ y @ X
        precision[:, j] += X.T @ inverse @ X
    return level, pull, precision


def _given_shared(data, u):
    """The rows of u are log s, mu, log tau and the inverse tanh of the partial correlations."""
    K = data["K"]
    s, mu, tau, partial = (
        np.exp(u[:, 0]),
        u[:, 1 : 1 + K],
        np.exp(u[:, 1 + K : 1 + 2 * K]),
        np.tanh(u[:, 1 + 2 * K :]),
    )
    prior = stats.gamma.logpdf(s, 4, scale=1 / 6) + u[:, 0] + stats.norm.logpdf(mu).sum(axis=1)
    prior += (stats.halfnorm.logpdf(tau) + np.log(tau)).sum(axis=1)
    L = np.zeros((len(u), K, K))
    for k, (i, j) in enumerate(zip(*np.tril_indices(K, -1), strict=True)):
        shape = 2 + (K - 2 - j) / 2  # LKJ(2) makes the partial correlations independent betas.
        prior += stats.beta.logpdf(partial[:, k], shape, shape, -1, 2) + np.log1p(
            -(partial[:, k] ** 2)
        )
        L[:, i, j] = partial[:, k] * np.sqrt(1 - (L[:, i] ** 2).sum(axis=1))
    L[:, range(K), range(K)] = np.sqrt(1 - (L**2).sum(axis=2))
    root = (tau[..., None] * L)[:, None]

    level, pull, precision = messages(data, s)
    shifted = pull - (precision @ mu[:, None, :, None])[..., 0]
    inner = np.eye(K) + root.swapaxes(2, 3) @ precision @ root
    along = root.swapaxes(2, 3) @ shifted[..., None]
    z = np.linalg.solve(inner, along)
    logliks = level + ((pull + shifted) * mu[:, None]).sum(axis=2) / 2
    logliks += ((along * z).sum(axis=(2, 3)) - np.linalg.slogdet(inner)[1]) / 2
    values = {"s": s, "mu": mu, "tau": tau, "b": mu[:, None] + (root @ z)[..., 0]}
    return prior + logliks.sum(axis=1), values, logliks


def exact(data, count=2**13):
    """Return the posterior means, the evidence and the LOO score, by importance sampling."""
    size = 1 + 2 * data["K"] + data["K"] * (data["K"] - 1) // 2
    top = optimize.minimize(lambda u: -_given_shared(data, u[None])[0][0], np.zeros(size))
    mean, cov = top.x, np.diag(np.diag(top.hess_inv))  # Its correlations can be far off.
    for number in count // 4, count // 4, count // 4, count:
        z = stats.t(6).ppf(stats.qmc.Sobol(size, seed=1).random(number))
        root = np.linalg.cholesky(cov)
        u = mean + z @ root.T
        log_weights, values, logliks = _given_shared(data, u)
        log_weights += np.linalg.slogdet(root)[1] - stats.t(6).logpdf(z).sum(axis=1)
        weights = special.softmax(log_weights)
        mean, cov = weights @ u, 1.2 * np.atleast_2d(np.cov(u.T, aweights=weights))
    assert 1 / (weights @ weights) > 1000
    return SimpleNamespace(
        means={name: np.tensordot(weights, value, 1) for name, value in values.items()},
        evidence=special.logsumexp(log_weights) - np.log(count),
        loo=-special.logsumexp(-logliks, axis=0, b=weights[:, None]).sum(),
        low_tau=data["K"]
        and values["tau"][:, 0][order := values["tau"][:, 0].argsort()][
            np.searchsorted(weights[order].cumsum(), 0.05)
        ],
    )
