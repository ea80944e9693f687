"""Turning a user's data into the plain numbers and lists that Stan's JSON format holds."""

import contextlib
import json
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Data = Mapping[str, Any] | str | os.PathLike[str] | None

_INT_MAX = 2**31 - 1
_SPECIAL_NUMBERS = ("nan", "inf", "+inf", "-inf", "infinity", "-infinity")


def prepare_data(data: Data) -> dict[str, Any]:
    """Return ``data``, a mapping or the path of a JSON file, as Python numbers and nested lists.

    Equal values give equal results, whatever holds them: lists, NumPy arrays of any dtype or
    stride, masked arrays, or pandas objects. Masked and missing entries become NaN. A variable
    whose values are all whole numbers becomes integers, which Stan accepts for a ``real`` too;
    nothing is ever rounded. A Python tuple is a Stan tuple, and an object with a ``vector``
    attribute, such as `Settings`, stands for that vector.

    Raises:
        ValueError: A variable is ragged or not numeric. The message names it.
    """
    if data is None:
        return {}
    if isinstance(data, str | os.PathLike):
        data = _read_json(Path(data))
    if not hasattr(data, "items"):
        raise TypeError(
            f"data must be a mapping or the path of a JSON file, not {type(data).__name__}."
        )
    prepared = {}
    for name, value in data.items():
        if not isinstance(name, str):
            raise ValueError(f"The names of data variables must be strings, but one is {name!r}.")
        if value is None:
            raise ValueError(f"Data variable {name!r} is None; use NaN for a missing value.")
        prepared[name] = _convert(value, name)
    return prepared


@contextlib.contextmanager
def naming_missing(data: Mapping[str, Any]) -> Iterator[None]:
    """Explain a variable that ``data`` lacks, which Stan reports as one of the wrong shape."""
    try:
        yield
    except RuntimeError as error:
        found = re.search(r"stage=data initialization; variable name=(\w+)", str(error))
        if not found or found[1] in data:
            raise
        advice = ' Add "pf": pystanpf.Settings(...).vector.' if found[1] == "pf" else ""
        raise RuntimeError(
            f"The data lacks {found[1]!r}; it has {list(data)}.{advice}\n{error}"
        ) from None


def _read_json(path: Path) -> dict[str, Any]:
    try:
        # Given bytes, json detects UTF-16 and a byte-order mark.
        content = json.loads(path.expanduser().read_bytes(), object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise ValueError(f"The data file {path} is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"The data file {path} must hold one JSON object of variables.")
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for name, value in pairs:
        if name in content:
            raise ValueError(f"it gives {name!r} twice.")
        content[name] = value
    return content


def _convert(value: Any, name: str) -> Any:
    if hasattr(type(value), "vector") or "vector" in getattr(value, "__dict__", ()):
        value = value.vector
    if isinstance(value, tuple):
        value = dict(enumerate(value, start=1))
    if isinstance(value, Mapping):
        return {str(slot): _convert(item, f"{name}.{slot}") for slot, item in value.items()}
    if _holds_tuples(value):
        return [_convert(item, name) for item in value]

    array = _numbers(value, name)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    whole = np.all((np.abs(array) <= _INT_MAX) & (array == np.floor(array)))
    return (array.astype(np.int64) if whole else array).tolist()


def _holds_tuples(value: Any) -> bool:
    """Whether ``value`` is an array, of any depth, of Stan tuples."""
    if not isinstance(value, list) or not value:
        return False
    return isinstance(value[0], tuple | Mapping) or _holds_tuples(value[0])


def _numbers(value: Any, name: str) -> np.ndarray:
    """Return ``value`` as an array of float64 or complex128."""
    if isinstance(value, list | range):
        if all(type(item) in (int, float) for item in value):
            return np.array(value, dtype=np.float64)
        # NumPy would drop the masks of the rows, and hide which of them is ragged.
        rows = [_numbers(item, name) for item in value]
        for i, row in enumerate(rows):
            if row.shape != rows[0].shape:
                raise ValueError(
                    f"Data variable {name!r} is ragged: element 1 has shape {rows[0].shape}, "
                    f"but element {i + 1} has shape {row.shape}."
                )
        return np.stack(rows)
    if isinstance(value, np.ma.MaskedArray):
        present = ~np.ma.getmaskarray(value)
        values = _numbers(np.ma.getdata(value)[present], name)
        filled = np.full(value.shape, np.nan, dtype=values.dtype)
        filled[present] = values
        return filled

    array = np.asarray(value)
    if array.dtype.kind in "biufc":
        return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    if array.dtype.kind in "mM":
        raise ValueError(f"Data variable {name!r} holds dates or durations; Stan needs numbers.")
    if array.ndim > 0:
        return _numbers(array.tolist(), name) if array.size else np.zeros(array.shape)
    return np.asarray(_number(array.item(), name))


def _number(item: Any, name: str) -> float:
    if item is None or item is pd.NA:
        return math.nan
    if isinstance(item, numbers.Real | Decimal):
        return float(item)
    if isinstance(item, str) and item.lower() in _SPECIAL_NUMBERS:  # as in Stan's JSON format
        return float(item)
    raise ValueError(f"Data variable {name!r} holds {item!r}, which is not a number.")
