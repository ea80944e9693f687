"""The axes of a result: the fit's own labels where it has them, and Stan's numbers elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.answers.kinds import Kinds
from pystanpf.density.problem import Array
from pystanpf.density.questions import Series
from pystanpf.results.labels import as_times, continued, is_labelled

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Axis:
    name: str
    labels: NDArray[Any]
    attrs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def numbered(cls, name: str, size: int) -> Axis:
        return cls(name, np.arange(1, size + 1))

    def part(self, start: int, stop: int) -> Axis:
        """Return those labels, which may go on past the end."""
        labels = self.labels
        if stop > len(labels):
            labels = continued(labels, stop, self.attrs.get("period"))
        return Axis(self.name, labels[start:stop], self.attrs)


class Axes:
    """Arrays of several series are padded with NaN, and a single series has no axis of its own."""

    def __init__(self, calls: Sequence[Series], kinds: Kinds, groups: Mapping[str, Any]) -> None:
        self._calls, self._kinds, self._groups = calls, kinds, groups
        self._taken = {"chain", "draw"}
        steps, size = max(c.steps for c in calls), max(c.state_size for c in calls)
        width = max(c.y.shape[1] if c.y.ndim > 1 else 0 for c in calls)
        self.observed, dims = self._find_observations()
        self.time = self._axis("time", steps, dims.get("time"))
        self.series = [self._axis("series", len(calls), dims.get("series"))][: len(calls) > 1]
        self.component = [self._axis("component", width, dims.get("component"))] if width else []
        scalar = size == 1 and kinds.scalar_state
        self.state = [] if scalar else [self._axis("state", size, self._dim_of_states(size))]

    def _find_observations(self) -> tuple[str, dict[str, str]]:
        """Return the fit's variable that holds the series, and which of its axes is which."""
        calls = self._calls
        roles = ["series"] * (len(calls) > 1) + ["time"] + ["component"] * (calls[0].y.ndim > 1)
        for group in "observed_data", "constant_data":
            for name, array in self._groups.get(group, {}).items():
                for turned in (array, array.transpose()) if array.ndim == len(roles) else ():
                    rows = turned.values if len(calls) > 1 else [turned.values]
                    if len(rows) == len(calls) and all(map(_agree, rows, calls)):
                        return str(name), dict(zip(roles, map(str, turned.dims), strict=True))
        return "y", {}

    def _dim_of_states(self, size: int) -> str | None:
        """Return the last axis of any paths that the fit holds."""
        for array in self._groups.get("posterior", {}).values():
            if self.time.name in array.dims[2:-1] and array.shape[-1] == size:
                return str(array.dims[-1])
        return None

    def _axis(self, default: str, size: int, dim: str | None) -> Axis:
        """Take the axis `dim`, or else the fit's only labelled one of this size."""
        found = {
            str(name): group[name]
            for group in self._groups.values()
            for name in group.sizes
            if is_labelled(str(name), group[name].values) and name not in self._taken
        }
        if dim not in found:
            alike = [name for name, labels in found.items() if len(labels) == size]
            wanted = default in ("time", "series") and len(alike) == 1
            dim = default if default in alike else alike[0] if wanted else None
        if dim is None:
            axis = Axis.numbered(default + "_" * (default in self._taken), size)
        else:
            labels = as_times(found[dim].values) if default == "time" else found[dim].values
            axis = Axis(dim, labels, dict(found[dim].attrs)).part(0, size)
        self._taken.add(axis.name)
        return axis

    def states(self, values: Array, time: Axis, leading: Mapping[str, Any]) -> xarray.DataArray:
        """Label an array by the `leading` axes, series, step and component."""
        return self._array(values, time, self.state, leading, self._kinds.whole_state)

    def observations(
        self, values: Array, time: Axis, leading: Mapping[str, Any], *, as_drawn: bool = True
    ) -> xarray.DataArray:
        return self._array(values, time, self.component, leading, as_drawn and self._kinds.whole_y)

    def by_step(self, values: Array, time: Axis) -> xarray.DataArray:
        return self._array(values, time, [], {}, False)

    def _array(
        self, values: Array, time: Axis, last: list[Axis], leading: Mapping[str, Any], whole: bool
    ) -> xarray.DataArray:
        import xarray

        axes = [*(Axis(k, np.asarray(v)) for k, v in leading.items()), *self.series, time, *last]
        values = values.reshape([len(axis.labels) for axis in axes])
        return xarray.DataArray(
            values.astype(np.int64) if whole and np.isfinite(values).all() else values,
            {axis.name: (axis.name, axis.labels, axis.attrs) for axis in axes},
            [axis.name for axis in axes],
        )


def _agree(row: NDArray[Any], series: Series) -> bool:
    """Tell whether one starts with the other, as after padding or newer data."""
    steps = min(len(row), series.steps)
    return np.array_equal(row[:steps], series.y[:steps], equal_nan=True)


def padded(rows: Sequence[Array], length: int, fill: float) -> Array:
    table = np.full((len(rows), length), fill, float)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table


def stacked(arrays: Sequence[Sequence[Array]], widths: Sequence[int], steps: int) -> Array:
    """Gather flat arrays, by draw and series, into one by draw, series, step and component."""
    table = np.full((len(arrays), len(widths), steps, max(widths)), np.nan)
    for k, width in enumerate(widths):
        rows = padded([each[k] for each in arrays], steps * width, np.nan)
        table[:, k, :, :width] = rows.reshape(len(arrays), steps, width)
    return table


def widths_of(calls: Sequence[Series]) -> list[int]:
    """Return the numbers in one observation of each series."""
    return [int(np.prod(series.y.shape[1:])) for series in calls]
