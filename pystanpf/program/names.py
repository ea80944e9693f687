"""Stan's flat names for scalars, such as `b.1.2` and `pair.2:1`, and the arrays that they label."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from cmdstanpy import CmdStanMCMC
from numpy.typing import NDArray

_INDEX = re.compile(r"\.(\d+)")


def split(flat: str) -> tuple[str, tuple[int, ...]]:
    """Return a scalar's variable, and its index from 0.

    netCDF holds neither tuples nor complex numbers, so their parts are variables of their own:
    `pair.1`, `pair.2`, `z.real`, `z.imag`.
    """
    return _INDEX.sub("", flat).replace(":", "."), tuple(int(i) - 1 for i in _INDEX.findall(flat))


def declared_as(flat: str) -> str:
    """Return the name under which the program declares a scalar's variable."""
    return split(flat)[0].partition(".")[0]


def as_in_stan(flat: str) -> str:
    """Write `b.1.2` as `b[1, 2]`."""
    name, index = split(flat)
    return f"{name}[{', '.join(str(i + 1) for i in index)}]" if index else name


def as_flat(name: str) -> str:
    """Read `b[1, 2]`, or a column of cmdstanpy's such as `pair[2].1`."""
    return re.sub(r"[\[,]", ".", re.sub(r"[\s\]]", "", _INDEX.sub(r":\1", name)))


def variables(names: Sequence[str], values: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Split the last axis of `values`, which flat `names` label, into arrays."""
    columns: dict[str, dict[tuple[int, ...], int]] = defaultdict(dict)
    for column, (name, index) in enumerate(map(split, names)):
        columns[name][index] = column
    arrays = {}
    for name, places in columns.items():
        where = np.zeros([i + 1 for i in max(places)], int)
        for index, column in places.items():
            where[index] = column
        arrays[name] = values[..., where]
    return arrays


def as_json(names: Sequence[str], values: NDArray[Any]) -> dict[str, Any]:
    """Nest one draw as Stan's JSON does: an array is a list, and a tuple a mapping of its slots."""

    def listed(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if isinstance(next(iter(node)), str):
            return {key: listed(part) for key, part in node.items()}
        items = [listed(node[index]) for index in sorted(node)]
        return items if len(items) > 1 else array_of_one(items[0])

    def array_of_one(node: Any) -> Any:
        """Stan misreads an array of one tuple, and reads a tuple of such arrays in its place."""
        return {k: array_of_one(v) for k, v in node.items()} if isinstance(node, dict) else [node]

    tree: dict[Any, Any] = {}
    for flat, value in zip(names, values.tolist(), strict=True):
        flat = re.sub(r"\.imag$", ".2", re.sub(r"\.real$", ".1", flat))
        *path, last = (
            int(key) if mark == "." else key for mark, key in re.findall(r"([.:]?)(\w+)", flat)
        )
        functools.reduce(lambda node, key: node.setdefault(key, {}), path, tree)[last] = value
    return dict(listed(tree))


def draws_of(fit: Any, names: Sequence[str], argument: str) -> NDArray[np.float64]:
    """Return a fit's draws by chain, draw and flat name. Messages call the fit `argument`."""
    if isinstance(fit, CmdStanMCMC):
        arrays = variables(list(map(as_flat, fit.column_names)), fit.draws().swapaxes(0, 1))
    elif not hasattr(fit, "posterior"):
        raise TypeError(
            f"{argument} must be a result of pystanpf.sample or of CmdStanModel.sample, with a "
            f"posterior; got {type(fit).__name__}"
        )
    elif not {"chain", "draw"} <= set(fit.posterior.sizes):
        raise ValueError(
            f"{argument} needs the axes chain and draw; select with lists, as in draw=[0]."
        )
    else:
        held = fit.posterior.data_vars.items()
        arrays = {str(k): v.transpose("chain", "draw", ...).to_numpy() for k, v in held}

    draws = np.empty((*next(iter(arrays.values())).shape[:2], len(names)))
    for name, columns in variables(names, np.arange(len(names))).items():
        if name not in arrays:
            raise ValueError(f"{argument} has no draws of the parameter {name}.")
        if (found := arrays[name].shape[2:]) != columns.shape:
            raise ValueError(
                f"The parameter {name} has shape {found} in {argument}, "
                f"but {columns.shape} with these data."
            )
        draws[..., columns] = arrays[name]
    return draws
