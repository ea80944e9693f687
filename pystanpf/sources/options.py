"""The options of `sample`, checked before any work is done. Their names are cmdstanpy's."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.program.arguments import between, whole
from pystanpf.program.settings import Settings
from pystanpf.sources import nuts
from pystanpf.sources.chain import Dynamics, Metric

SAMPLERS = ("auto", "nuts", "importance", "mala", "hmc", "rhmc", "pmmh")
_METRICS = {"dense": "dense_e", "diag": "diag_e", "unit": "unit_e"}


@dataclass(frozen=True)
class Options:
    sampler: str
    draws: int
    warmup: int | None
    thin: int | None
    save_warmup: bool
    parallel_chains: int | None
    step_size: float | None
    adapt_delta: float | None
    adapt_engaged: bool | None
    metric: str | None
    inv_metric: Array | None
    own: dict[str, Any]  # What only this sampler reads.
    for_chains: bool  # Whether any option was given that only chains have.

    @classmethod
    def parse(
        cls, sampler: str, draws: int, warmup: int | None, size: int, given: Mapping[str, Any]
    ) -> Options:
        if sampler not in SAMPLERS:
            raise ValueError(f"sampler must be one of {list(SAMPLERS)}; got {sampler!r}")
        rest = {name: value for name, value in given.items() if value is not None}
        named = set(rest) - {"parallel_chains"} | (set() if warmup is None else {"warmup"})
        if sampler == "importance" and named:
            raise _unknown(sampler, named)

        def take(name: str, check: Callable[[str, Any, Any], Any], bound: float) -> Any:
            return check(name, rest.pop(name), bound) if name in rest else None

        thin = take("thin", whole, 1)
        if iterations := take("iter_sampling", whole, 1):
            draws = math.ceil(iterations / (thin or 1))
        warmup = rest.pop("iter_warmup", warmup)
        metric = rest.pop("metric", None)
        if metric is not None and metric not in (*_METRICS, *_METRICS.values()):
            raise ValueError(f"metric must be one of {list(_METRICS.values())}; got {metric!r}")
        metric = _METRICS.get(metric, metric)
        return cls(
            sampler=sampler,
            draws=whole("draws", draws, 1),
            warmup=None if warmup is None else whole("warmup", warmup, 0),
            thin=thin,
            save_warmup=bool(rest.pop("save_warmup", False)),
            parallel_chains=take("parallel_chains", whole, 1),
            step_size=take("step_size", between, math.inf),
            adapt_delta=None if sampler == "pmmh" else take("adapt_delta", between, 1),
            adapt_engaged=rest.pop("adapt_engaged", None),
            metric=metric,
            inv_metric=_inverse_mass(rest.pop("inv_metric", None), metric, size),
            own=_own(sampler, rest),
            for_chains=bool(named),
        )

    def dynamics(self, scale: Array, rough: bool) -> tuple[Dynamics, float]:
        """Return the first dynamics, and the time that a path needs to cross the posterior."""
        size, covariance = len(scale), scale @ scale.T
        if self.inv_metric is not None:
            metric = Metric(self.inv_metric)
        elif self.metric == "unit_e":
            metric = Metric(np.ones(size))
        elif self.metric == "dense_e" or (self.metric is None and _dense_pays(covariance)):
            metric = Metric(covariance)
        else:
            metric = Metric(np.diag(covariance).copy())

        mass = metric.inverse_mass if metric.dense else np.diag(metric.inverse_mass)
        sds = np.linalg.svdvals(np.linalg.solve(np.linalg.cholesky(mass), scale))
        walk = self.sampler == "pmmh"
        guess = sds.min() * (2.38 / math.sqrt(size) if walk else 0.7 * size**-0.25)
        adapt = self.adapt_engaged is None or bool(self.adapt_engaged)
        dynamics = Dynamics(
            step_size=self.step_size or float(guess),
            metric=metric,
            tune_step=adapt and not walk and (self.step_size is None or bool(self.adapt_engaged)),
            tune_metric=adapt and self.inv_metric is None and self.metric != "unit_e",
            adapt_delta=self.adapt_delta
            or (0.6 if self.sampler == "mala" else 0.9 if rough else 0.8),
        )
        return dynamics, 2 * float(sds.max())

    def warmup_for(self, dynamics: Dynamics) -> int:
        if self.warmup is not None:
            return self.warmup
        size = len(dynamics.metric.inverse_mass)
        if self.sampler != "nuts" or (dynamics.metric.dense and size > 12):
            return 1000
        return 200 if size <= 4 else 300 if size <= 12 else 500


def _dense_pays(covariance: Array) -> bool:
    """A dense metric removes correlations, but takes many draws to learn in high dimensions."""
    if len(covariance) <= 12 or len(covariance) > 100:
        return len(covariance) <= 12
    sds = np.sqrt(np.diag(covariance))
    return bool(np.linalg.cond(covariance / np.outer(sds, sds)) > 50)


def _inverse_mass(value: Any, metric: str | None, size: int) -> Array | None:
    if value is None:
        return None
    matrix = np.array(value["inv_metric"] if isinstance(value, Mapping) else value, float)
    if matrix.shape not in ((size,), (size, size)):
        raise ValueError(
            f"inv_metric must have shape ({size},) or ({size}, {size}), for the model's {size} "
            f"unconstrained parameters; got {matrix.shape}"
        )
    if metric not in (None, "dense_e" if matrix.ndim == 2 else "diag_e"):
        raise ValueError(f"metric={metric!r} does not fit an inv_metric of shape {matrix.shape}")
    square = matrix if matrix.ndim == 2 else np.diag(matrix)
    symmetric = np.isfinite(square).all() and np.allclose(square, square.T)
    if not symmetric or np.linalg.eigvalsh(square)[0] <= 0:
        raise ValueError("inv_metric must be symmetric and positive definite")
    return matrix


def _own(sampler: str, rest: dict[str, Any]) -> dict[str, Any]:
    allowed: set[str] = set()
    if sampler in ("auto", "nuts"):
        allowed = set(nuts.OPTIONS)
    elif sampler == "hmc":
        allowed, rest["steps"] = {"steps"}, whole("steps", rest.get("steps", 5), 1)
    elif sampler == "rhmc":
        allowed, rest["steps"] = {"steps"}, between("steps", rest.get("steps", 2.5), math.inf)
    if unknown := set(rest) - allowed:
        raise _unknown(sampler, unknown)
    return rest


def _unknown(sampler: str, names: set[str]) -> TypeError:
    advice = ". Pass settings=pystanpf.Settings(...)" if names & set(vars(Settings())) else ""
    advice += ". For a deadline, pass max_seconds" if "timeout" in names else ""
    return TypeError(f"sample with sampler={sampler!r} does not take {sorted(names)}{advice}")
