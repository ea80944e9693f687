"""The loop and the warm-up that the Python samplers share.

A sampler is a `Step`: a function from a state to the next state and a record of the move.

Stan adapts its step size to a fixed acceptance rate. Under a rough filter no step reaches that
rate, and the step shrinks for ever. Here each warm-up move also reports the acceptance that was
`attainable`, and the step adapts to a fraction of that.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pystanpf.density.problem import Array, Problem
from pystanpf.density.target import Target
from pystanpf.program.settings import Settings
from pystanpf.running.evaluator import Estimate
from pystanpf.running.monitor import Monitor, Stopped


class Metric:
    """An inverse mass matrix, as a matrix or as its diagonal, with its Cholesky factor L."""

    def __init__(self, inverse_mass: Array) -> None:
        self.inverse_mass = inverse_mass
        self.dense = inverse_mass.ndim == 2
        self._factor = np.linalg.cholesky(inverse_mass) if self.dense else np.sqrt(inverse_mass)

    def push(self, z: Array) -> Array:
        """Take a whitened displacement to the parameters' scale: L z."""
        return self._factor @ z if self.dense else self._factor * z

    def pull(self, gradient: Array) -> Array:
        """Take a gradient to the whitened scale: Lᵀ g."""
        return gradient @ self._factor if self.dense else self._factor * gradient

    def updated(self, draws: Array) -> Metric:
        """Blend in the covariance of `draws`, trusting them more the more there are."""
        count, size = draws.shape
        weight = count / (count + (20 + 3 * size if self.dense else 10))
        seen = np.atleast_2d(np.cov(draws.T)) if self.dense else draws.var(axis=0, ddof=1)
        return Metric(weight * seen + (1 - weight) * self.inverse_mass)


@dataclass(frozen=True)
class State:
    position: Array
    value: float
    gradient: Array
    settings: Settings  # The filter, and seed, that gave `value`.


@dataclass(frozen=True)
class Move:
    acceptance: float  # The Metropolis probability.
    gradients: int = 0
    attainable: float = 1.0
    stats: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Dynamics:
    """A step size and a metric, and which of them warm-up may change."""

    step_size: float
    metric: Metric
    tune_step: bool = True
    tune_metric: bool = True
    adapt_delta: float = 0.8


Step = Callable[[State, Dynamics, np.random.Generator], tuple[State, Move]]


@dataclass(frozen=True)
class Plan:
    """All that a worker needs to run one chain."""

    problem: Problem
    settings: Settings
    chain: int  # From 1, as in Stan.
    seed: int
    start: Array
    dynamics: Dynamics
    rough: bool
    warmup: int
    draws: int
    thin: int
    save_warmup: bool
    options: Mapping[str, Any]  # The sampler's own.
    estimate: Estimate = Target.value_and_error  # For PMMH.


@dataclass(frozen=True)
class Draws:
    """Indexed by draw, or by chain and draw."""

    values: Array  # Parameters, transformed parameters and generated quantities.
    stats: dict[str, NDArray[Any]]  # Under ArviZ's names.

    @classmethod
    def stack(cls, chains: Sequence[Draws]) -> Draws:
        stats = {key: np.stack([chain.stats[key] for chain in chains]) for key in chains[0].stats}
        return cls(np.stack([chain.values for chain in chains]), stats)

    def __getitem__(self, rows: Any) -> Draws:
        return Draws(self.values[rows], {key: column[rows] for key, column in self.stats.items()})


@dataclass(frozen=True)
class Chain:
    draws: Draws
    positions: Array  # The same draws, unconstrained.
    warmup: Draws | None
    warmup_gradients: int
    sampling_gradients: int

    @classmethod
    def restored(cls, result: Chain | Mapping[str, Any]) -> Chain:
        """A checkpoint gives a dataclass back as a mapping of its fields."""
        if isinstance(result, Chain):
            return result
        draws = {k: result[k] and Draws(**result[k]) for k in ("draws", "warmup")}
        return cls(**{**result, **draws})


History = list[tuple[State, Move, float]]  # The float is the step size.


def first_state(target: Target, position: Array) -> State:
    value, gradient = target.value_and_gradient(position)
    if value == -math.inf:
        raise RuntimeError(f"Stan rejects the chain's initial values: {target.error}")
    return State(position, value, gradient, target.settings)


def warm_up(
    step: Step,
    state: State,
    dynamics: Dynamics,
    iterations: int,
    rng: np.random.Generator,
    monitor: Monitor | None = None,
) -> tuple[State, Dynamics, History]:
    """Adapt in windows: the step size in all of them, and the metric after the middle ones."""
    history: History = []
    ends = [round(share * iterations) for share in (0.1, 0.2, 0.4, 0.75, 1.0)]
    for window, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        log_steps = [math.log(dynamics.step_size)]
        for k in range(end - start):
            state, move = step(state, dynamics, rng)
            history.append((state, move, dynamics.step_size))
            if monitor:
                monitor.advance()
            if dynamics.tune_step:
                surplus = move.acceptance - dynamics.adapt_delta * move.attainable
                log_steps.append(log_steps[-1] + 1.5 * surplus / (k + 1) ** 0.6)
                dynamics = replace(dynamics, step_size=math.exp(log_steps[-1]))
        if dynamics.tune_step:
            settled = np.mean(log_steps[len(log_steps) // 2 :])
            dynamics = replace(dynamics, step_size=math.exp(settled))
        if dynamics.tune_metric and 0 < window < len(ends) - 1 and end - start >= 10:
            positions = np.array([entry[0].position for entry in history[start:]])
            dynamics = replace(dynamics, metric=dynamics.metric.updated(positions))
    return state, dynamics, history


def run(plan: Plan, state: State, warmup_step: Step, step: Step, monitor: Monitor) -> Chain:
    """Warm up, and then sample with everything fixed. If it is stopped, return the draws so far."""
    rng = np.random.default_rng(plan.seed)
    state, dynamics, warmup = warm_up(warmup_step, state, plan.dynamics, plan.warmup, rng, monitor)
    recorder, positions, gradients = Recorder(plan, rng), [], 0
    with contextlib.suppress(Stopped):
        for i in range(plan.draws * plan.thin):
            monitor.advance()
            state, move = step(state, dynamics, rng)
            gradients += move.gradients
            if i % plan.thin == 0:
                recorder.add(state, move, dynamics.step_size)
                positions.append(state.position)
    if not positions:
        raise Stopped
    return Chain(
        draws=recorder.draws(),
        positions=np.array(positions),
        warmup=record(plan, warmup, rng) if plan.save_warmup and warmup else None,
        warmup_gradients=sum(entry[1].gradients for entry in warmup),
        sampling_gradients=gradients,
    )


class Recorder:
    """Constrains each state, and generates its quantities under the filter that scored it."""

    def __init__(self, plan: Plan, rng: np.random.Generator) -> None:
        self._plan, self._target = plan, Target(plan.problem, plan.settings)
        self._stan_rng = plan.problem.stan.new_rng(int(rng.integers(2**31)))
        self._values: list[Array] = []
        self._stats: list[dict[str, float]] = []

    def add(self, state: State, move: Move, step_size: float) -> None:
        if state.settings != self._target.settings:
            self._target = Target(self._plan.problem, state.settings)
        # Only PMMH has no gradient, and its seed is part of its state.
        weighed = len(state.gradient) == 0
        self._values.append(self._target.constrain(state.position, self._stan_rng, weighed=weighed))
        common = {"lp": state.value, "acceptance_rate": move.acceptance, "step_size": step_size}
        self._stats.append({**common, **move.stats})

    def draws(self) -> Draws:
        stats = {key: np.array([row[key] for row in self._stats]) for key in self._stats[0]}
        return Draws(np.array(self._values), stats)


def record(plan: Plan, history: History, rng: np.random.Generator) -> Draws:
    recorder = Recorder(plan, rng)
    for entry in history:
        recorder.add(*entry)
    return recorder.draws()
