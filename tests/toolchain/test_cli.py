import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pystanpf
from pystanpf.cli import main
from pystanpf.program.data import prepare_data
from pystanpf.toolchain import cache, find_compiler, headers
from pystanpf.toolchain.stan_source import stan_root

VOLATILITY = Path(pystanpf.get_include(), "models", "stochastic_volatility.stan")


def test_doctor(capsys, monkeypatch):
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    for fact in ("stanc3 v2.", find_compiler().version, str(cache.cache_dir())):
        assert fact in report
    monkeypatch.setenv("CXX", "no-such-c++")
    assert main(["doctor"]) == 1
    assert capsys.readouterr().out.count("'no-such-c++', named by") == 1


def test_clean_removes_only_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSTANPF_CACHE", str(tmp_path))
    entry = cache.entry_path("models", "key")
    cache.write_files(tmp_path, {f"models/{entry.name}/product": "x", "models/mine.stan": "mine"})
    result = subprocess.run([sys.executable, "-m", "pystanpf", "clean"], capture_output=True)
    assert result.returncode == 0 and result.stdout.startswith(b"Removed")
    assert [path.name for path in tmp_path.glob("*/*") if path.suffix != ".lock"] == ["mine.stan"]


def test_header_refuses_a_plain_program(regression_file, capsys):
    assert main(["header", str(regression_file)]) == 1
    assert "needs no header" in capsys.readouterr().err


def test_header_includes_none_of_ours(tmp_path, capsys):
    stan_file = tmp_path / "sv.stan"
    stan_file.write_text(VOLATILITY.read_text())
    assert main(["header", str(stan_file)]) == 0
    assert "compiled kernel" in capsys.readouterr().out
    text = (tmp_path / "sv_pystanpf.hpp").read_text()
    assert "#define particle_loglik(" in text and '#include "' not in text
    assert main(["header", str(stan_file), "--kernel", "autodiff", "-o", "-"]) == 0
    assert 0 < len(capsys.readouterr().out) < len(text)


def build_alone(folder, header_from, program):
    """As CmdStan does it: one unit, after `-include`, with only Stan on the include path.

    Return a function of the data and the unconstrained parameters, which runs the result.
    """
    (folder / "main.cpp").write_text("""
        #include <stan/io/json/json_data.hpp>
        #include "model.hpp"
        int main(int count, char** words) try {
          stan::json::json_data data(std::cin);
          Eigen::VectorXd theta(count - 1);
          for (int i = 1; i < count; ++i) theta[i - 1] = std::stod(words[i]);
          std::printf("%.17g", new_model(data, 1, nullptr).log_prob_jacobian(theta, nullptr));
        } catch (const std::invalid_argument& error) {
          std::puts(error.what());
        }
    """)
    stan_file = folder / "program.stan"
    stan_file.write_text(header_from)
    assert (
        main(["header", str(stan_file), "--kernel=compiled", "-o", str(folder / "user.hpp")]) == 0
    )
    stan_file.write_text(program)
    root, compiler = stan_root(), find_compiler()
    build = [*compiler.command, *compiler.flags, "-w", "-isystem", root / "include"]
    build += ["-include", "user.hpp", "main.cpp", "-L", root / "lib", "-ltbb"]
    for command in (
        [root / "stanc", "--allow-undefined", "--o=model.hpp", stan_file],
        [*build, f"-Wl,-rpath,{root / 'lib'}"],
    ):
        subprocess.run(command, cwd=folder, check=True)

    def run(data, *theta):
        command = [folder / "a.out", *map(str, theta)]
        return subprocess.check_output(command, input=json.dumps(prepare_data(data)), text=True)

    return run


@pytest.mark.slow
def test_header_alone_builds_the_model_and_notices_edits(tmp_path):
    """Each edit takes effect at one value of mu, so that one build serves them all."""
    original = edited = VOLATILITY.read_text()
    for old, new in [
        ("normal_rng(mu, ", "normal_rng(mu == 1 ? 0 : mu, "),
        ("(x - mu), sigma)", "(x - mu), mu == 2 ? 1.01 * sigma : sigma)"),
        ("(y | 0, ", "(y | mu == 3 ? 0.1 : 0, "),
    ]:
        edited = edited.replace(old, new)
    run = build_alone(tmp_path, original, edited)

    data = {"T": 3, "y": [0.5, -1.5, 0.25], "pf": pystanpf.Settings(particles=64, seed=1).vector}
    bridge = pystanpf.compile_model(VOLATILITY).bridgestan(data)
    expected = bridge.log_density(np.full(3, 0.25), propto=False)
    assert float(run(data, 0.25, 0.25, 0.25)) == pytest.approx(expected, rel=1e-10)
    for mu, part in enumerate(["initial_rng", "transition_rng", "the observation density"], 1):
        assert f"disagree on {part}. Run `pystanpf header` again" in run(data, mu, 0.25, 0.25)


GUIDED = """
    functions {
      vector initial_rng(real a) { return rep_vector(normal_rng(0, 1), 2); }
      vector transition_rng(vector x, int t, real a) { return to_vector(normal_rng(x, 1)); }
      real observation_lpdf(real y, vector x, int t, real a) { return normal_lpdf(y | x[1], 1); }
      vector proposal_rng(vector x_prev, real y, int t, real a) {
        return to_vector(normal_rng(x_prev, 2));
      }
      real proposal_lpdf(vector x, vector x_prev, real y, int t, real a) {
        return normal_lpdf(x | x_prev, 2);
      }
      real transition_lpdf(vector x, vector x_prev, int t, real a) {
        return normal_lpdf(x | x_prev, 1);
      }
      real particle_loglik(data array[] real y, data vector pf, real a);
    }
    data { array[3] real y; }
    parameters { real a; }
    model { target += particle_loglik(y, [64, 1]', a); }
"""


@pytest.mark.slow
def test_header_notices_a_new_state_size_or_proposal(tmp_path):
    edited = GUIDED.replace("1), 2)", "1), a == 1 ? 3 : 2)")
    edited = edited.replace("normal_rng(x_prev, 2)", "normal_rng(x_prev, a == 2 ? 3 : 2)")
    run, data = build_alone(tmp_path, GUIDED, edited), {"y": [0.5, -1.5, 0.25]}
    assert np.isfinite(float(run(data, 0)))
    assert "disagree on the state's size" in run(data, 1)
    assert "disagree on the custom proposal" in run(data, 2)


@pytest.mark.slow
def test_header_notices_a_new_argument(tmp_path):
    edited = GUIDED.replace("real a)", "real a, real b)").replace("', a)", "', a, 1.0)")
    run = build_alone(tmp_path, GUIDED, edited)
    assert "disagree on the number of arguments" in run({"y": [0.5, -1.5, 0.25]}, 0)


@pytest.mark.slow
def test_a_fresh_header_is_never_taken_for_stale(tmp_path):
    """With counts, draws whose order C++ leaves open, a proposal and wild parameters."""
    program = """
        functions {
          vector initial_rng(real a, real s) { return [poisson_rng(50), normal_rng(0, s)]'; }
          vector transition_rng(vector x, int t, real a, real s) {
            real level = normal_rng(a + x[2] - exp(x[2]), s) + logistic_rng(0, s / 9);
            return [poisson_rng(x[1] / 2 + 9) + binomial_rng(20, inv_logit(x[2])), level]';
          }
          real observation_lpmf(int y, vector x, int t, real a, real s) {
            return neg_binomial_2_lpmf(y | (x[1] + 1) * exp(x[2]), 1 / s);
          }
          vector proposal_rng(vector x_prev, int y, int t, real a, real s) {
            return to_vector(normal_rng(x_prev, s));
          }
          real proposal_lpdf(vector x, vector x_prev, int y, int t, real a, real s) {
            return normal_lupdf(x | x_prev, s);
          }
          real transition_lpdf(vector x, vector x_prev, int t, real a, real s) {
            return normal_lpdf(x | a * x_prev, s);
          }
          real particle_loglik(data array[] int y, data vector pf, real a, real s);
        }
        data { int T; array[T] int y; }
        parameters { real a; real<lower=0> s; }
        model { target += particle_loglik(y, [64, 1]', a, s); }
    """
    run, rng = build_alone(tmp_path, program, program), np.random.default_rng(1)
    for steps in [0, 1, *[60] * 40]:
        data = {"T": steps, "y": rng.poisson(20, steps)}
        assert np.isfinite(float(run(data, *rng.uniform(-2, 2, 2))))


def test_headers_are_inlined_once(tmp_path, monkeypatch):
    files = {
        "top.hpp": '#pragma once\n#include <vector>\n#include "sub/a.hpp"\ntop',
        "sub/a.hpp": '#include "b.hpp"  // beside it\na',
        "sub/b.hpp": '#include "top.hpp"\nb',
    }
    cache.write_files(tmp_path / "stan", files)
    monkeypatch.setattr(headers, "ROOT", tmp_path)
    assert headers.included_headers('#include "top.hpp"') == files
    lines = headers.inline_headers('#include "top.hpp"\n#include "sub/a.hpp"').splitlines()
    assert [x for x in lines if x and x[:2] != "//"] == ["#include <vector>", "b", "a", "top"]
