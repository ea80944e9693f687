"""Checks of the arguments that several public functions share."""

import secrets
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def between(name: str, value: Any, upper: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < upper:
        raise ValueError(f"{name} must be a number in (0, {upper}); got {value!r}")
    return float(value)


def resolve_seed(seed: int | None) -> int:
    seed = secrets.randbits(32) if seed is None else whole("seed", seed, 0)
    if seed >= 2**63:
        raise ValueError(f"seed must be below 2**63; got {seed}")
    return seed


def check_executor(executor: Executor | None) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(); got {type(executor).__name__}"
        )
