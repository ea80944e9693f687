"""The filter's log-likelihood and its gradient along one parameter.

Stan differentiates only the whole log density, on the unconstrained scale. Along the slice, its
derivative is that gradient times the point's velocity. What remains of the density without the
filter's calls is smooth, so a central difference gives that part's derivative, to be taken away.
The filter's own gradient is never differenced: where its value jumps, the two would disagree.
"""

import numpy as np

from pystanpf.density.probe import Probe
from pystanpf.density.problem import Array
from pystanpf.density.target import ProgramError

_STEP = 1e-6  # Of the central difference, as a share of the slice's width.


def likelihood_slice(probe: Probe, point: Array, position: int, values: Array) -> Array:
    """Return two rows, the log-likelihood and its derivative, with NaN where Stan rejects."""
    problem = probe.problem
    centre = problem.constrain(point)
    step = _STEP * np.ptp(values)

    def moved(value: float) -> Array:
        return problem.unconstrain(np.where(np.arange(len(centre)) == position, value, centre))

    def loglik(x: Array) -> float:
        return sum(call.loglik for call in probe.filter(x))

    rows = np.full((2, len(values)), np.nan)
    reason = "the log density is not finite"
    for i, value in enumerate(values):
        try:
            below, x, above = moved(value - step), moved(value), moved(value + step)
            rows[0, i] = loglik(x)
            rest = (probe.value(above) - loglik(above)) - (probe.value(below) - loglik(below))
        except ProgramError:
            raise
        except RuntimeError as error:
            reason = str(error)
            continue
        total, gradient = probe.value_and_gradient(x)
        if np.isfinite(total):
            rows[1, i] = (gradient @ (above - below) - rest) / (2 * step)
    if np.isnan(rows).all():
        raise RuntimeError(f"Stan rejects every point of the slice: {reason}")
    return rows
