"""A peer is a process that answers one line of JSON with another, so the driver can interleave it.

A request names a `Case`. The reply is the least time over some calls, or values over some seeds.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Case(NamedTuple):
    model: str  # "sv" or "lorenz".
    resampling: str
    particles: int
    steps: int
    gradient: bool


# Given a seed, does all the untimed set-up and returns the call to time, which returns the value.
Prepare = Callable[[Case, int], Callable[[], float]]


def least_time(call: Callable[[], float], seconds: float) -> float:
    """After two calls to warm up, at least three more."""
    call(), call()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def answer(prepare: Prepare, request: dict[str, Any]) -> Any:
    case = Case(*request["case"])
    if "seeds" in request:
        return [float(prepare(case, seed)()) for seed in range(request["seeds"])]
    return least_time(prepare(case, 0), request["seconds"])


def serve(prepare: Prepare, version: str) -> None:
    replies, sys.stdout = sys.stdout, sys.stderr
    print(json.dumps(version), file=replies, flush=True)
    for line in sys.stdin:
        print(json.dumps(answer(prepare, json.loads(line))), file=replies, flush=True)
