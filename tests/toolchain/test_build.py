"""`compile_model` on the bundled toolchain: sources, freshness and messages."""

import ctypes
import os
import pickle
import platform
import shutil
import signal
import subprocess
import sys
import uuid
import warnings
from pathlib import Path

import numpy as np
import pytest

import pystanpf
from pystanpf.toolchain import BuildError, StanError, bundled, cache_dir, find_compiler, headers
from pystanpf.toolchain.cache import write_files
from pystanpf.toolchain.program import Job, Program
from pystanpf.toolchain.progress import Task
from tests.support import wait_until

NAME = "2 modèle, d'été.stan"
PROGRAM = """// Modèle à une constante: 定数
functions {
  #include "../partagé/value.stan"
  /* #include absent.stan */
}
data { real x; }
transformed data { if (x < 0) reject("x is negative"); }
generated quantities { real result = value(x); }
"""
FUNCTION = """real value(real x) {{ // é
  if (x > 9) reject("x is large");
  return x + {};
}}
"""
BUILD = (
    "import sys, pystanpf; print(pystanpf.compile_model(sys.argv[1], toolchain='bundled').library)"
)


def write_project(folder, constant=1):
    """Write a program with all that editors and file names can throw at it."""
    for name, text in {
        f"mes modèles/{NAME}": PROGRAM,
        "partagé/value.stan": FUNCTION.format(constant),
    }.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
    return folder / "mes modèles" / NAME


def compile_bundled(path, **options):
    return pystanpf.compile_model(path, toolchain="bundled", **options)


def result(model, x=0.5):
    bridge = model.bridgestan({"x": x})
    return bridge.param_constrain(np.zeros(0), include_gq=True, rng=bridge.new_rng(1))[0]


@pytest.mark.e2e
def test_awkward_names_and_encodings(tmp_path):
    path = write_project(tmp_path)
    before = set(tmp_path.rglob("*"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = compile_bundled(path)
    assert set(tmp_path.rglob("*")) == before
    assert (model.stan_file, model.code()) == (str(path), PROGRAM)
    assert list(model.src_info()["generated quantities"]) == ["result"]
    # With no parameters, the host switches to fixed_param by itself.
    assert list(model.sample({"x": 0.5}, chains=2, iter_sampling=2).result) == [1.5] * 4
    with pytest.raises(RuntimeError, match=f"x is negative \\(in '{NAME}', line 7"):
        result(model, -1)
    with pytest.raises(RuntimeError, match=r"x is large \(in '\.\./partagé/value\.stan', line 2"):
        result(model, 10)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16(tmp_path, encoding):
    path = write_project(tmp_path)
    path.write_text(f"\ufeff{PROGRAM}", encoding=encoding, newline="\r\n")
    assert Program.read(path).text == PROGRAM


def test_the_same_process_sees_an_edited_include(tmp_path):
    first = compile_bundled(write_project(tmp_path, 1))
    assert result(first) == 1.5
    second = compile_bundled(write_project(tmp_path, 2))
    assert (result(first), result(second)) == (1.5, 2.5)


def test_a_read_only_install_builds_an_edited_model(tmp_path):
    """In a wheel's layout. Permissions do not bind root, so the files are compared too."""
    package = tmp_path / "1 paquets à part" / "pystanpf"
    source = Path(pystanpf.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(headers.ROOT / "stan", package / "stan", dirs_exist_ok=True)
    shutil.copy(headers.ROOT / "CMakeLists.txt", package)
    before = {file: file.stat() for file in [package, *package.rglob("*")]}
    for file, status in before.items():
        file.chmod(status.st_mode & ~0o222)

    path = write_project(tmp_path)
    first = compile_bundled(path)
    factor = uuid.uuid4().int % 10**9
    path.write_text(PROGRAM.replace("value(x)", f"{factor} * value(x)"), encoding="utf-8")
    code = f"{BUILD}; assert pystanpf.get_include().startswith(sys.argv[2])"
    command = [sys.executable, "-B", "-c", code, path, package]
    library = subprocess.check_output(command, cwd=package.parent, text=True).strip()
    after = {file: file.stat().st_mtime_ns for file in [package, *package.rglob("*")]}
    assert after == {file: status.st_mtime_ns for file, status in before.items()}

    second = compile_bundled(path)
    assert str(second.library) == library
    assert (result(first), result(second)) == (1.5, 1.5 * factor)
    shutil.rmtree(second.library.parent)


def test_unchanged_model_loads_without_building(regression, regression_file, monkeypatch):
    monkeypatch.delattr(bundled, "run_cmake")
    assert compile_bundled(regression_file).library == regression.library


def test_pickle_needs_no_files(tmp_path):
    model = compile_bundled(write_project(tmp_path))
    pickled = pickle.dumps(model)
    assert os.fsencode(model.library.parent) not in pickled
    shutil.rmtree(tmp_path)
    assert result(pickle.loads(pickled)) == 1.5


def test_header_edit_rebuilds_only_the_units_that_reach_it(regression_file, tmp_path, monkeypatch):
    """With stand-ins for the filter's headers, in a copy of the installed sources."""
    shutil.copytree(headers.ROOT / "stan/host", tmp_path / "stan/host")
    (tmp_path / "stan/runtime.hpp").write_text(
        '#include "deep.hpp"\nextern "C" __attribute__((visibility("default")))\n'
        "int pystanpf_watch() { return kAnswer; }\n"
    )
    monkeypatch.setattr(headers, "ROOT", tmp_path)
    monkeypatch.setattr(bundled, "amend", lambda cpp, *_: cpp)  # Its edits call the real headers.
    compiled = []

    def spy(scratch, files, *args, run_cmake=bundled.run_cmake, **kwargs):
        compiled.append(sorted(name for name in files if name.endswith(".cpp")))
        return run_cmake(scratch, files, *args, **kwargs)

    monkeypatch.setattr(bundled, "run_cmake", spy)
    job = Job(Program.read(regression_file), '#if 0\n#include "runtime.hpp"\n#endif')

    def build(answer):
        (tmp_path / "stan/deep.hpp").write_text(f"constexpr int kAnswer = {answer};")
        _, library = bundled.Bundled(find_compiler(), progress=False).build(job)
        return library

    assert ctypes.CDLL(str(build(1))).pystanpf_watch() == 1
    new = uuid.uuid4().int % 10**9
    library = build(new)
    assert ctypes.CDLL(str(library)).pystanpf_watch() == new
    assert compiled[-1] == ["runtime.cpp"]
    shutil.rmtree(library.parent)

    with pytest.raises(BuildError, match=r"stan/deep\.hpp:1:.*undeclared_name") as failure:
        build("undeclared_name")
    message = str(failure.value)
    assert len(message.splitlines()) <= 5
    assert "undeclared_name" in Path(message.split("output is in ")[1]).read_text()


def test_the_environment_cannot_shadow_stans_headers(tmp_path, monkeypatch):
    write_files(tmp_path, {"module/stan/version.hpp": "#error another Stan"})
    monkeypatch.setenv("CPATH", str(tmp_path / "module"))
    files = {
        "CMakeLists.txt": bundled._cmake_lists().split("if(STAGE")[0] + "add_library(a a.cpp)",
        "a.cpp": "#include <stan/version.hpp>",
    }
    where = {"STAN_COPY": bundled.stan_root()}
    task = Task("a", 1)
    out = bundled.run_cmake(tmp_path, files, find_compiler(), where, task=task, progress=False)
    assert (out / "liba.a").exists()


def test_hosts_compile_without_warnings(regression):
    toolchain = bundled.Bundled(find_compiler())
    for sources, unit in [(bundled._HOSTS, "bridge.cpp"), (bundled._OPTIMIZERS, "optimize.cpp")]:
        hosts = toolchain._hosts(sources, Task(unit, 40))
        log = (hosts / "build.log").read_text()
        assert unit in log and "warning:" not in log


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameters { real x }\n", r"Syntax error in 'ma faute\.stan', line 1"),
        ("model { target += y; }\n", r"Semantic error in 'ma faute\.stan', line 1"),
        ("functions { real f(real x); }\n", "declared without"),
        ("#include absent.stan\n", "includes 'absent.stan'"),
        ('#include "ma faute.stan"\n', "recursively included itself"),
    ],
)
def test_stan_errors_are_short(tmp_path, text, message):
    path = tmp_path / "ma faute.stan"
    path.write_text(text)
    with pytest.raises(StanError, match=message) as failure:
        compile_bundled(path)
    assert str(path) in str(failure.value)
    assert len(str(failure.value).splitlines()) < 15


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kernel": "fast"}, ValueError, "kernel must be one of"),
        ({"toolchain": "cmdstan"}, ValueError, "toolchain must be one of"),
        ({"cxx_flags": "-O2 -ffast-math"}, ValueError, "-ffast-math"),
        ({"cxx": "c++ -Ofast"}, ValueError, "removes the checks for NaN"),
        ({"cxx_flags": ["-march=abacus"]}, BuildError, "abacus"),
        ({"cxx": "no-such-c++"}, BuildError, "no-such-c.*not found"),
    ],
)
def test_bad_options(regression_file, options, error, message):
    with pytest.raises(error, match=message):
        pystanpf.compile_model(regression_file, **options)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86-64 flags")
def test_cxx_flags_choose_the_vector_instructions(monkeypatch):
    assert find_compiler(cxx_flags="-march=x86-64").vector_instructions == "SSE2"
    monkeypatch.setenv("PYSTANPF_CXX_FLAGS", "-march=x86-64-v3")
    assert find_compiler().vector_instructions == "AVX2"


def test_missing_pieces(regression_file, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"absent\.stan"):
        compile_bundled(tmp_path / "absent.stan")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "httpstan", None)
        with pytest.raises(BuildError, match="install CmdStan"):
            compile_bundled(regression_file)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    with pytest.raises(BuildError, match=r"No C\+\+ compiler was found\. Install"):
        compile_bundled(regression_file)


def test_import_leaves_out_the_slow_packages():
    slow = {"arviz", "httpstan", "matplotlib", "scipy.stats"}
    code = f"import sys, pystanpf; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.slow
def test_killed_build_then_two_at_once(regression, tmp_path):
    constant = uuid.uuid4().int % 10**9
    command = [sys.executable, "-c", BUILD, write_project(tmp_path, constant)]
    pattern = "models/*.scratch-*/build/build.ninja"
    before = set(cache_dir().glob(pattern))
    victim = subprocess.Popen(command, start_new_session=True)
    wait_until(lambda: set(cache_dir().glob(pattern)) - before or victim.poll() is not None)
    os.killpg(victim.pid, signal.SIGKILL)
    assert victim.wait() == -signal.SIGKILL

    rivals = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    model = compile_bundled(command[-1])
    assert [rival.communicate()[0].strip() for rival in rivals] == [str(model.library)] * 2
    assert result(model) == constant + 0.5
    assert not list(cache_dir().glob(f"models/{model.library.parent.name}.scratch-*"))


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("clang++") is None, reason="needs clang++")
def test_clang_in_a_cache_with_an_awkward_path(regression_file, data, exact, tmp_path, monkeypatch):
    monkeypatch.setenv("PYSTANPF_CACHE", str(tmp_path / "cache de l'été"))
    model = compile_bundled(regression_file, cxx="clang++")
    fit = model.sample(data, seed=1, show_progress=False)
    np.testing.assert_allclose(fit.beta.mean(axis=0), exact[0], atol=0.06)
    gradient = model.bridgestan(data).log_density_gradient(np.append(exact[0], 0))[1]
    np.testing.assert_allclose(gradient, [0, 0, 1], atol=1e-10)
    shutil.rmtree(cache_dir())
