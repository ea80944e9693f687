"""From chains and data to ArviZ's container."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pystanpf import arviz_compat
from pystanpf.density.problem import Array, Problem
from pystanpf.program.built import Built, program_of
from pystanpf.program.names import variables
from pystanpf.results.labels import as_coordinates, without_missing
from pystanpf.sources.chain import Draws

if TYPE_CHECKING:
    import xarray

UNITS = "unit_loglik"  # A panel's variable in `log_likelihood`.
FORMAT = 2  # Of the groups and attributes. Raise it when one changes its meaning.

Names = str | Sequence[str] | None


class Layout:
    """The user's labels. Making one checks them, so that a slip costs no sampling."""

    def __init__(
        self,
        problem: Problem,
        coords: Mapping[str, Any] | None,
        dims: Mapping[str, Sequence[str]] | None,
        observed: str | Sequence[str] | None,
        groups: Mapping[str, Any],
        dtypes: Mapping[str, Any] | Built | None,
    ) -> None:
        self.names = problem.names(derived=True)
        self.coords = {
            axis: as_coordinates(axis, labels) for axis, labels in (coords or {}).items()
        }
        self.dims = {k: [v] if isinstance(v, str) else list(v) for k, v in (dims or {}).items()}
        self.data = {k: a for k, v in problem.data.items() if (a := as_array(v)) is not None}

        if observed is None:
            program = program_of(problem.model)
            text = "\n".join([program.text, *program.includes.values()])
            series = re.findall(r"\bparticle_loglik\s*\(\s*(\w+)", text)
            self.observed = [name for name in self.data if name in series] or list(self.data)
        else:
            self.observed = [observed] if isinstance(observed, str) else list(observed)
        if unknown := set(self.observed) - set(self.data):
            raise ValueError(f"observed names {sorted(unknown)}; the data has {sorted(self.data)}")

        blank = variables(self.names, np.zeros((1, 1, len(self.names))))
        renamed = {k for given in groups.values() if isinstance(given, Mapping) for k in given}
        if unknown := set(self.dims) - set(blank) - set(self.data) - renamed - {UNITS}:
            raise ValueError(f"dims names {sorted(unknown)}, found in neither the model nor data")
        self.moved = {
            group: _renaming(group, given, blank, problem) for group, given in groups.items()
        }
        self.gone = {old for names in self.moved.values() for old in names.values()}
        if groups["log_likelihood"] is None and "log_lik" in blank:  # It stays in `posterior` too.
            self.moved["log_likelihood"] = {"log_lik": "log_lik"}
        self.wants_units = groups["log_likelihood"] is None
        self.dtypes = _dtypes(dtypes, blank)
        self._groups("", Draws(np.zeros((1, 1, len(self.names))), {}))
        self._dataset(self.data, leading=())

    def _dataset(
        self,
        arrays: Mapping[str, NDArray[Any]],
        leading: tuple[str, ...] = ("chain", "draw"),
        origins: Mapping[str, str] | None = None,
    ) -> xarray.Dataset:
        import xarray

        labelled = {}
        sizes: dict[str, int] = {}
        for name, array in arrays.items():
            rank = array.ndim - len(leading)
            own = self.dims.get(name) or self.dims.get((origins or {}).get(name, name), [])
            if len(own) > rank:
                raise ValueError(f"dims gives {name} the axes {own}, but it has {rank}")
            axes = [*leading, *own, *(f"{name}_dim_{i}" for i in range(len(own), rank))]
            for axis, size in zip(axes, array.shape, strict=True):
                expected = (
                    len(self.coords[axis][axis]) if axis in self.coords else sizes.get(axis, size)
                )
                if size != expected:
                    raise ValueError(f"{name} has {size} entries along {axis!r}, not {expected}")
                sizes[axis] = size
            labelled[name] = (axes, array)
        coords: dict[str, xarray.Variable] = {}
        for axis, size in sizes.items():
            coords |= self.coords.get(axis) or as_coordinates(axis, range(size))
        return xarray.Dataset(labelled, coords)

    def _groups(self, prefix: str, draws: Draws) -> dict[str, xarray.Dataset]:
        arrays = variables(self.names, draws.values)
        for name, dtype in self.dtypes.items():
            if np.isfinite(arrays[name]).all():  # An integer cannot be NaN.
                arrays[name] = arrays[name].astype(dtype)
        groups = {f"{prefix}sample_stats": self._dataset(draws.stats)}
        moved = {} if prefix else {group: names for group, names in self.moved.items() if names}
        for group, names in moved.items():
            groups[group] = self._dataset(
                {new: arrays[old] for new, old in names.items()}, origins=names
            )
        rest = {name: array for name, array in arrays.items() if prefix or name not in self.gone}
        return {f"{prefix}posterior": self._dataset(rest), **groups}

    def assemble(
        self,
        kept: Draws,
        raw: Draws | None,
        warmup: Draws | None,
        units: Array | None,
        attrs: Mapping[str, Any],
    ) -> Any:
        """`units` has a panel's marginal log-likelihoods, which serve if the program gives none."""
        groups = self._groups("", kept)
        for prefix, draws in ("raw_", raw), ("warmup_", warmup):
            groups |= self._groups(prefix, draws) if draws else {}
        for name, wanted in ("observed_data", True), ("constant_data", False):
            if part := {k: v for k, v in self.data.items() if (k in self.observed) == wanted}:
                groups[name] = self._dataset(part, leading=())
        if "log_likelihood" in groups:
            observed = [self.data[name] for name in self.observed]
            groups["log_likelihood"] = without_missing(groups["log_likelihood"], observed)
        elif units is not None and self.wants_units:
            units = units[:, : kept.values.shape[1]]
            groups["log_likelihood"] = without_missing(self._dataset({UNITS: units}), [])
        attrs = {"pystanpf_format": FORMAT, **attrs}
        groups["posterior"].attrs.update(attrs)
        return arviz_compat.container(groups, attrs)


def _renaming(
    group: str, given: Any, known: Mapping[str, Array], problem: Problem
) -> dict[str, str]:
    """Return the variables that move to a group, by their names there."""
    if given is True:
        given = "log_lik"
    names = [given] if isinstance(given, str) else given or []
    moved = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
    derived = sorted(set(known) - set(problem.parameters))
    if unknown := set(moved.values()) - set(derived):
        raise ValueError(f"{group} names {sorted(unknown)}, but the program derives only {derived}")
    return moved


def _dtypes(given: Mapping[str, Any] | Built | None, known: Mapping[str, Array]) -> dict[str, Any]:
    if isinstance(given, Built):
        generated = given.src_info()["generated quantities"]
        return {k: int for k, about in generated.items() if about["type"] == "int" and k in known}
    if unknown := set(given or {}) - set(known):
        raise ValueError(f"dtypes names {sorted(unknown)}, which the program does not have")
    return {name: np.dtype(dtype) for name, dtype in (given or {}).items()}


def as_array(value: Any) -> NDArray[Any] | None:
    """Return data as an array that netCDF can hold, or None for tuples and complex numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None
