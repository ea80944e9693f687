"""The ODE solvers on a problem with a closed form, where their steps are hard to choose."""

import numpy as np
import pytest

from pystanpf import Settings
from tests import harness

SOLVES = [
    "ode_rk45(growth, [p[1] + x]', 0, {p[3]}, p[2])",
    "ode_ckrk(growth, [p[1] + x]', 0, {p[3]}, p[2])",
    "ode_rk45_tol(growth, [p[1] + x]', 0, {p[3]}, 1e-11, 1e-11, 100000, p[2])",
    "ode_rk45_tol(growth, [p[1] + x]', 0, {p[3]}, 1e-6, 1e-6, 3, p[2])",
]
GROWTH = """vector growth(real t, vector n, real rate) {
    if (n[1] < 0) reject("negative");
    return rate * n .* (1 - n);
  }"""


@pytest.fixture(scope="module")
def solve():
    body = harness.dispatch([f"return {call}[1, 1];" for call in SOLVES])
    text = harness.program("int which, vector p", "return 0;", "return x;", body, more=GROWTH)
    kernel = harness.Kernel(text, optimise=False)
    return lambda which, *p: kernel.gradient([0], Settings.exact(2), which, p, vary=[1])


def logistic(start, rate, time):
    odds = (1 / start - 1) * np.exp(-rate * time)
    slope = odds / (1 + odds) ** 2
    return 1 / (1 + odds), slope * np.array([1 / (start * (1 - start)), time, rate])


@pytest.mark.parametrize(("which", "tolerance"), [(0, 1e-4), (1, 1e-4), (2, 1e-9)])
@pytest.mark.parametrize("p", [(0.1, 1, 3), (0.05, 80, 0.05), (0.5, -90, 0.2)], ids=str)
def test_the_solution_and_its_derivatives(solve, which, tolerance, p):
    """The last problem's first trial steps go negative, which must only shorten them."""
    (value, slopes), (exact, exact_slopes) = solve(which, *p), logistic(*p)
    assert value == pytest.approx(exact, abs=tolerance)
    assert slopes * p == pytest.approx(exact_slopes * p, abs=10 * tolerance)


@pytest.mark.parametrize(
    ("which", "p"),
    [(3, (0.1, 1, 30)), (0, (0.1, 1e9, 1)), (0, (2, -1, 5)), (0, (0.1, 1, -1)), (0, (-1, 1, 1))],
    ids=["few steps allowed", "stiff", "blows up", "backwards", "invalid start"],
)
def test_a_failed_solve_kills_the_particle(solve, which, p):
    with pytest.raises(harness.Rejected, match="zero weight"):
        solve(which, *p)
