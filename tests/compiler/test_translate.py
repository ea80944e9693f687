"""What the compiler says of a program, and what the C++ that it writes looks like."""

import re
import subprocess
from pathlib import Path

import pytest

from pystanpf.compiler import ModelError, translate
from pystanpf.compiler.library import FUNCTIONS
from pystanpf.program.built import translate_program
from pystanpf.toolchain.program import Program
from pystanpf.toolchain.stan_source import stan_root
from tests import harness, support

SV = support.source("stochastic_volatility").read_text()
STIFF = """vector slope(real t, vector u) { return -u; }
  real f(real x) { return ode_bdf(slope, [x]', 0, {1.0})[1, 1]; }"""
# What docs/language.md lists as left out.
NOT_COMPILED = re.compile(
    r"(wiener|multi_gp\w*|gaussian_dlm_obs|lkj_cov)_lpdf|hmm_latent_rng"
    r"|von_mises_(rng|l?c?cdf)|((inv_)?wishart|lkj_corr)(_cholesky)?_rng"
)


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
        ("return wiener_lpdf(y | 1, 0.1, 0.5, x);", "", "wiener_lpdf, in observation_lpdf"),
        ("array[1] tuple(real, int) q = {(x, 1)}; return q[1].1;", "", "Use a tuple of arrays"),
        ("return f(x);", "real f(real x) { return x > 0 ? f(x - 1) : x; }", "recursion, in f"),
        ("return f(x);", STIFF, "ode_bdf, in f. Unless the system is stiff, use ode_rk45"),
        ("complex z = x; return get_real(z);", "", "the type complex"),
        ("int n = 2; for (i in 1 : n) n -= 1; return n;", "", "a loop that changes its own bound"),
    ],
)
def test_other_constructs_fall_back_with_their_name(body, more, construct):
    text = with_observation(body, more)
    result = translated(text)
    assert result.kernel == "mixed"
    assert "transition_rng_stage" in result.source and "observation_stage" not in result.source
    [warning] = result.warnings
    assert construct in warning and warning.endswith("runs observation_lpdf.")
    with pytest.raises(ModelError, match=construct):
        translated(text, "compiled")
    assert translated(text, "autodiff").warnings == ()


def test_every_distribution_function_compiles_but_a_short_list():
    listing = subprocess.check_output(
        [stan_root() / "stanc", "--dump-stan-math-signatures"], text=True
    )
    names = set(re.findall(r"(?m)^(\w+_(?:lp[dm]f|l?c?cdf|rng))\(", listing))
    assert len(names) > 200
    assert names - set(FUNCTIONS) == set(filter(NOT_COMPILED.fullmatch, names))


@pytest.mark.parametrize("body", ["y ~ normal(x, s); return 0;", "target += -y; return 0;"])
def test_a_density_that_adds_to_target_is_told_to_return(body):
    program = Program(Path("model.stan"), with_observation(body), {})
    with pytest.raises(ValueError, match=r"do not rename it.*`return normal_lpdf"):
        translate_program(program, stan_root() / "stanc", "auto")


def test_nesting_too_deep_to_trace_falls_back(monkeypatch):
    def overflow(*_):
        raise RecursionError

    monkeypatch.setattr("pystanpf.compiler.stages.Stages.trace", overflow)
    result = translated(SV)
    assert result.kernel == "autodiff"
    assert "nested this deeply" in result.warnings[0]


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


@pytest.mark.parametrize(
    ("settings", "deferred"), [("pf", True), ("append_row(64, pf[2:])", False)]
)
def test_guides_wait_only_if_the_data_show_the_filter(settings, deferred, monkeypatch):
    text = support.source("kitagawa").read_text().replace("(y, pf,", f"(y, {settings},")
    assert not translated(text).lean_source  # These guides are short.
    monkeypatch.setattr("pystanpf.compiler._WORTH_SPARING", 0)
    found = translated(text)
    assert bool(found.lean_source) == deferred
    assert "ekf_stage" in found.source and "ekf_stage" not in found.lean_source
