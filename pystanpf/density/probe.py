"""A model at parameter values of the user's choice: what simulation and the plots share."""

import ctypes
import functools
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import FilterCall, Target, calls_in
from pystanpf.program.built import Built
from pystanpf.program.data import prepare_data
from pystanpf.program.settings import Settings


@functools.lru_cache(maxsize=16)
def declared(model: Built) -> dict[str, Any]:
    """Return the program's variables, by block."""
    return model.src_info()


def problem_for(model: Built, data: Mapping[str, Any], stan_seed: int = 1) -> Problem:
    """Return the model with its data. Any ``pf`` among them is set aside."""
    return Problem(model, {k: v for k, v in data.items() if k != "pf"}, stan_seed)


def unconstrain(problem: Problem, at: Mapping[str, Any]) -> Array:
    """Return the point that ``at`` gives. It may hold a whole draw, derived quantities and all."""
    if not hasattr(at, "items"):
        raise TypeError(f"at must map each parameter to its value, but is {at!r}.")
    blocks = declared(problem.model)
    if hasattr(at, "data_vars"):  # A Dataset holds other results too.
        at = {name: at[name].values for name in blocks["parameters"] if name in at}
    names = list(blocks["parameters"])
    known = {*names, *blocks["transformed parameters"], *blocks["generated quantities"]}
    if unknown := [name for name in at if name not in known]:
        raise ValueError(f"at names {unknown}, but the parameters are {names}.")
    if missing := [name for name in problem.parameters if name not in at]:
        raise ValueError(f"at must give every parameter, and lacks {missing}.")
    values = prepare_data({name: at[name] for name in names if name in at})
    stan = problem.stan  # A fault in the data is no fault of `at`.
    try:
        return np.asarray(stan.param_unconstrain_json(json.dumps(values)))
    except RuntimeError as error:
        raise ValueError(f"Stan cannot use the values in at: {error}") from None


class Probe(Target):
    """An instance of the model that reports on every call of `particle_loglik`, in order.

    The library records only the calling thread, so ``reduce_sum`` gets no others.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings, one_thread=True)

    def filter(self, x: Array) -> list[FilterCall]:
        """Return what each call did, or raise `RuntimeError` if Stan rejects the point."""
        self.error = ""
        return self._checked(calls_in(self.report(x)))

    def arguments(self, x: Array) -> list[dict[str, Any]]:
        """Return each call's observations and own arguments, flattened, or raise likewise."""
        self._library.pystanpf_list_arguments()
        return self._report(x)

    def simulate(
        self, x: Array, seed: int, feedback: Iterable[tuple[int, int]] = (), blank: float = 0
    ) -> list[dict[str, Any]]:
        """Return what each call simulated, or raise likewise.

        ``feedback`` numbers the calls and arguments that follow the simulated observations.
        """
        self._library.pystanpf_simulate(ctypes.c_uint64(seed))
        for call, argument in feedback:
            self._library.pystanpf_feed(call, argument, ctypes.c_double(blank))
        return self._report(x)

    def _report(self, x: Array) -> list[dict[str, Any]]:
        self.error = ""
        try:
            self.value(x)
        finally:
            report = self._library.pystanpf_report()
        return self._checked(json.loads(report))

    def _checked(self, calls: list[Any]) -> list[Any]:
        if self.error:
            raise RuntimeError(self.error)
        if not calls:
            raise ValueError("The program's density never calls particle_loglik.")
        return calls
