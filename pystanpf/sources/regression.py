"""Ridge regression, for fitting a smooth function to noisy values of a log density."""

from __future__ import annotations

import numpy as np

from pystanpf.density.problem import Array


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
