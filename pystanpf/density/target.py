"""The log posterior of a Stan program, on the unconstrained scale, under given filter settings.

`pf` is data, so each filter seed needs a new instance of the model. `Target` makes one through
BridgeStan's C interface, at a fraction of the cost of a new `bridgestan.StanModel`.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import json
import math
import os
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import bridgestan
import numpy as np

from pystanpf.density.problem import Array, Problem, pf_entry
from pystanpf.program.settings import Settings

_ENVIRONMENT = threading.Lock()
NO_FILTER = "the program's density never calls particle_loglik; use model.sample for plain Stan"


class ProgramError(RuntimeError, ValueError):
    """Stan stops the run, as for a wrong index or size. A domain error only rejects a point."""


class NotOurs(ValueError):
    """The program has no parameters, or no filter whose settings the data's `pf` controls."""


def fresh_seed(settings: Settings, rng: np.random.Generator) -> Settings:
    return replace(settings, seed=int(rng.integers(2**53)))


class Counter(Protocol):
    """Is told of each evaluation, and raises if the work is to end."""

    gradients: int
    flag: ctypes.c_bool  # Ends a run of the filter as soon as it is set.

    def advance(self) -> None: ...


@dataclass(frozen=True)
class FilterCall:
    """What one call of `particle_loglik` did. The arrays have one entry a step."""

    loglik: float
    settings: Settings  # With every default resolved.
    state_size: int
    discrete: bool
    proposals: tuple[str, ...]  # Those that the model qualifies for.
    terms: Array  # Of the log-likelihood.
    ess: Array
    dead: Array  # How many particles had zero weight,
    invalid: Array  # and how many of those Stan rejected.
    rejection: str  # Stan's message for one of them.
    ratio: tuple[float, ...]  # A custom proposal's mean importance ratio, and its standard error.


def calls_in(report: str) -> list[FilterCall]:
    return [
        FilterCall(
            loglik=call["loglik"],
            settings=Settings.from_vector(call["pf"]),
            state_size=call["state_size"],
            discrete=call["discrete"],
            proposals=tuple(call["proposals"]),
            **{key: np.array(call[key], float) for key in ("terms", "ess", "dead", "invalid")},
            rejection=call["rejection"],
            ratio=tuple(call.get("ratio", ())),
        )
        for call in json.loads(report)
    ]


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    with _ENVIRONMENT:
        threads = os.environ.pop("STAN_NUM_THREADS", None)
        try:
            yield
        finally:
            if threads is not None:
                os.environ["STAN_NUM_THREADS"] = threads


@functools.cache
def _load(path: str) -> ctypes.CDLL:
    library = ctypes.CDLL(path)
    if not hasattr(library, "pystanpf_watch"):
        raise NotOurs(NO_FILTER)
    pointer, flag, number = ctypes.c_void_p, ctypes.c_bool, ctypes.c_int
    for name, result, arguments in [
        ("bs_model_construct", pointer, [ctypes.c_char_p, ctypes.c_uint, pointer]),
        ("bs_model_destruct", None, [pointer]),
        ("bs_free_error_msg", None, [pointer]),
        ("bs_log_density", number, [pointer, flag, flag] + 3 * [pointer]),
        ("bs_log_density_gradient", number, [pointer, flag, flag] + 4 * [pointer]),
        ("bs_param_constrain", number, [pointer, flag, flag] + 4 * [pointer]),
        ("pystanpf_watch", None, []),
        ("pystanpf_skip", None, []),
        ("pystanpf_order", number, [pointer, number]),
        ("pystanpf_order_failure", ctypes.c_char_p, []),
        ("pystanpf_ask", None, [pointer, number, number]),
        ("pystanpf_answers", ctypes.POINTER(ctypes.c_double), [pointer, pointer]),
        ("pystanpf_feed", None, [number, number, ctypes.c_double]),
        ("pystanpf_statements", None, [pointer, number]),
        ("pystanpf_rejected", flag, []),
        ("pystanpf_stop_on", None, [pointer]),
        ("pystanpf_note_calls", None, [ctypes.c_double]),
        ("pystanpf_noted", ctypes.c_double, []),
        ("pystanpf_forget_calls", None, []),
        ("pystanpf_report", ctypes.c_char_p, []),
        ("pystanpf_construct_like", pointer, [pointer, ctypes.c_char_p, ctypes.c_uint, pointer]),
    ]:
        if function := getattr(library, name, None):  # Only the bundled host has the last.
            function.restype, function.argtypes = result, arguments
    return library


class Target:
    """One instance of the model, for one thread.

    A point that Stan rejects has log density -inf, and `error` keeps Stan's last message. Any other
    exception of Stan's raises `ProgramError`. `seed` replaces that of the settings. With
    `one_thread`, `reduce_sum` and `map_rect` stay on the calling thread, which is the only one that
    the methods that look inside the program reach.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        counter: Counter | None = None,
        *,
        seed: int | None = None,
        one_thread: bool = False,
    ) -> None:
        self._handle = None
        self.problem, self.settings, self.error, self._counter = problem, settings, "", counter
        self.seed = settings.seed if seed is None else seed
        self._point, instance = np.zeros(problem.size), problem.stan_for(settings)
        self._library = library = _load(instance.lib_path)
        self._address = self._point.ctypes.data
        self._value, self._message = ctypes.c_double(), ctypes.c_char_p()
        rest = problem.stan_seed, ctypes.byref(self._message)
        with _one_thread() if one_thread else contextlib.nullcontext():
            if like := getattr(library, "pystanpf_construct_like", None):
                changes = f"{{{pf_entry(settings, seed)}}}"
                self._handle = like(instance.model, changes.encode(), *rest)
            else:
                data = problem.json(settings, seed)
                self._handle = library.bs_model_construct(data.encode(), *rest)
        if not self._handle:
            raise RuntimeError(self._take_message())

    def __del__(self) -> None:
        if self._handle:
            self._library.bs_model_destruct(self._handle)

    def _take_message(self) -> str:
        self.error = (self._message.value or b"unknown error").decode(errors="replace").strip()
        self._library.bs_free_error_msg(self._message)
        self._message.value = None
        return self.error

    def _call(self, function: Any, flags: tuple[bool, bool], x: Array, *outputs: Any) -> bool:
        library, counter = self._library, self._counter
        self._point[:] = x
        if counter:
            counter.advance()
            library.pystanpf_stop_on(ctypes.byref(counter.flag))
        try:
            failed = function(
                self._handle, *flags, self._address, *outputs, ctypes.byref(self._message)
            )
        finally:
            library.pystanpf_stop_on(None)
        if not failed:
            return True
        message = self._take_message()
        if counter and counter.flag:
            counter.advance()
        if not library.pystanpf_rejected():
            raise ProgramError(message)
        return False

    def value(self, x: Array) -> float:
        """Return the log density with all its constants, which needs no autodiff."""
        ok = self._call(self._library.bs_log_density, (False, True), x, ctypes.byref(self._value))
        return self._value.value if ok and math.isfinite(self._value.value) else -math.inf

    def value_and_error(self, x: Array) -> tuple[float, str]:
        """Return `value`, and Stan's message if it has rejected a point."""
        return self.value(x), self.error

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Return `value` and its gradient. A gradient that is not finite is a rejection."""
        if self._counter:
            self._counter.gradients += 1
        gradient = np.zeros(len(x))
        outputs = ctypes.byref(self._value), gradient.ctypes.data
        if self._call(self._library.bs_log_density_gradient, (False, True), x, *outputs):
            if math.isfinite(self._value.value) and np.isfinite(gradient).all():
                return self._value.value, gradient
            self.error = f"the log density ({self._value.value}) or its gradient is not finite"
        return -math.inf, np.zeros(len(x))

    def constrain(self, x: Array, rng: bridgestan.model.StanRNG, *, weighed: bool) -> Array:
        """Return parameters, transformed parameters and generated quantities.

        As in Stan's own output, those that the program rejects are NaN. If this filter's
        value `weighed` the draw, the states of each call that the density adds come from that very
        run, which the weight corrects.
        """
        row = np.full(self.problem.stan.param_num(include_tp=True, include_gq=True), np.nan)
        try:
            if weighed and not self._adds_its_calls(x):
                self._library.pystanpf_forget_calls()
            for flags in (True, True), (True, False), (False, False):
                if self._call(self._library.bs_param_constrain, flags, x, row.ctypes.data, rng.ptr):
                    break
        finally:
            self._library.pystanpf_forget_calls()
        return row

    def _adds_its_calls(self, x: Array) -> bool:
        """Note the density's calls, and tell whether it adds each as it is. No filter runs.

        A run's value is not its path's weight in a mixture, or under a power.
        """
        error, values = self.error, []
        for scale in (0.0, 1e6):  # The two bracket any likely log-likelihood.
            self._library.pystanpf_note_calls(scale)
            values.append(self.value(x))
            noted = self._library.pystanpf_noted()
        self.error = error
        return math.isclose(values[1] - values[0], noted)

    def under(self, x: Array, orders: Array) -> tuple[float, int]:
        """Return `value` and the number of calls, with a row of `orders` for each call in turn.

        A row holds a value, particles, a seed and a proposal's code. A call with no particles
        returns the value. One with particles stores its estimate there, and returns 0, as do the
        calls past the last row. One with -1 stores a number that identifies its arguments.
        """
        self._library.pystanpf_order(orders.ctypes.data, len(orders))
        try:
            value = self.value(x)
        finally:
            calls = self._library.pystanpf_order(None, 0)
        return value, calls

    def ask(self, x: Array, table: Array, feedback: Iterable[tuple[int, int]]) -> tuple[Array, str]:
        """Return the calls' answers to the rows of `table`, and why any failed. See `questions`."""
        library, size, failure = self._library, ctypes.c_int64(), ctypes.c_char_p()
        self.error = ""
        library.pystanpf_ask(table.ctypes.data, *table.shape)
        for call, argument in feedback:
            library.pystanpf_feed(call, argument, 0.0)
        try:
            self.value(x)
        finally:
            numbers = library.pystanpf_answers(ctypes.byref(size), ctypes.byref(failure))
            library.pystanpf_report()
        said = (failure.value or b"").decode(errors="replace") or self.error
        return np.frombuffer(ctypes.string_at(numbers, 8 * size.value)), said

    @property
    def failure(self) -> str:
        """Why the last call that was ordered to run gave no estimate."""
        return str(self._library.pystanpf_order_failure().decode(errors="replace"))

    @contextlib.contextmanager
    def without_filters(self, statements: Array | None = None) -> Iterator[None]:
        """Make each call of `particle_loglik` return 0.

        `statements` has a row for each of stanc's. It says whether to mute that one, and then adds
        up its runs and its values.
        """
        self._library.pystanpf_skip()
        if statements is not None:
            self._library.pystanpf_statements(statements.ctypes.data, len(statements))
        try:
            yield
        finally:
            self._library.pystanpf_statements(None, 0)
            self._library.pystanpf_report()

    def report(self, x: Array, orders: Array | None = None) -> str:
        """Evaluate the density. `calls_in` reads the result: each call that completed."""
        self._library.pystanpf_watch()
        try:
            self.value(x) if orders is None else self.under(x, orders)
        finally:
            report = self._library.pystanpf_report()
        return str(report.decode(errors="replace"))
