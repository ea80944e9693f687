"""What a filter costs, in nominal particles: one is a bootstrap particle's way through the data.

The factors are rounded from `make bench`. They need only rank the choices.
"""

from __future__ import annotations

import math

from pystanpf.density import powers
from pystanpf.filters.survey import Survey
from pystanpf.program.settings import UNBIASED, Settings

CALL = 5000.0  # Particle-steps: a new instance of the model, and Python's part.
DEAR = 1e5  # Particle-steps in a run, past which a fit with four states or more takes minutes.
PROPOSALS = {
    "bootstrap": 1.0,
    "optimal": 1.2,
    "custom": 2.0,
    "ekf": 2.0,
    "ukf": 3.0,
    "twisted": 1.6,
}
SWEEPS = 200.0  # The twist's fit.
UNSORTED = 0.4  # A resampler that blends, against one that sorts and copies.
REVERSE = 2.0  # A value and its gradient, against a value.


def of_step(settings: Settings) -> float:
    """Return the cost of the filter's own work, apart from any tries."""
    cost = settings.particles * PROPOSALS[settings.proposal or "bootstrap"]
    if settings.resampling not in UNBIASED:
        cost *= UNSORTED
    return cost + SWEEPS * (settings.proposal == "twisted")


def of_value(settings: Settings, survey: Survey) -> float:
    count, cost = settings.particles, of_step(settings)
    if (settings.tries or 1) > 1:  # A trial of each step, and all the tries at one or two.
        cost += UNSORTED * count * (1 + 2 * (settings.tries or 1) / survey.steps)
    return (cost + CALL / survey.steps) * (powers.RUNS if survey.powered else 1)


def is_dear(settings: Settings, survey: Survey) -> bool:
    return of_value(settings, survey) * survey.steps * min(survey.state_size / 4, 1) > DEAR


def of_gradient(settings: Settings, survey: Survey) -> float:
    return REVERSE * of_value(settings, survey)


def leapfrog_steps(size: int) -> float:
    """Return the gradients in an iteration of NUTS, on a well-scaled posterior."""
    return 4 + 2 * math.sqrt(size)
