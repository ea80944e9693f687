"""Every supported construct gives Stan Math's value and derivative.

Many cases share one program, chosen by `which`, since the oracle is stanc's own C++ for it, on the
autodiff kernel. Each scalar case runs on per-particle and on shared values, and each container
case on sizes that the compiler knows and on sizes that come from the data.
"""

import ctypes
import functools
from pathlib import Path

import numpy as np
import pytest

from pystanpf import Settings
from pystanpf.compiler import amend, library, mir
from tests import harness
from tests.compiler import cases

ARGUMENTS = "int which, vector p, matrix A"
VARIABLES = "real a, real b, vector v, row_vector r, matrix M, matrix S, matrix L, int n, int j"
SCALARS = [f"return {case};" for case in cases.SCALARS + cases.RANDOM]
APPROXIMATE = [f"return {case};" for case in cases.APPROXIMATE]
CONTAINERS = [f"return weigh({case});" for case in cases.CONTAINERS] + cases.PROGRAMS
P = np.array([0.3, -0.2, 0.5, 0.8])
A = np.array([[2, -3, 1, 0], [9, 5, -2, 1], [1, 4, 8, -3], [-2, 0, 3, 7]]) / 10
Y = np.array([0.3, -0.4, 0.2])


def on_containers(name, bodies):
    """Defines `name(x, which, p, A)`, the sum of a case on fixed sizes and on the data's."""

    def call(size, p, matrix):
        return f"""{{
      vector[{size}] v = inv_logit({p} * x + 0.3 * {p} .* {p});
      matrix[{size}, {size}] M = {matrix} + 0.2 * rep_matrix(v, {size});
      matrix[{size}, {size}] S = add_diag(M * M', 0.5);
      total += case_of_{name}(which, inv_logit(x * p[4]), inv_logit(p[1] - 0.7 * x), v, (1 - v)', M,
                              S, cholesky_decompose(S), {size}, 1 + (x > 0));
    }}"""

    return f"""
  real case_of_{name}(int which, {VARIABLES}) {{ {harness.dispatch(bodies)} }}
  real {name}(real x, {ARGUMENTS}) {{
    real total = 0;
    {call(3, "p[1 : 3]", "A[1 : 3, 1 : 3]")}
    {call("rows(p)", "p", "A")}
    return total;
  }}"""


def model(more, transition, observation):
    more += """
  real loglik(data array[] real y, data vector pf, ARGS) {
    return particle_loglik(y, pf, which, p, A);
  }"""
    return harness.program(
        ARGUMENTS,
        "return normal_rng(p[2], p[4]);",
        transition,
        observation,
        more=cases.HELPERS + more,
    )


def drawing(bodies):
    return model(
        on_containers("draw_rng", [f"real z; {body} return z;" for body in bodies]),
        "return sin(0.5 * x + 0.3 * atan(draw_rng(x, which, p, A)));",
        "return normal_lpdf(y | x + 0.1 * to_int(9 * y), 0.5);",
    ).replace("_lpdf(real y", "_lpdf(data real y")


WALK = "return normal_rng(0.5 * x, p[3]);"
PROGRAMS = {
    "scalars": model(
        f"real f(int which, real a, real b) {{ {harness.dispatch(SCALARS + APPROXIMATE)} }}",
        WALK,
        """return f(which, inv_logit(x * p[4]), inv_logit(p[1] - 0.7 * x))
                  + x * f(which, inv_logit(y * p[4]), inv_logit(p[1]));""",
    ),
    "containers": model(on_containers("f", CONTAINERS), WALK, "return f(x, which, p, A) / 4;"),
    "continuous": drawing(cases.CONTINUOUS_DRAWS),
    "discrete": drawing(cases.DISCRETE_DRAWS),
}


@functools.cache
def oracles():
    """The programs on the autodiff kernel, in one unit so that they share Stan's templates."""
    code = (Path(__file__).parents[1] / "cpp/oracle.hpp").read_text()
    for name, text in PROGRAMS.items():
        cpp = amend(harness.stanc(text).cpp).replace("model_model_namespace", name)
        code += f"{cpp.replace('using stan_model', f'using {name}_model')}\nEXPORT_ORACLE({name})\n"
    return harness.on_stan_math(code)


@functools.cache
def compiled(name):
    return harness.Kernel(PROGRAMS[name], optimise=False)


def compare(name, which, settings, tolerance=1e-9):
    function, theta, pf = oracles()[f"oracle_{name}"], np.r_[P, A.ravel()], settings.vector
    function.restype, slope = ctypes.c_double, np.zeros_like(theta)
    expected = function(Y.ctypes, len(Y), pf.ctypes, which, len(P), theta.ctypes, slope.ctypes)
    value, gradient = compiled(name).gradient(Y, settings, which, P, A, vary=[1, 2])
    assert value == pytest.approx(expected, rel=tolerance)
    np.testing.assert_allclose(gradient, slope, rtol=0, atol=tolerance * np.abs(slope).max())


def numbered(items):
    return pytest.mark.parametrize(
        "which", range(len(items)), ids=[c.removeprefix("return ")[:60] for c in items]
    )


@numbered(SCALARS)
def test_scalar_functions(which):
    compare("scalars", which, Settings(particles=37, resampling="moments"))


@numbered(APPROXIMATE)
def test_distribution_functions_and_solvers(which):
    compare("scalars", len(SCALARS) + which, Settings(particles=37, resampling="moments"), 1e-4)


@numbered(CONTAINERS)
def test_containers_and_control_flow(which):
    compare("containers", which, Settings(particles=37, resampling="moments"))


@pytest.mark.parametrize("gradient", ["mop", "score"])
@numbered(cases.CONTINUOUS_DRAWS)
def test_continuous_draws(which, gradient):
    compare("continuous", which, Settings(particles=37, resampling="systematic", gradient=gradient))


@numbered(cases.DISCRETE_DRAWS)
def test_discrete_draws(which):
    compare("discrete", which, Settings(particles=37, resampling="systematic"))


def test_the_cases_cover_the_compilers_table():
    called = {
        expression.name
        for text in PROGRAMS.values()
        for function in mir.parse(harness.mir(text)).functions
        if function.body
        for expression in function.body.expressions()
    }
    # Stan Math takes minutes over these. test_tails.py checks them against SciPy.
    slow = {f"beta_binomial_{form}" for form in ("cdf", "lcdf", "lccdf")}
    assert set(library.FUNCTIONS) - called == slow
