"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

Each proposal gets a fresh filter seed, and the current state keeps the estimate that it was
accepted with. If that estimate is unbiased for the likelihood, the chain's target is the exact
posterior for any particle count. The random walk learns its covariance during warm-up alone.
"""

from __future__ import annotations

import math

import numpy as np

from pystanpf.density.target import Target, fresh_seed
from pystanpf.running.monitor import Monitor
from pystanpf.sources import chain
from pystanpf.sources.chain import Chain, Dynamics, Move, Plan, State


def run_pmmh(plan: Plan, monitor: Monitor) -> Chain:
    problem, unused = plan.problem, np.empty(0)
    inside = plan.estimate is not Target.value_and_error

    def step(state: State, dynamics: Dynamics, rng: np.random.Generator) -> tuple[State, Move]:
        jump = dynamics.metric.push(rng.standard_normal(len(state.position)))
        position = state.position + dynamics.step_size * jump
        settings = fresh_seed(plan.settings, rng)
        value = plan.estimate(
            Target(problem, settings, monitor.quietly(), one_thread=inside), position
        )[0]
        acceptance = math.exp(min(0.0, value - state.value))
        if rng.random() < acceptance:
            state = State(position, value, unused, settings)
        return state, Move(acceptance)

    target = Target(problem, plan.settings, one_thread=inside)
    first = State(plan.start, plan.estimate(target, plan.start)[0], unused, plan.settings)
    if first.value == -math.inf:
        raise RuntimeError(f"Stan rejects the chain's initial values: {target.error}")
    return chain.run(plan, first, step, step, monitor)
