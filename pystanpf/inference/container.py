"""From chains and data to ArviZ's container."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.inference import arviz_compat
from pystanpf.inference.chain import Chain, Draws
from pystanpf.inference.correction import Correction
from pystanpf.inference.target import Array, Problem
from pystanpf.model import program_of

if TYPE_CHECKING:
    import xarray

FORMAT = 1  # Of the groups and attributes. Raise it when one changes its meaning.


def variables(names: Sequence[str], values: Array) -> dict[str, Array]:
    """Split the last axis of `values`, which Stan's flat `names` label, into arrays.

    netCDF holds neither tuples nor complex numbers, so their parts become variables of their own:
    `pair.1`, `pair.2`, `z.real`, `z.imag`.
    """
    columns: dict[str, list[tuple[int, list[int]]]] = defaultdict(list)
    for column, flat in enumerate(names):
        name, *rest = re.split(r"([.:])", flat)
        index = []
        for separator, part in zip(rest[::2], rest[1::2], strict=True):
            if separator == "." and part.isdigit():
                index.append(int(part) - 1)
            else:
                name += f".{part}"
        columns[name].append((column, index))

    arrays = {}
    for name, entries in columns.items():
        where = np.zeros([i + 1 for i in max(index for _, index in entries)], int)
        for column, index in entries:
            where[tuple(index)] = column
        arrays[name] = values[..., where]
    return arrays


class Layout:
    """The user's labels. Making one checks them, so that a slip costs no sampling."""

    def __init__(
        self,
        problem: Problem,
        coords: Mapping[str, Any] | None,
        dims: Mapping[str, Sequence[str]] | None,
        observed: str | Sequence[str] | None,
    ) -> None:
        self.names = problem.names(derived=True)
        self.coords = dict(coords or {})
        self.dims = {k: [v] if isinstance(v, str) else list(v) for k, v in (dims or {}).items()}
        self.data = {k: a for k, v in problem.data.items() if (a := _numeric(v)) is not None}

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
        if unknown := set(self.dims) - set(blank) - set(self.data):
            raise ValueError(f"dims names {sorted(unknown)}, found in neither the model nor data")
        self._dataset(blank)
        self._dataset(self.data, leading=())

    def _dataset(
        self, arrays: Mapping[str, NDArray[Any]], leading: tuple[str, ...] = ("chain", "draw")
    ) -> xarray.Dataset:
        import xarray

        labelled = {}
        sizes: dict[str, int] = {}
        for name, array in arrays.items():
            rank = array.ndim - len(leading)
            own = self.dims.get(name, [])
            if len(own) > rank:
                raise ValueError(f"dims gives {name} the axes {own}, but it has {rank}")
            axes = [*leading, *own, *(f"{name}_dim_{i}" for i in range(len(own), rank))]
            for axis, size in zip(axes, array.shape, strict=True):
                expected = len(self.coords[axis]) if axis in self.coords else sizes.get(axis, size)
                if size != expected:
                    raise ValueError(f"{name} has {size} entries along {axis!r}, not {expected}")
                sizes[axis] = size
            labelled[name] = (axes, array)
        coords = {axis: self.coords.get(axis, range(size)) for axis, size in sizes.items()}
        return xarray.Dataset(labelled, {axis: _labels(axis, c) for axis, c in coords.items()})

    def _groups(self, prefix: str, draws: Sequence[Draws]) -> dict[str, xarray.Dataset]:
        values = np.stack([d.values for d in draws])
        stats = {key: np.stack([d.stats[key] for d in draws]) for key in draws[0].stats}
        return {
            f"{prefix}posterior": self._dataset(variables(self.names, values)),
            f"{prefix}sample_stats": self._dataset(stats),
        }

    def assemble(
        self,
        chains: Sequence[Chain],
        correction: Correction | None,
        values: Array | None,
        attrs: Mapping[str, Any],
    ) -> Any:
        raw = [chain.draws for chain in chains]
        if correction is None or values is None:
            groups = self._groups("", raw)
        else:
            corrected = []
            for c, (draws, rows) in enumerate(zip(raw, correction.source, strict=True)):
                stats = {key: column[rows] for key, column in draws.stats.items()}
                corrected.append(Draws(values[c], {**stats, "raw_draw": rows}))
                raw[c] = Draws(
                    draws.values, {**draws.stats, "log_weight": correction.log_weights[c]}
                )
            groups = self._groups("", corrected) | self._groups("raw_", raw)
        if warmup := [chain.warmup for chain in chains if chain.warmup is not None]:
            groups |= self._groups("warmup_", warmup)

        for name, wanted in ("observed_data", True), ("constant_data", False):
            if part := {k: v for k, v in self.data.items() if (k in self.observed) == wanted}:
                groups[name] = self._dataset(part, leading=())
        attrs = {"pystanpf_format": FORMAT, **attrs}
        groups["posterior"].attrs.update(attrs)
        return arviz_compat.container(groups, attrs)


def _labels(axis: str, labels: Any) -> tuple[str, NDArray[Any]]:
    return axis, np.asarray(labels)


def _numeric(value: Any) -> NDArray[Any] | None:
    """Return data as an array that netCDF can hold, or None for tuples and complex numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None
