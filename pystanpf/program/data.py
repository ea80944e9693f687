"""Turning a user's data into the plain numbers and lists that Stan's JSON format holds."""

import contextlib
import hashlib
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


def digest(prepared: Any) -> str:
    """Identify prepared data, or any value that JSON holds."""
    return hashlib.sha256(json.dumps(prepared, sort_keys=True).encode()).hexdigest()


@contextlib.contextmanager
def naming_missing(data: Mapping[str, Any]) -> Iterator[None]:
    """Explain Stan's refusal of prepared ``data``, which names neither an element nor a cause."""
    try:
        yield
    except RuntimeError as error:
        if explanation := _explain(str(error), data):
            raise RuntimeError(f"{explanation}\n{error}") from None
        raise


def _explain(refusal: str, data: Mapping[str, Any]) -> str:
    found = re.search(r"stage=data initialization; variable name=(\w+)([.\d]*)", refusal)
    if not found:
        return ""
    name, slots = found.groups()
    if name not in data:
        advice = ' Add "pf": pystanpf.Settings(...).vector.' if name == "pf" else ""
        return f"The data lacks {name!r}; it has {list(data)}.{advice}"
    for label, value in _elements(data[name], name):
        declared = re.sub(r"\[.*?\]", "", label)
        if declared != name + slots:
            continue
        if isinstance(value, Mapping):
            return (
                f"{label} is a tuple or a dict, which stands for a Stan tuple, but the program "
                "declares none there. Pass a list or an array."
            )
        if "non-int values" in refusal and (cause := _why_not_int(value)):
            return f"{label} is {cause}"
    return ""


def _elements(value: Any, label: str) -> Iterator[tuple[str, Any]]:
    """Yield each number and each tuple in ``value``, under the name that Stan would give it."""
    if isinstance(value, list):
        for i, item in enumerate(value, start=1):
            yield from _elements(item, _indexed(label, i))
        return
    yield label, value
    if isinstance(value, Mapping):
        for slot, item in value.items():
            yield from _elements(item, f"{label}.{slot}")


def _indexed(label: str, i: int) -> str:
    return f"{label[:-1]}, {i}]" if label.endswith("]") else f"{label}[{i}]"


def _why_not_int(value: float) -> str:
    if math.isnan(value):
        return (
            "missing, and a Stan int cannot be NaN. Mark a missing count with -1, for which "
            "observation_lpmf returns 0, as it does in the ready-made models."
        )
    if abs(value) > _INT_MAX:
        side = "above Stan's largest int, " if value > 0 else "below Stan's smallest int, -"
        return f"{value:.15g}, which is {side}{_INT_MAX}. Use larger units, or declare it real."
    if value != math.floor(value):
        return f"{value!r}, but the program declares an int. Round it, or declare it real."
    return ""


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

    array = _numbers(value, name, name)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    whole = np.all((np.abs(array) <= _INT_MAX) & (array == np.floor(array)))
    return (array.astype(np.int64) if whole else array).tolist()


def _holds_tuples(value: Any) -> bool:
    """Whether ``value`` is an array, of any depth, of Stan tuples."""
    if not isinstance(value, list) or not value:
        return False
    return isinstance(value[0], tuple | Mapping) or _holds_tuples(value[0])


def _numbers(value: Any, name: str, label: str) -> np.ndarray:
    """Return ``value``, the part ``label`` of a variable, as an array of float64 or complex128."""
    if isinstance(value, list | range):
        if all(type(item) in (int, float) for item in value):
            return np.array(value, dtype=np.float64)
        # NumPy would drop the masks of the rows, and hide which of them is ragged.
        rows = [_numbers(item, name, _indexed(label, i)) for i, item in enumerate(value, start=1)]
        for i, row in enumerate(rows):
            if row.shape != rows[0].shape:
                raise ValueError(
                    f"Data variable {name!r} is ragged: in {label}, element 1 has shape "
                    f"{rows[0].shape}, but element {i + 1} has shape {row.shape}."
                )
        return np.stack(rows)
    if isinstance(value, np.ma.MaskedArray):
        present = ~np.ma.getmaskarray(value)
        if value.dtype.kind in "OSU":  # Each element is read in turn, and a masked one is None.
            return _numbers(np.array(value.tolist(), dtype=object), name, label)
        values = _numbers(np.ma.getdata(value)[present], name, label)
        filled = np.full(value.shape, np.nan, dtype=values.dtype)
        filled[present] = values
        return filled

    array = np.asarray(value)
    if array.dtype.kind in "biufc":
        return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    if array.dtype.kind in "mM":
        raise ValueError(f"Data variable {name!r} holds dates or durations; Stan needs numbers.")
    if array.ndim > 0:
        return _numbers(array.tolist(), name, label) if array.size else np.zeros(array.shape)
    return np.asarray(_number(array.item(), name, label))


def _number(item: Any, name: str, label: str) -> float:
    if item is None or item is pd.NA:
        return math.nan
    if isinstance(item, numbers.Real | Decimal):
        return float(item)
    if isinstance(item, str) and item.lower() in _SPECIAL_NUMBERS:  # as in Stan's JSON format
        return float(item)
    where = "" if label == name else f" at {label}"
    raise ValueError(f"Data variable {name!r} holds {item!r}{where}, which is not a number.")
