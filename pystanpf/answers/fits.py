"""What these calls read from a fit: its draws, its data, and which program it is of."""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from cmdstanpy import CmdStanMCMC

from pystanpf import arviz_compat
from pystanpf.density.probe import declared, problem_for
from pystanpf.density.problem import Array, Problem
from pystanpf.density.questions import Series, describe
from pystanpf.program.arguments import check_size, whole
from pystanpf.program.built import Built, digest_of, executable_for, sources_of
from pystanpf.program.data import Data, prepare_data
from pystanpf.program.names import draws_of
from pystanpf.program.previous_fit import is_container
from pystanpf.program.settings import Settings
from pystanpf.results.container import FORMAT
from pystanpf.results.record import density_digest

TYPICAL = 6  # Draws at which a filter is measured.


def is_fit(value: object) -> bool:
    return isinstance(value, CmdStanMCMC) or is_container(value)


@dataclass(frozen=True)
class Draws:
    """Unconstrained points by chain and draw, with the fit's own labels for those."""

    points: Array
    coords: dict[str, Any]

    @property
    def flat(self) -> Array:
        """Draw after draw, so that a lack of time cuts all chains alike."""
        chains, draws, size = self.points.shape
        return self.points.swapaxes(0, 1).reshape(chains * draws, size)

    @property
    def typical(self) -> Array:
        return self.flat[np.linspace(0, len(self.flat) - 1, 2 * TYPICAL + 1).astype(int)[1::2]]

    def by_chain(self, values: Array) -> Array:
        """Arrange values that are in the order of `flat`, as far as all chains have them."""
        chains = len(self.points)
        count = len(values) // chains
        return values[: count * chains].reshape(count, chains, *values.shape[1:]).swapaxes(0, 1)

    def check_size(self, width: int) -> None:
        """Refuse a result too large to hold, with so many scalars for each draw."""
        check_size(len(self.points), self.points.shape[1], width)

    def labels(self, count: int) -> dict[str, Any]:
        return {**self.coords, "draw": self.coords["draw"][:count]}


class Fit:
    """A result of `sample`, as it is or reloaded, or one of cmdstanpy's."""

    def __init__(self, model: Built, fit: Any) -> None:
        if not isinstance(model, Built):
            raise TypeError(f"model must come from pystanpf.compile_model; got {model!r}")
        if not is_fit(fit) or (is_container(fit) and "posterior" not in fit):
            raise TypeError(
                "fit must be a result of pystanpf.sample or of the model's own sample method; "
                f"got {type(fit).__name__}"
            )
        self.model, self._fit = model, fit
        self.groups: dict[str, Any] = {}
        self.attrs: dict[str, Any] = {}
        if is_container(fit):
            for name in "posterior", "observed_data", "constant_data":
                if (group := arviz_compat.group(fit, name)) is not None:
                    self.groups[name] = group
            self.attrs = {**self.groups["posterior"].attrs, **fit.attrs}
        self._check_program()
        self.data: dict[str, Any] = {}
        if "pystanpf_format" in self.attrs:
            held = (self.groups.get(name, {}) for name in ("observed_data", "constant_data"))
            self.data = prepare_data({str(k): v.values for group in held for k, v in group.items()})
            self.data |= json.loads(self.attrs.get("other_data", "{}"))

    def _check_program(self) -> None:
        attrs, model = self.attrs, self.model
        if attrs.get("pystanpf_format", FORMAT) > FORMAT:
            raise ValueError(f"The fit has format {attrs['pystanpf_format']}; upgrade pystanpf.")
        if isinstance(self._fit, CmdStanMCMC):
            ran = str(self._fit.runset._args.model_exe)
            if os.path.isfile(ran):
                same = os.path.samefile(ran, executable_for(model, Settings()))
            else:  # It was read from its files, which hold only a name.
                name = str(self._fit.metadata.cmdstan_config["model"])
                same = name.removesuffix("_model") in (model.name, "model")
        else:
            sources = sources_of(model)
            same = attrs.get("program", digest_of(sources)) == digest_of(sources)
            same |= attrs.get("density") == density_digest(sources)
        if not same:
            raise ValueError(
                f"The fit is from another program than {model.stan_file}. Pass the model that "
                "made it, or fit this one."
            )

    def merged(self, data: Data) -> dict[str, Any]:
        """Return the fit's data, with the variables in `data` replaced."""
        given = {name: value for name, value in prepare_data(data).items() if name != "pf"}
        if data is None and "pystanpf_format" not in self.attrs:
            raise ValueError("This fit does not hold its data, so pass them as data=.")
        if self.data and (unknown := set(given) - set(self.data) - set(self._inputs())):
            raise ValueError(
                f"data names {sorted(unknown)}, but the program's data are {self._inputs()}."
            )
        return self.data | given

    def _inputs(self) -> list[str]:
        return [name for name in declared(self.model)["inputs"] if name != "pf"]

    def problem(self, data: dict[str, Any]) -> Problem:
        return problem_for(self.model, data, int(self.attrs.get("stan_seed", 1)))

    def draws(self, problem: Problem, most: int | None) -> Draws:
        """Return evenly spaced draws: up to `most` in all, and at least one of each chain."""
        values = draws_of(self._fit, problem.names(), "the fit")
        chains, count = values.shape[:2]
        wanted = count if most is None else math.ceil(whole("draws", most, 1) / chains)
        kept = np.arange(min(wanted, count)) * count // min(wanted, count)
        coords = {"chain": np.arange(chains), "draw": np.arange(count)}
        if posterior := self.groups.get("posterior"):
            coords = {axis: posterior[axis].values for axis in coords}
        try:
            points = np.array([[_point(problem, row) for row in rows] for rows in values[:, kept]])
        except RuntimeError as error:
            raise ValueError(f"The program refuses a draw of the fit: {error}") from None
        return Draws(points, {**coords, "draw": coords["draw"][kept]})

    def with_data(self, data: Data, most: int | None) -> tuple[Problem, Draws, list[Series]]:
        problem = self.problem(self.merged(data))
        draws = self.draws(problem, most)
        return problem, draws, describe(problem, draws.flat[0])


def _point(problem: Problem, values: Array) -> Array:
    """A file of draws has so few digits that one may lie on its bound."""
    return np.nan_to_num(problem.unconstrain(values), posinf=30, neginf=-30)
