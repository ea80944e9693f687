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
import pickle
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import bridgestan
import numpy as np
from numpy.typing import NDArray

from pystanpf.data import Data, prepare_data
from pystanpf.model import Model
from pystanpf.settings import Settings

Array = NDArray[np.float64]

_ENVIRONMENT = threading.Lock()


def fresh_seed(settings: Settings, rng: np.random.Generator) -> Settings:
    return replace(settings, seed=int(rng.integers(2**53)))


def _entry(settings: Settings) -> str:
    return f'"pf":{json.dumps(np.asarray(settings.vector).tolist())}'


@dataclass(frozen=True)
class FilterCall:
    """What one call of `particle_loglik` did."""

    loglik: float
    settings: Settings  # With every default resolved.
    discrete: bool
    proposals: tuple[str, ...]  # Those that the model qualifies for.
    ess: Array  # One entry a step.
    dead: Array  # Likewise: how many particles had zero weight.


class Problem:
    """A model and its data, less `pf`. It pickles by value, for workers that share no disk."""

    def __init__(self, model: Model, data: Data, stan_seed: int) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must come from pystanpf.compile_model; got {model!r}")
        self.data = data = prepare_data(data)
        if "pf" in data:
            raise ValueError(
                "data holds 'pf', which pystanpf fills in itself. Remove it, and pass "
                "settings=pystanpf.Settings(...) to choose the filter."
            )
        self.model = model
        self.stan_seed = stan_seed  # One for all chains, or `transformed data` could differ.
        self.gradients = 0  # Evaluations in this process, by every Target.
        self._head = json.dumps(data, separators=(",", ":"))[:-1] + ("," if data else "")

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("model", "stan", "data")}
        if "_pickled_model" not in state:  # A scheduler that only passes it on must not build.
            state["_pickled_model"] = pickle.dumps(self.model)
        return state

    @functools.cached_property
    def model(self) -> Model:
        """On a worker, build at first use: a failed build is then the task's error."""
        return _unpickle(vars(self)["_pickled_model"])

    def json(self, settings: Settings) -> str:
        """Return the program's whole data."""
        return f"{self._head}{_entry(settings)}}}"

    @functools.cached_property
    def stan(self) -> bridgestan.StanModel:
        """An instance for what no setting affects: names, sizes and transforms."""
        data = json.loads(self.json(Settings()))
        return self.model.bridgestan(data, seed=self.stan_seed)

    @property
    def size(self) -> int:
        return int(self.stan.param_unc_num())

    def names(self, *, derived: bool = False) -> list[str]:
        """Name each constrained scalar, with or without transformed and generated ones."""
        return list(self.stan.param_names(include_tp=derived, include_gq=derived))

    @property
    def parameters(self) -> list[str]:
        """The variables of the `parameters` block."""
        return list(dict.fromkeys(re.split("[.:]", name)[0] for name in self.names()))

    @property
    def thread_safe(self) -> bool:
        return "STAN_THREADS=true" in self.stan.model_info()

    @property
    def stan_version(self) -> str:
        found = re.search(r"Stan version: (\S+)", self.stan.model_info())
        return found[1] if found else "unknown"

    def resolve(self, settings: Settings, points: Array) -> Settings:
        """Fill in the defaults as the filter does, or raise if it runs at none of the points."""
        target = self.watchable(settings)
        for x in points:
            if target.value(x) > -math.inf and (calls := target.watch(x)):
                return replace(calls[0].settings, seed=settings.seed)
        raise ValueError(f"the model cannot be evaluated with {settings}: {target.error}")

    def constrain(self, x: Array) -> Array:
        return np.asarray(self.stan.param_constrain(np.ascontiguousarray(x)))

    def unconstrain(self, values: Array) -> Array:
        return np.asarray(self.stan.param_unconstrain(np.ascontiguousarray(values)))

    def target(self, settings: Settings) -> Target:
        return Target(self, settings)

    def watchable(self, settings: Settings) -> Target:
        """Return a target whose `reduce_sum` stays on the one thread that `Target.watch` sees."""
        with one_thread():
            return Target(self, settings)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """A model that is made inside runs `reduce_sum` on the calling thread alone."""
    with _ENVIRONMENT:
        threads = os.environ.pop("STAN_NUM_THREADS", None)
        try:
            yield
        finally:
            if threads is not None:
                os.environ["STAN_NUM_THREADS"] = threads


@functools.lru_cache(maxsize=8)
def _unpickle(pickled: bytes) -> Model:
    model: Model = pickle.loads(pickled)
    return model


@functools.cache
def _load(path: str) -> ctypes.CDLL:
    library = ctypes.CDLL(path)
    pointer, flag = ctypes.c_void_p, ctypes.c_bool
    for name, result, arguments in [
        ("bs_model_construct", pointer, [ctypes.c_char_p, ctypes.c_uint, pointer]),
        ("bs_model_destruct", None, [pointer]),
        ("bs_free_error_msg", None, [pointer]),
        ("bs_log_density", ctypes.c_int, [pointer, flag, flag] + 3 * [pointer]),
        ("bs_log_density_gradient", ctypes.c_int, [pointer, flag, flag] + 4 * [pointer]),
        ("bs_param_constrain", ctypes.c_int, [pointer, flag, flag] + 4 * [pointer]),
        ("pystanpf_watch", None, []),
        ("pystanpf_report", ctypes.c_char_p, []),
        ("pystanpf_construct_like", pointer, [pointer, ctypes.c_char_p, ctypes.c_uint, pointer]),
    ]:
        if function := getattr(library, name, None):  # Only the bundled host has the last.
            function.restype, function.argtypes = result, arguments
    return library


class Target:
    """One instance of the model, for one thread.

    A point that Stan rejects has log density -inf, and `error` keeps Stan's last message.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._handle = None
        self.problem, self.settings, self.error = problem, settings, ""
        self._point = np.zeros(problem.size)  # First, as this explains a failure to load.
        self._library = _load(os.fspath(problem.model.library))
        self._address = self._point.ctypes.data
        self._value, self._message = ctypes.c_double(), ctypes.c_char_p()
        rest = problem.stan_seed, ctypes.byref(self._message)
        if like := getattr(self._library, "pystanpf_construct_like", None):
            self._handle = like(problem.stan.model, f"{{{_entry(settings)}}}".encode(), *rest)
        else:
            self._handle = self._library.bs_model_construct(problem.json(settings).encode(), *rest)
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
        self._point[:] = x
        if function(self._handle, *flags, self._address, *outputs, ctypes.byref(self._message)):
            self._take_message()
            return False
        return True

    def value(self, x: Array) -> float:
        """Return the log density with all its constants, which needs no autodiff."""
        ok = self._call(self._library.bs_log_density, (False, True), x, ctypes.byref(self._value))
        return self._value.value if ok and math.isfinite(self._value.value) else -math.inf

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Return `value` and its gradient. A gradient that is not finite is a rejection."""
        self.problem.gradients += 1
        gradient = np.zeros(len(x))
        outputs = ctypes.byref(self._value), gradient.ctypes.data
        if self._call(self._library.bs_log_density_gradient, (False, True), x, *outputs):
            if math.isfinite(self._value.value) and np.isfinite(gradient).all():
                return self._value.value, gradient
            self.error = f"the log density ({self._value.value}) or its gradient is not finite"
        return -math.inf, np.zeros(len(x))

    def constrain(self, x: Array, rng: bridgestan.model.StanRNG) -> Array:
        """Return parameters, transformed parameters and generated quantities.

        As in Stan's own output, those that the program fails to compute are NaN.
        """
        row = np.full(self.problem.stan.param_num(include_tp=True, include_gq=True), np.nan)
        for flags in (True, True), (True, False), (False, False):
            if self._call(self._library.bs_param_constrain, flags, x, row.ctypes.data, rng.ptr):
                break
        return row

    def watch(self, x: Array) -> list[FilterCall]:
        """Evaluate the density, and describe each call of `particle_loglik` that completed."""
        self._library.pystanpf_watch()
        try:
            self.value(x)
        finally:
            report = self._library.pystanpf_report()
        return [
            FilterCall(
                call["loglik"],
                Settings.from_vector(call["pf"]),
                call["discrete"],
                tuple(call["proposals"]),
                np.array(call["ess"], float),
                np.array(call["dead"], float),
            )
            for call in json.loads(report)
        ]
