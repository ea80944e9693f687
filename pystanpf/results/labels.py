"""Axis labels as users hold them, in the types that netCDF saves and reads back."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray


def as_coordinates(axis: str, labels: Any) -> dict[str, xarray.Variable]:
    """Return an axis's coordinate, and one more for each level of a MultiIndex.

    A period becomes its start. A time with a zone becomes the local time, or UTC if the clocks went
    back meanwhile, and the coordinate's attribute `time_zone` says which.
    """
    import xarray

    if isinstance(labels, str) or not hasattr(labels, "__len__"):
        raise ValueError(f"coords[{axis!r}] must be a sequence of labels; got {labels!r}")
    if isinstance(labels, np.ndarray | xarray.DataArray):
        labels = np.asarray(labels)
    index = labels
    if not isinstance(labels, pd.Index):
        index = pd.Index(labels if isinstance(labels, np.ndarray) else list(labels))
    levels = {}
    if isinstance(index, pd.MultiIndex):
        for k, name in enumerate(index.names):
            name = f"{axis}_{k}" if name in (None, axis) else str(name)
            levels[name] = xarray.Variable(axis, *_plain(index.get_level_values(k)))
        index = pd.Index([", ".join(map(str, parts)) for parts in index])
    return {axis: xarray.Variable(axis, *_plain(index)), **levels}


def _plain(index: pd.Index) -> tuple[NDArray[Any], dict[str, str]]:
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index))
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy(), {"period": index.freqstr}
    if index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=any(getattr(label, "tzinfo", None) for label in index))
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        if index.tz_localize(None).has_duplicates:
            index = index.tz_convert("UTC")
        return index.tz_localize(None).to_numpy(), {"time_zone": str(index.tz)}
    values = np.asarray(index)
    return values if values.dtype.kind in "biufmM" else np.array(list(map(str, index))), {}


def is_labelled(axis: str, labels: NDArray[Any]) -> bool:
    """Tell whether the user named an axis. ArviZ calls the others `b_dim_0` and the like."""
    return "_dim_" not in axis or not np.array_equal(labels, np.arange(len(labels)))


def as_times(labels: NDArray[Any]) -> NDArray[Any]:
    """Read text as dates, if it all is in ISO form."""
    if labels.dtype.kind in "OU":
        with contextlib.suppress(ValueError):
            return np.asarray(pd.to_datetime(labels, format="ISO8601"))
    return labels


def continued(labels: NDArray[Any], size: int, period: str | None = None) -> NDArray[Any]:
    """Extend the labels of a time axis to `size`, at their own frequency.

    Uneven ones go on at their median gap, or on weekdays if they all are such. Labels that are
    neither numbers nor dates go on as "+1", "+2" and so on.
    """
    ahead = np.arange(1, size - len(labels) + 1)
    if labels.dtype.kind in "OU":
        return np.array([*labels, *(f"+{k}" for k in ahead)])
    if labels.dtype.kind != "M":
        gaps = np.sort(np.diff(labels))
        return np.r_[labels, labels[-1] + ahead * (gaps[len(gaps) // 2] if len(gaps) else 1)]
    index = pd.DatetimeIndex(labels)
    if period:
        later = pd.period_range(index[-1], periods=len(ahead) + 1, freq=period).to_timestamp()
    else:
        later = pd.date_range(index[-1], periods=len(ahead) + 1, freq=_frequency(index))
    return np.r_[labels, later[1:].to_numpy().astype(labels.dtype)]


def _frequency(index: pd.DatetimeIndex) -> Any:
    if len(index) > 2 and (inferred := pd.infer_freq(index)):
        return inferred
    gap = pd.Series(index).diff().quantile(0.5, interpolation="lower")
    if not gap > pd.Timedelta(0):
        return "D"
    if gap == pd.Timedelta(days=1) and len(index) > 5 and (index.dayofweek < 5).all():
        return "B"
    if gap.days >= 28 and (index.is_month_end.all() or index.day.nunique() == 1):
        months = round(gap.days / 30.4)
        ends = index.is_month_end.all()
        return pd.offsets.MonthEnd(months) if ends else pd.DateOffset(months=months)
    return gap


def without_missing(terms: xarray.Dataset, observed: Sequence[NDArray[Any]]) -> xarray.Dataset:
    """Drop the log-likelihood's entries for missing observations, which LOO would count as perfect.

    Such an entry is 0 or NaN in every draw. If some data have its shape, they are also NaN or
    negative there. A variable of several axes that loses entries becomes one of a single axis.
    """
    import xarray

    kept = {}
    for name, array in terms.data_vars.items():
        axes = array.dims[2:]
        missing = ((array == 0) | array.isnull()).all(("chain", "draw")).to_numpy()
        if alike := [y for y in observed if y.shape == missing.shape]:
            missing = missing & np.any([~(y >= 0) for y in alike], axis=0)
        if axes and missing.any() and not missing.all():
            places = itertools.product(*(array[axis].to_numpy() for axis in axes))
            labels = np.array([", ".join(map(str, place)) for place in places])[~missing.ravel()]
            one_axis = len(axes) == 1 and len(terms.data_vars) == 1
            array = (
                array[:, :, ~missing]
                if one_axis
                else xarray.DataArray(
                    array.to_numpy()[:, :, ~missing],
                    {"chain": array["chain"], "draw": array["draw"], f"{name}_observed": labels},
                )
            )
        kept[name] = array
    return xarray.Dataset(kept)
