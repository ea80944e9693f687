"""A Stan program with its data, less `pf`: its names, sizes and transforms."""

from __future__ import annotations

import functools
import json
import pickle
import re
import uuid
from typing import Any

import bridgestan
import numpy as np
from numpy.typing import NDArray

from pystanpf.program.built import Built
from pystanpf.program.data import Data, prepare_data
from pystanpf.program.names import as_json, declared_as
from pystanpf.program.settings import LINEARISING, Settings

Array = NDArray[np.float64]


@functools.lru_cache(maxsize=64)
def _choices(settings: Settings) -> str:
    return json.dumps(settings.vector[2:].tolist())[1:]


def pf_entry(settings: Settings, seed: int | None = None) -> str:
    """Return `pf` as an entry of Stan's JSON, with another seed if one is given."""
    seed = settings.seed if seed is None else seed
    return f'"pf":[{settings.particles}.0,{seed}.0,{_choices(settings)}'


class Problem:
    """A model and its data, less `pf`. It pickles by value, for workers that share no disk."""

    def __init__(self, model: Built, data: Data, stan_seed: int) -> None:
        if not isinstance(model, Built):
            raise TypeError(f"model must come from pystanpf.compile_model; got {model!r}")
        self.data = data = prepare_data(data)
        if "pf" in data:
            raise ValueError(
                "data holds 'pf', which pystanpf fills in itself. Remove it, and pass "
                "settings=pystanpf.Settings(...) to choose the filter."
            )
        self.model = model
        self.stan_seed = stan_seed  # One for all chains, or `transformed data` could differ.
        self._key = uuid.uuid4().hex
        self._head = json.dumps(data, separators=(",", ":"))[:-1] + ("," if data else "")

    def __reduce__(self) -> tuple[Any, ...]:
        if "_pickled_model" not in vars(self):  # A scheduler that only passes it on must not build.
            self._pickled_model = pickle.dumps(self.model)
        return _restore, (self._key, self._pickled_model, self._head, self.stan_seed)

    @functools.cached_property
    def model(self) -> Built:
        """On a worker, build at first use: a failed build is then the task's error."""
        return _unpickle(self._pickled_model)

    def json(self, settings: Settings, seed: int | None = None) -> str:
        """Return the program's whole data."""
        return f"{self._head}{pf_entry(settings, seed)}}}"

    @functools.cached_property
    def data(self) -> dict[str, Any]:
        """On a worker, read at first use."""
        return dict(json.loads(self._head.rstrip(",") + "}"))

    @functools.cached_property
    def stan(self) -> bridgestan.StanModel:
        """An instance for what no setting affects: names, sizes and transforms."""
        return self._instance(Settings())

    @functools.cached_property
    def _linearising(self) -> bridgestan.StanModel:
        return self._instance(Settings(proposal=LINEARISING[0]))

    def _instance(self, settings: Settings) -> bridgestan.StanModel:
        return self.model.bridgestan(json.loads(self.json(settings)), seed=self.stan_seed)

    def stan_for(self, settings: Settings) -> bridgestan.StanModel:
        """Return an instance whose library has the proposal of `settings`."""
        return self._linearising if settings.proposal in LINEARISING else self.stan

    @functools.cached_property
    def size(self) -> int:
        return int(self.stan.param_unc_num())

    def names(self, *, derived: bool = False) -> list[str]:
        """Name each constrained scalar, with or without transformed and generated ones."""
        return list(self.stan.param_names(include_tp=derived, include_gq=derived))

    @property
    def parameters(self) -> list[str]:
        """The variables of the `parameters` block."""
        return list(dict.fromkeys(map(declared_as, self.names())))

    @property
    def thread_safe(self) -> bool:
        return "STAN_THREADS=true" in self.stan.model_info()

    @property
    def stan_version(self) -> str:
        found = re.search(r"Stan version: (\S+)", self.stan.model_info())
        return found[1] if found else "unknown"

    def constrain(self, x: Array) -> Array:
        return np.asarray(self.stan.param_constrain(np.ascontiguousarray(x)))

    def rows(self, positions: Array) -> Array:
        """Constrain draws, and leave their derived quantities NaN."""
        distinct, places = np.unique(positions.reshape(-1, self.size), axis=0, return_inverse=True)
        values = np.full((len(distinct), len(self.names(derived=True))), np.nan)
        count = len(self.names())
        for row, x in zip(values, distinct, strict=True):
            row[:count] = self.constrain(x)
        return values[places.reshape(positions.shape[:-1])]

    def as_variables(self, position: Array) -> dict[str, Any]:
        """Return a point as Stan's initial values."""
        return as_json(self.names(), self.constrain(position))

    def unconstrain(self, values: Array) -> Array:
        return np.asarray(self.stan.param_unconstrain(np.ascontiguousarray(values)))


@functools.lru_cache(maxsize=8)
def _unpickle(pickled: bytes) -> Built:
    model: Built = pickle.loads(pickled)
    return model


@functools.lru_cache(maxsize=4)
def _restore(key: str, model: bytes, head: str, stan_seed: int) -> Problem:
    """A worker gets one problem with every task, and has Stan read its data only once."""
    problem = object.__new__(Problem)
    vars(problem).update(_key=key, _pickled_model=model, _head=head, stan_seed=stan_seed)
    return problem
