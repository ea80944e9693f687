"""Integer arithmetic on the compiled kernel is exact, or stops the run."""

import functools
from pathlib import Path

import pytest

import pystanpf
from pystanpf import Settings
from pystanpf.compiler import amend, translate
from tests import harness

PF = Settings.exact(64)
# Half of the particles have x = a, and the others x = 1. Each case has the largest a that
# fits, the next, a b, and how the message shows it.
CASES = {
    "x * b": (46340, 46341, 46341, "46341 \\* 46341"),
    "x + b": (2**30 - 1, 2**30, 2**30, "1073741824 \\+ 1073741824"),
    "-x - b": (2**30, 2**30 + 1, 2**30, "-1073741825 - 1073741824"),
    "sum({x, b, 1})": (2**30 - 2, 2**30 - 1, 2**30, "2147483647 \\+ 1"),
    "to_int(2.0 * x * b)": (2**15 - 1, 2**15, 2**15, "to_int\\(2147483648\\)"),
    "pf_round(2.0 * x * b)": (2**15 - 1, 2**15, 2**15, "pf_round\\(2147483648\\)"),
}
DIVISIONS = ["b %/% (x - 2)", "b % (x - 2)"]
GUARDED = [
    "if (x == 2) return 0; return b %/% (x - 2);",
    'if (x == 2) reject("two"); return b %/% (x - 2);',
    "return x > 1 ? 0 : x * 2147483647 - 2147483647;",
]


@functools.cache
def kernel():
    bodies = [f"return 1e-9 * ({case});" for case in [*CASES, *DIVISIONS]] + GUARDED
    return harness.Kernel(
        harness.program(
            "data int which, data int a, data int b",
            "return bernoulli_rng(0.5) ? a : 1;",
            "return x;",
            harness.dispatch(bodies),
            state="int",
            more=Path(pystanpf.get_include(), "pystanpf.stanfunctions").read_text(),
        ),
        optimise=False,
    )


@pytest.mark.parametrize("case", CASES)
def test_one_particles_overflow_stops_the_run(case):
    which, (largest, too_large, b, shown) = list(CASES).index(case), CASES[case]
    assert kernel().watch([0], PF, which, largest, b)["dead"] == [0]
    with pytest.raises(harness.Stopped, match=f"at t = 1: integer overflow: {shown}"):
        kernel().value([0], PF, which, too_large, b)


@pytest.mark.parametrize("case", DIVISIONS)
def test_one_particles_division_by_zero_stops_the_run(case):
    with pytest.raises(harness.Stopped, match="integer division by zero: 7 %"):
        kernel().value([0], PF, len(CASES) + DIVISIONS.index(case), 2, 7)


@pytest.mark.parametrize("case", range(len(GUARDED)))
def test_arithmetic_that_a_particle_does_not_reach_is_not_checked(case):
    assert kernel().value([0], PF, len(CASES) + len(DIVISIONS) + case, 2, 0) < 0.1


def test_what_cannot_overflow_is_not_checked():
    text = harness.program("vector z", "return 0;", "return x + z[t - 1];", "return 1 + (x > 0);")
    assert "overflow" not in translate(harness.mir(text)).source


def test_every_operator_of_every_block_is_rewritten():
    text = """
    functions { int f(int n, int b) { int a = n; while (a - b) a /= 2; return -a; } }
    data { int a, b; }
    transformed data { int c = a * b; if (a + b) print("(a * b)"); }
    generated quantities { int d = sum({a, b}) % c; }"""
    cpp = amend(harness.stanc(text).cpp).replace("pystanpf::integers::", "")
    for expected in ("while (less(a, b))", "a = over(a, 2);", "return negative(a);"):
        assert expected in cpp
    for expected in ("c = times(a, b);", "if (plus(a, b))", '"(a * b)"', "modulus(sum("):
        assert expected in " ".join(cpp.split())
