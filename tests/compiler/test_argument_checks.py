"""Both kernels reject the same arguments, and stop at the same ones, across the whole table.

Each function is called with each number of arguments that Stan has for it, in its simplest form.
The arguments are random, and many are negative, zero, infinite or NaN. Where all are finite and
valid, the values must agree too.
"""

import ctypes
import functools
import re
import subprocess
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from pystanpf import Settings
from pystanpf.compiler import amend, library
from pystanpf.toolchain.stan_source import stan_root
from tests import harness

TRIALS = 150
# Stan Math takes seconds over one call of these.
SLOW = {f"beta_binomial_{form}" for form in ("cdf", "lcdf", "lccdf")}
# At some infinite or NaN arguments, whether Boost or Eigen fails in these is an accident.
FINITE_ONLY = (
    r"gamma_q|inc_beta|lambert_w0|log_determinant_spd|multi_normal_prec_lpdf|multi_student_t_lpdf"
)
# Stan Math reads out of bounds for a negative size, and throws for an infinite inv_erfc(0).
NO_NEGATIVE_SIZE, NO_ZERO = r"block|sub_row|sub_col", r"inv_erfc"
# Only the checks are compared. Stan Math loses the far tails of the first two, counts a scalar y's
# constant once in the third, and marks the poles of the others in ways of its own.
OTHER_VALUES = r"(exp_mod|skew)_normal_l?c?cdf|poisson_log_glm_lpmf|(di|tri|lm)gamma|lambert_wm1"
SLOTS = 6  # The most arguments of any function.
# An argument's Stan expression, from its nine reals and its three integers. Simplest first.
FORMS = {
    "real": "q[{r}]",
    "int": "m[{i}]",
    "vector": "q[{r} : {r} + 2]",
    "array[] real": "to_array_1d(q[{r} : {r} + 2])",
    "array[] int": "m[{i} : {i} + 2]",
    "matrix": "to_matrix(q[{r} : {r} + 8], 3, 3)",
    "row_vector": "q[{r} : {r} + 2]'",
}
# From a result to a scalar.
TOTALS = {"real": "{}", "int": "{}", "array[,] real": "sum(to_matrix({}))"}
TOTALS |= dict.fromkeys(FORMS.keys() - TOTALS.keys(), "sum(to_vector({}))")
HELPERS = """
  real summary(real x) { return is_nan(x) ? 777 : is_inf(x) ? (x > 0 ? 888 : -888) : asinh(x); }
  real loglik(data array[] real y, data vector pf, ARGS) {
    return particle_loglik(y, pf, which, p, n);
  }"""
EDGES = [np.nan, np.inf, -np.inf, 0, 1, -1, -2.5, -0.4, 1.7, 3]
CORRELATION = np.array([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]])
INTEGER_CASES = [
    *(f"m[1] {sign} m[4]" for sign in ("+", "-", "*", "%/%", "%", ".*")),
    *(f"{name}(m[1], m[4])" for name in ("add", "subtract", "multiply", "divide", "elt_divide")),
    *(f"{name}(m[1 : 3])" for name in ("sum", "prod")),
    *(f"{name}(m[1 : 3])[3]" for name in ("cumulative_sum", "abs", "minus")),
    *(f"{name}(m[1], abs(m[4] % 40))" for name in ("rising_factorial", "falling_factorial")),
    "choose(m[1], m[4] % 40)",
    "choose(m[1 : 3], m[4] % 4)[2]",
    "-m[1]",
    "to_int(1.0 * m[1] * m[4])",
]
LARGE = [0, 1, -1, 2, 7, 33, 46340, 46341, -46341, 2**30, 2**31 - 1, -(2**31)]


class Call(NamedTuple):
    text: str
    types: list[str]


@functools.cache
def calls():
    listing = subprocess.run(
        [stan_root() / "stanc", "--dump-stan-math-signatures"], capture_output=True, text=True
    ).stdout
    order, simplest = list(FORMS), {}
    for name, listed, result in re.findall(r"(?m)^(\w+)\((.+)\) => (.+)", listing):
        types = listed.replace("data ", "").split(", ")
        if (
            name in library.FUNCTIONS.keys() - SLOW
            and set(types) <= FORMS.keys()
            and result in TOTALS
        ):
            simplest.setdefault((name, len(types)), []).append((types, result))
    found = {}
    for (name, _), choices in simplest.items():
        types, result = min(choices, key=lambda choice: sum(map(order.index, choice[0])))
        given = [FORMS[t].format(r=9 * k + 1, i=3 * k + 1) for k, t in enumerate(types)]
        if name.startswith(("linspaced", "quantile", "to_int")):  # These take data alone.
            given = [text.replace("q[", "p[") for text in given]
        bar = " | " if re.search(r"_(lp[dm]f|l?c?cdf)$", name) else ", "
        call = f"{name}({bar.join([given[0], ', '.join(given[1:])]) if given[1:] else given[0]})"
        found[f"{name}-{len(types)}"] = Call(TOTALS[result].format(call), types)
    return found


@functools.cache
def kernels():
    cases = [*calls(), *INTEGER_CASES]
    texts = [*(call.text for call in calls().values()), *INTEGER_CASES]
    text = harness.program(
        "data int which, data vector p, data array[] int n",
        "return bernoulli_rng(0.5);",  # Both kernels then know that some draws are whole.
        # Each call reads copies. The compiler would hoist all of them out of their branches.
        "vector[rows(p)] q = p; array[size(n)] int m = n;"
        + harness.dispatch([f"return summary({text});" for text in texts]),
        "return x;",
        more=HELPERS,
    )
    code = (Path(__file__).parents[1] / "cpp/values.hpp").read_text()
    oracle = harness.on_stan_math(f"{code}{amend(harness.stanc(text).cpp)}\nEXPORT_VALUES\n")
    return cases, harness.Kernel(text, optimise=False), oracle.values


PF = Settings(particles=2, resampling="systematic").vector


def outcomes(case, p, n):
    """On each kernel: the value, or the kind of error and its message."""
    cases, compiled, oracle = kernels()
    which, n = cases.index(case), np.array(n, np.intc)
    try:
        ours = compiled.value([0, 0], PF, which, p, n), ""
    except (harness.Rejected, harness.Stopped) as error:
        ours = type(error).__name__, str(error)
    value, said = ctypes.c_double(), ctypes.create_string_buffer(1000)
    given = PF.ctypes, which, p.ctypes, len(p), n.ctypes, len(n)
    status = oracle(*given, ctypes.byref(value), said, len(said))
    return ours, ((value.value, "Stopped", "Rejected")[status], said.value.decode())


def random_argument(rng, kind):
    """Nine reals and three integers, of which the argument takes the first few."""
    reals, wholes = (
        np.zeros(9),
        rng.choice([-2, -1, 0, 1, 2, 3, 5], 3, p=np.r_[1, 1, 3, 4, 4, 4, 3] / 20),
    )
    if kind == "matrix":
        reals[:] = [CORRELATION, np.linalg.cholesky(CORRELATION).T][rng.integers(2)].ravel()
    else:
        reals[:3] = rng.choice([0.35, 0.6, 2.5, 4]) if kind == "real" else [0.2, 0.3, 0.5]
    if rng.random() < 0.4:
        reals[rng.integers({"real": 1, "matrix": 9}.get(kind, 3))] = rng.choice(EDGES)
    return reals, wholes


def disagreements(case):
    rng, types = np.random.default_rng(zlib.crc32(case.encode())), calls()[case].types

    def is_one_of(names):
        return re.fullmatch(rf"({names})-\d", case)

    for _ in range(TRIALS):
        p, n = np.zeros((SLOTS, 9)), np.zeros((SLOTS, 3), int)
        for k, kind in enumerate(types):
            p[k], n[k] = random_argument(rng, kind)
        finite = np.isfinite(p).all()
        if (is_one_of(FINITE_ONLY) and not finite) or (is_one_of(NO_ZERO) and p[0, 0] == 0):
            continue
        n = np.abs(n) if is_one_of(NO_NEGATIVE_SIZE) else n
        (ours, _), (theirs, said) = outcomes(case, p.ravel(), n.ravel())
        if isinstance(ours, str) or isinstance(theirs, str):
            agree = ours == theirs
        else:
            agree = not finite or is_one_of(OTHER_VALUES) or abs(ours - theirs) < 1e-4
        if not agree:
            sizes = [{"real": 1, "int": 1, "matrix": 9}.get(kind, 3) for kind in types]
            shown = [(n if "int" in t else p)[k, : sizes[k]].tolist() for k, t in enumerate(types)]
            yield shown, ours, theirs, said


@pytest.mark.parametrize("case", calls())
def test_the_kernels_make_the_same_checks(case):
    assert list(disagreements(case)) == []


def test_the_calls_cover_the_compilers_table():
    left = set(library.FUNCTIONS) - {case.split("-")[0] for case in calls()}
    constants = {"pi", "e", "sqrt2", "not_a_number", "machine_precision", "std_normal_rng"}
    assert {n for n in left - constants - SLOW if not re.search("__$|^ode_|_infinity$", n)} == set()


@pytest.mark.parametrize("case", INTEGER_CASES)
def test_the_kernels_stop_at_the_same_integers_with_the_same_words(case):
    rng, stops = np.random.default_rng(1), 0
    for _ in range(TRIALS):
        (ours, we_said), (theirs, said) = outcomes(
            case, np.zeros(9 * SLOTS), rng.choice(LARGE, 3 * SLOTS)
        )
        assert ours == (theirs if isinstance(theirs, str) else pytest.approx(theirs))
        if ours == "Stopped":
            stops += 1
            assert re.search("integer (overflow|division by zero): .*", we_said)[0] in said
    assert 0 < stops < TRIALS
