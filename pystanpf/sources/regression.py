"""Ridge regression, for fitting a smooth function to noisy values of a log density."""

from __future__ import annotations

import numpy as np

from pystanpf.density.problem import Array

FULL_QUADRATIC = 40  # Parameters. With more, a quadratic leaves out the cross terms.


def ridge(plain: Array, extra: Array, values: Array) -> Array:
    """Return the coefficients of the plain columns, and then those of the extra ones.

    Only the extra ones are shrunk, by the ridge with the least generalised cross-validation error.
    """
    basis = np.linalg.qr(plain)[0]
    rest, target = (v - basis @ (basis.T @ v) for v in (extra, values))
    strengths, turn = np.linalg.eigh(rest.T @ rest)
    along, ridges = turn.T @ (rest.T @ target), np.geomspace(0.03, 1e6, 22)[:, None]
    fits = along / (strengths + ridges)
    errors = target @ target - 2 * fits @ along + fits**2 @ strengths
    freedom = len(values) - plain.shape[1] - (strengths / (strengths + ridges)).sum(axis=1)
    shrunk = turn @ fits[np.argmin(errors / np.maximum(freedom - 1, 1e-3) ** 2)]
    return np.r_[np.linalg.lstsq(plain, values - extra @ shrunk, rcond=None)[0], shrunk]


def quadratic(z: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the slope at zero, the curvature and the residuals, for points of about unit scale.

    The ridge pulls the curvature towards a multiple of the identity.
    """
    size = z.shape[1]
    a, b = np.triu_indices(size) if size <= FULL_QUADRATIC else np.diag_indices(size)
    plain = np.column_stack([z, -(z**2).sum(axis=1) / 2, np.ones(len(z))])
    products = -z[:, a] * z[:, b] / np.where(a == b, 2, 1)
    fit = ridge(plain, products, values)
    slope, (common, _), extra = np.split(fit, [size, size + 2])
    curvature = np.zeros((size, size))
    curvature[a, b] = curvature[b, a] = extra
    return slope, curvature + common * np.eye(size), values - np.hstack([plain, products]) @ fit
