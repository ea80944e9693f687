import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pystanpf
from pystanpf.cli import main
from pystanpf.data import prepare_data
from pystanpf.toolchain import cache, find_compiler, headers
from pystanpf.toolchain.bundled import stan_root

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


@pytest.mark.slow
def test_header_alone_builds_the_model(tmp_path):
    """As CmdStan does it: one unit, after `-include`, with only Stan on the include path."""
    data = {"T": 3, "y": [0.5, -1.5, 0.25], "pf": pystanpf.Settings(particles=64, seed=1).vector}
    (tmp_path / "data.json").write_text(json.dumps(prepare_data(data)))
    (tmp_path / "main.cpp").write_text("""
        #include <stan/io/json/json_data.hpp>
        #include "model.hpp"
        int main() {
          stan::json::json_data data(std::cin);
          Eigen::VectorXd theta = Eigen::VectorXd::Constant(3, 0.25);
          std::printf("%.17g", new_model(data, 1, nullptr).log_prob_jacobian(theta, nullptr));
        }
    """)
    assert main(["header", str(VOLATILITY), "-o", str(tmp_path / "user.hpp")]) == 0
    root, compiler = stan_root(), find_compiler()
    build = [*compiler.command, *compiler.flags, "-w", "-isystem", root / "include"]
    build += ["-include", "user.hpp", "main.cpp", "-L", root / "lib", "-ltbb"]
    for command in (
        [root / "stanc", "--allow-undefined", "--o=model.hpp", VOLATILITY],
        [*build, f"-Wl,-rpath,{root / 'lib'}"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True)
    with open(tmp_path / "data.json") as stdin:
        value = float(subprocess.check_output(tmp_path / "a.out", stdin=stdin))
    bridge = pystanpf.compile_model(VOLATILITY).bridgestan(data)
    assert value == pytest.approx(bridge.log_density(np.full(3, 0.25), propto=False), rel=1e-10)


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
