"""Every use of ArviZ, whose versions 0.23 and 1 differ. It is slow to import, so that waits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray

Array = NDArray[np.float64]


def load() -> Any:
    import arviz

    return arviz


def _before_version_1() -> bool:
    return bool(load().__version__.startswith("0."))


def container(groups: Mapping[str, xarray.Dataset], attrs: Mapping[str, Any]) -> Any:
    """Return an `InferenceData` under ArviZ 0, and a `DataTree` under ArviZ 1."""
    if _before_version_1():
        return load().InferenceData(attrs=dict(attrs), **groups)
    import xarray

    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=dict(attrs)), **groups})


def group(fit: Any, name: str) -> xarray.Dataset | None:
    if name not in fit:
        return None
    return fit[name] if _before_version_1() else fit[name].to_dataset()


def pareto_smooth(log_weights: Array, efficiency: float) -> tuple[Array, float]:
    """Return Pareto-smoothed log weights, up to a constant, and k̂. The input is finite and flat."""
    if _before_version_1():
        smoothed, k = load().psislw(log_weights.copy(), reff=efficiency)
        return np.asarray(smoothed), float(k)
    from arviz_stats.base import array_stats

    smoothed, k = array_stats.psislw(-log_weights, r_eff=efficiency)  # It takes log-likelihoods.
    return np.asarray(smoothed), float(k)


def _defined(draws: Array) -> bool:
    return draws.shape[1] >= 4 and bool(np.isfinite(draws).all() and np.ptp(draws) > 0)


def bfmi(energy: Array) -> Array:
    """Return the E-BFMI of each chain of a (chain, draw) array."""
    if _before_version_1():
        return np.asarray(load().bfmi(energy))
    from arviz_stats.base import array_stats

    return np.asarray(array_stats.bfmi(energy))


def ess(draws: Array, method: str = "bulk") -> float:
    """Return the effective sample size of a (chain, draw) array, or NaN if it has none."""
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return float(load().ess(draws, method=method, **options)) if _defined(draws) else math.nan


def rhat(draws: Array) -> float:
    """Return the rank-normalised split R-hat of a (chain, draw) array, or NaN if it has none."""
    if len(draws) == 1:  # ArviZ wants two chains: compare the halves.
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(load().rhat(draws)) if _defined(draws) else math.nan
