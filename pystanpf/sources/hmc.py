"""Hamiltonian Monte Carlo with a fixed or random number of leapfrog steps, and MALA.

The leapfrog map is reversible and keeps volume for any deterministic force. So these samplers are
exact for the fixed-seed target even where the filter's gradient is not its value's derivative.

One leapfrog step of size γ proposes N(θ + ½ γ² M⁻¹ ∇ log p, γ² M⁻¹), and its change in energy is
the log of MALA's acceptance ratio: MALA is the case L = 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import Target
from pystanpf.running.monitor import Monitor
from pystanpf.sources import chain
from pystanpf.sources.chain import Chain, Dynamics, Metric, Move, Plan, State, Step

Length = Callable[[float, np.random.Generator], int]  # From the step size to a number of steps.

DIVERGENT = 1000.0  # Stan's bound on the rise in energy.
UNSTABLE = 20.0  # A rise in energy that no usable filter's noise explains.


def leapfrog(
    target: Target, state: State, momentum: Array, metric: Metric, step_size: float, steps: int
) -> tuple[State, float, int]:
    """Return the last state, its energy, and the steps taken. The momentum is whitened."""
    position, value, gradient = state.position, state.value, state.gradient
    limit = 0.5 * momentum @ momentum - value + DIVERGENT
    with np.errstate(over="ignore", invalid="ignore"):
        for taken in range(1, steps + 1):
            momentum = momentum + 0.5 * step_size * metric.pull(gradient)
            position = position + step_size * metric.push(momentum)
            value, gradient = target.value_and_gradient(position)
            momentum = momentum + 0.5 * step_size * metric.pull(gradient)
            energy = float(0.5 * momentum @ momentum - value)
            if not energy < limit:
                return state, math.inf, taken
    return State(position, value, gradient, state.settings), energy, steps


def transition(target: Target, length: Length, *, probe: bool = False, jitter: float = 0.0) -> Step:
    """Make the HMC step. Each path's step size is the nominal one times U(1 - jitter, 1).

    With `probe`, it retraces each path at half the step size. That removes most of the
    integration error and none of the filter's roughness, so it shows what acceptance is attainable.
    """

    def step(state: State, dynamics: Dynamics, rng: np.random.Generator) -> tuple[State, Move]:
        size, metric = dynamics.step_size, dynamics.metric
        if jitter:
            size *= 1 - jitter * rng.random()
        steps = length(size, rng)
        momentum = rng.standard_normal(len(state.position))
        before = float(0.5 * momentum @ momentum - state.value)
        proposal, after, taken = leapfrog(target, state, momentum, metric, size, steps)
        acceptance = math.exp(min(0.0, before - after))

        attainable, extra = 1.0, 0
        if probe and dynamics.tune_step and after - before < UNSTABLE:
            _, finer, extra = leapfrog(target, state, momentum, metric, size / 2, 2 * steps)
            attainable = math.exp(min(0.0, before - finer))

        accepted = rng.random() < acceptance
        stats = {
            "n_steps": taken,
            "energy": after if accepted else before,
            "diverging": after == math.inf,
        }
        return proposal if accepted else state, Move(acceptance, taken + extra, attainable, stats)

    return step


def lasting(time: float) -> Length:
    """Take paths of about this mean duration, whatever the step size."""
    return lambda step_size, rng: math.ceil(min(2 * time / step_size, 32) * (1 - rng.random()))


def run_hmc(plan: Plan, monitor: Monitor) -> Chain:
    # Tuning can land on a path that is one whole orbit long, and so goes nowhere.
    jitter = 0.6 if plan.dynamics.tune_step else 0.0
    return _run(plan, lambda step_size, rng: plan.options["steps"], monitor, jitter)


def run_mala(plan: Plan, monitor: Monitor) -> Chain:
    return _run(plan, lambda step_size, rng: 1, monitor)


def run_rhmc(plan: Plan, monitor: Monitor) -> Chain:
    mean = plan.options["steps"]
    return _run(plan, lambda step_size, rng: max(1, math.ceil(rng.exponential(mean))), monitor)


def _run(plan: Plan, length: Length, monitor: Monitor, jitter: float = 0.0) -> Chain:
    target = Target(plan.problem, plan.settings, monitor.quietly())
    warmup_step = transition(target, length, probe=plan.rough, jitter=jitter)
    state = chain.first_state(target, plan.start)
    return chain.run(plan, state, warmup_step, transition(target, length, jitter=jitter), monitor)
