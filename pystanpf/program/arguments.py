"""Checks of the arguments that several public functions share."""

import secrets
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any

MOST_CHAINS = 1000
MOST_ITERATIONS = 10**7  # Also of draws in all chains together, and of any other count.
MOST_NUMBERS = 10**9  # In a result, which is 8 GB.


def whole(name: str, value: Any, least: int, most: int = MOST_ITERATIONS) -> int:
    """A float that is a whole number, such as 1e4, will do."""
    exact = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not exact or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    if int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, but the limit is {most:,}.")
    return int(value)


def between(name: str, value: Any, upper: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < upper:
        raise ValueError(f"{name} must be a number in (0, {upper}); got {value!r}")
    return float(value)


def check_size(chains: int, draws: int, width: int, thin: int = 1) -> None:
    """Refuse a run that could not end, or a result of `width` scalars that could not be held."""
    whole("chains", chains, 1, MOST_CHAINS)
    whole("chains × draws", chains * draws, 0)
    whole("chains × draws × thin", chains * draws * thin, 0, 10 * MOST_ITERATIONS)
    whole(
        f"chains × draws × the {width:,} scalars of a draw", chains * draws * width, 0, MOST_NUMBERS
    )


def resolve_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0, 2**63 - 1)


def check_executor(executor: Executor | None) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(); got {type(executor).__name__}"
        )
