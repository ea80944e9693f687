"""What the compiler says of a program, and what the C++ that it writes looks like."""

import re

import pytest

from pystanpf.compiler import ModelError, translate
from tests import harness, support

SV = support.source("stochastic_volatility").read_text()


def translated(text, kernel="auto"):
    return translate(harness.mir(text), kernel=kernel)


def with_observation(body, more=""):
    return harness.program("real s", "return normal_rng(0, s);", "return x;", body, more=more)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "real transition_rng(",
            "real step_rng(",
            r"must define transition_rng. Add\n  real transition_rng\(real x_prev, int t, real mu,",
        ),
        ("initial_rng(real mu,", "initial_rng(data real mu,", "declares `data real mu`"),
        (
            "lpdf(real y, real x, int t, real mu, real phi,",
            "lpdf(real y, real x, int t, real phi, real mu,",
            r"observation_lpdf ends in the arguments \(phi, mu, sigma\).*same order",
        ),
        ("real observation_lpdf(", "real other_lpdf(", "must define observation_lpdf"),
        (
            "transition_rng(real x, int t,",
            "transition_rng(real x,",
            r"(?s)defined as\n  real transition_rng\(real x, real mu.*must be defined as\n.*int t",
        ),
        ("initial_rng(real mu,", "initial_rng(int n, real mu,", "initial_rng does not match"),
        ("observation_lpdf(real y,", "observation_lpdf(vector y,", r"observation_lpdf\(real y"),
        ("array[] real y, data vector pf", "data vector pf, array[] real y", None),
        (
            "array[] real particle_states_rng",
            "vector particle_states_rng",
            r"returns array\[\] real",
        ),
        (
            "normal_rng(mu + phi * (x - mu), sigma)",
            "von_mises_rng(x, sigma)",
            "calls von_mises_rng",
        ),
    ],
)
def test_a_misdeclared_model_is_told_what_to_change(old, new, message):
    text = SV.replace(old, new)
    if message is None:
        text, message = text.split("\ndata {")[0].replace("data data", "data"), "then the settings"
    with pytest.raises(ModelError, match=message) as caught:
        translated(text)
    assert len(str(caught.value).splitlines()) <= 5


@pytest.mark.parametrize(
    ("body", "more", "construct"),
    [
        ("return skew_normal_lpdf(y | x, 1, 2);", "", "skew_normal_lpdf, in observation_lpdf"),
        ("print(x); return 0;", "", "print, in observation_lpdf"),
        ("return f(x);", "real f(real x) { return x > 0 ? f(x - 1) : x; }", "recursion, in f"),
        ("return f(x);", "real f(real x) { return matrix_exp([[x]])[1, 1]; }", "matrix_exp, in f"),
        ("complex z = x; return get_real(z);", "", "the type complex"),
        ("int n = 2; for (i in 1 : n) n -= 1; return n;", "", "a loop that changes its own bound"),
    ],
)
def test_other_constructs_fall_back_with_their_name(body, more, construct):
    text = with_observation(body, more)
    result = translated(text)
    assert (result.kernel, result.source) == ("autodiff", "")
    assert construct in result.warnings[0]
    with pytest.raises(ModelError, match=construct):
        translated(text, "compiled")
    assert translated(text, "autodiff").warnings == ()


def test_a_program_that_does_not_use_the_filter_gets_no_header():
    assert translated("functions { real particle_filter(real x) { return x; } }").header == ""


def stage(source, name, function):
    """The lines of one pass: those before the loop over particles, and the rest."""
    body = re.search(rf"struct {name}_stage.*?void {function}\(.*?\n  }}\n", source, re.DOTALL)[0]
    return body.split(f"void {function}(")[-1].split("each_pack(step")


def test_shared_work_is_hoisted_and_the_rest_simplified():
    _, volatility = stage(translated(SV).source, "observation", "forward")
    assert (volatility.count("exp("), volatility.count(" log("), volatility.count(" / ")) == (
        1,
        0,
        0,
    )
    counts = translated(support.source("poisson_ar1").read_text()).source
    shared, per_particle = stage(counts, "observation", "forward")
    assert "log_gamma(" in shared and "Z_values.get" in shared
    assert "log_gamma(" not in per_particle and "for (" not in per_particle


def test_the_users_names_survive_and_the_output_is_reproducible():
    text = support.source("lorenz63").read_text()
    source = translated(text).source
    assert all(re.search(rf"\b{name}_\d+ =", source) for name in ("k1", "k4_adj", "sigma_q"))
    assert translated(text).source == source
