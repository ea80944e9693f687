"""Which parameters act through a jump, where the gradient cannot follow."""

from pathlib import Path

import numpy as np
import pytest

import pystanpf
from pystanpf import Settings
from pystanpf.compiler import mir
from pystanpf.compiler.blind import blind_parameters
from pystanpf.density.blind_spots import blind_spots
from tests import harness, support

HELPERS = Path(pystanpf.get_include(), "pystanpf.stanfunctions").read_text()
WALK, NORMAL = "return normal_rng(a * x, b);", "return normal_lpdf(y | x, 1);"


def program(initial="return 0;", transition=WALK, observation=NORMAL, call="p, q", **options):
    return harness.program("real a, real b", initial, transition, observation, **options) + (
        "data { array[3] real y; vector[16] pf; } parameters { real p; real q; }"
        f"model {{ target += particle_loglik(y, pf, {call}); }}"
    )


def blind(text, holds_draws=True):
    return blind_parameters(mir.parse(harness.mir(text)), holds_draws=holds_draws)


@pytest.mark.parametrize(
    ("transition", "names"),
    [
        (WALK, []),
        ("real u = uniform_rng(0, 1); return normal_rng(a * x + (u < b ? 2 : 0), 1);", ["q"]),
        ("return normal_rng(x + (std_normal_rng() + a > 0), b);", ["p"]),
        ("if (x > a) return normal_rng(0, b); return normal_rng(x, b);", ["p"]),
        ("return normal_rng(t < b ? a : 0, 1);", ["q"]),
        ("return normal_rng(floor(a * x), b);", ["p"]),
        ("return round(uniform_rng(0, a)) + b;", ["p"]),
        ("real s = 0; while (s < b) s += exponential_rng(a); return s;", ["q"]),
        ("real s = 0; for (i in 1 : 9) { if (t * i > a) break; s += b; } return s;", ["p"]),
        ("real u = 0; real v = 0; for (i in 1 : 3) { u = ceil(v); v = a; } return u * b;", ["p"]),
        ('if (x > a) reject("high"); return normal_rng(x, b);', ["p"]),
        ("tuple(real, real) u = (0, 0); u.1 = round(a); return u.1 * b;", ["p"]),
        # These are continuous, or concern no particle, or lead nowhere.
        ("real z = a * x + b * std_normal_rng(); if (z < 0) z = 0; return z;", []),
        ("real z = normal_rng(x, b); return z > a ? a : z;", []),
        ("real z = normal_rng(x, b); if (z < a) return a; return z;", []),
        ("return normal_rng(x > a ? x - a : 0, b);", []),
        ("return normal_rng(fmax(x, a), abs(b));", []),
        ('real z = a * x + b; if (z < 0 || z > 9) reject("out"); return z;', []),
        ("return normal_rng(x, a < 1 ? b : 1);", []),
        ("real unused = round(a); return normal_rng(x, b);", []),
        ("return x + bernoulli_rng(a) + round(normal_rng(0, b));", []),
    ],
)
def test_in_a_transition(transition, names):
    assert blind(program(transition=transition)) == names


def test_a_held_draw_shields_its_parameters():
    text = program(observation="return normal_lpdf(y | x > 0, 1);")
    assert (blind(text), blind(text, holds_draws=False)) == ([], ["p", "q"])


def test_a_support_that_moves():
    text = program(
        transition="return normal_rng(x, a);", observation="return uniform_lpdf(y | x - b, x + b);"
    )
    assert blind(text) == ["q"]


def test_arguments_are_traced_to_the_programs_parameters():
    assert blind(program(initial="return round(a);", call="exp(q), p")) == ["q"]
    assert blind(program(initial="return round(a);", call="p * q, 1")) == ["p", "q"]
    assert blind(program(call="p, round(q)")) == ["q"]
    panel = (Path(__file__).parents[1] / "usage/panel.stan").read_text()
    assert blind(panel.replace("lognormal_lpdf(y | x[1]", "lognormal_lpdf(y | x[1] > level")) == [
        "level"
    ]


def test_the_components_of_a_state_are_told_apart():
    text = program(
        "return [40 * a, b]';",
        "return [binomial_rng(to_int(x[1]), 0.9), b * x[2]]';",
        "return normal_lpdf(y | sum(x), 1);",
        state="vector",
    )
    assert blind(text.replace("transition_rng(vector", "transition_rng(data vector")) == ["p"]


def test_pf_round_makes_an_integer_and_is_a_jump():
    text = program(
        "return pf_round(a * [1, 0]')[1];", "return x;", "return b * x;", state="int", more=HELPERS
    )
    assert blind(text) == ["p"]
    kernel = harness.Kernel(text, optimise=False)
    for a, nearest in [(0.49, 0), (0.5, 1), (-2.5, -3), (23277.4, 23277), (2**31 - 1, 2**31 - 1)]:
        assert kernel.value([0], Settings(), a, 1) == pytest.approx(nearest, abs=1e-4)
    for a, error in (np.nan, harness.Rejected), (2.0**31, harness.Stopped):
        with pytest.raises(error):
            kernel.value([0], Settings(), a, 1)


def test_the_ready_made_models_have_none():
    for file in Path(pystanpf.get_include(), "models").glob("*.stan"):
        assert blind(file.read_text(), holds_draws=False) == [], file.name
    assert blind_spots(support.build("counts")) == []
