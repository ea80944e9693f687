"""The calls that we make to an installed CmdStan and BridgeStan.

The real make runs in stand-in installations. Their makefile records its variables and inputs, then
hands back what the bundled toolchain built.
"""

import bridgestan
import cmdstanpy
import numpy as np
import pytest

import pystanpf
from pystanpf.cli import main
from pystanpf.toolchain import BuildError, bundled, find_compiler, headers
from pystanpf.toolchain.cache import write_files
from pystanpf.toolchain.choice import Locations, build
from pystanpf.toolchain.program import Job, Program
from pystanpf.toolchain.stan_source import StanSource, stan_root

MAKEFILE = """CMDSTAN_VERSION := {version}
VARIABLES = STANCFLAGS USER_HEADER STAN_THREADS STAN_FLAGS CXXFLAGS_LANG CXX PRECOMPILED_HEADERS
%.hpp: %.stan bin/stanc
\tbin/stanc $(STANCFLAGS) --o=$@ $<
%{suffix}: %.hpp
\t@echo call >> calls
\t@: > variables $(foreach v,$(VARIABLES),&& echo '$(v)=$($(v))' >> variables)
\tcat /dev/null $(USER_HEADER) > header
\tcp $< model.hpp
\tcp product $@
"""


class Installation:
    def __init__(self, root, makefile, suffix, product):
        self.root, self.makefile, self.suffix = root, root / makefile, suffix
        (root / "bin").mkdir(parents=True)
        (root / "bin/stanc").symlink_to(stan_root() / "stanc")
        (root / "product").symlink_to(product)
        (root / "calls").touch()
        self.release("2.39.0")

    def release(self, version):
        self.makefile.write_text(MAKEFILE.format(version=version, suffix=self.suffix))
        major, minor, _ = version.split(".")
        text = f"#define BRIDGESTAN_MAJOR {major}\n#define BRIDGESTAN_MINOR {minor}\n"
        write_files(self.root, {"src/version.hpp": text})

    def read(self, name):
        return (self.root / name).read_text()

    @property
    def calls(self):
        return self.read("calls").count("call")

    @property
    def variables(self):
        return dict(line.split("=", 1) for line in self.read("variables").splitlines())


@pytest.fixture
def installed(regression, tmp_path, monkeypatch):
    cmdstan = Installation(tmp_path / "cmdstan", "makefile", "", regression.exe_file)
    bridge = Installation(tmp_path / "bridgestan", "Makefile", "_model.so", regression.library)
    bridge.release(bridgestan.__version__)
    monkeypatch.setenv("CMDSTAN", str(cmdstan.root))
    monkeypatch.setenv("BRIDGESTAN", str(bridge.root))
    monkeypatch.delenv("PYSTANPF_TOOLCHAIN", raising=False)
    return cmdstan, bridge


@pytest.fixture
def own_cache(installed, tmp_path, monkeypatch):
    monkeypatch.setenv("PYSTANPF_CACHE", str(tmp_path / "my cache"))


def test_installations_come_first(installed, own_cache, regression_file, data):
    cmdstan, bridge = installed
    model = pystanpf.compile_model(regression_file)
    assert (cmdstan.calls, bridge.calls) == (1, 0)
    assert model.optimize(data, seed=1).scale == pytest.approx(1, abs=0.01)
    assert model.bridgestan(data).log_density_gradient(np.zeros(3))[1][2] == pytest.approx(1)
    assert pystanpf.compile_model(regression_file).library == model.library
    assert (cmdstan.calls, bridge.calls) == (1, 1)
    assert cmdstan.variables["USER_HEADER"] == bridge.variables["USER_HEADER"] == ""


def test_variables_and_freshness(installed, own_cache, tmp_path, monkeypatch):
    (tmp_path / "stan").mkdir()
    monkeypatch.setattr(headers, "ROOT", tmp_path)
    (tmp_path / "my functions.stan").write_text("real f(real x);\n")
    (tmp_path / "1 modèle.stan").write_text('functions {\n#include "my functions.stan"\n}\n')
    job = Job(Program.read(tmp_path / "1 modèle.stan"), '#include "ours.hpp"', "// kernel")

    def build_with(text, flags="-DA -DB"):
        (tmp_path / "stan/ours.hpp").write_text(text)
        executable, library, _ = build(
            job, Locations.find(), cxx="c++", cxx_flags=flags, progress=False
        )
        return executable, library(True)

    first = build_with("// first")
    assert build_with("// first") == first
    assert set(build_with("// second")).isdisjoint(first)
    for installation in installed:
        variables = installation.variables
        assert installation.calls == 2
        assert installation.read("header").endswith("// second\n// kernel")
        assert "--allow-undefined" in variables["STANCFLAGS"].split()
        assert variables["STAN_THREADS"] == "true"
        assert variables["CXXFLAGS_LANG"] == "-std=c++17 -fno-math-errno -DEIGEN_NO_DEBUG -DA -DB"
        assert variables["CXX"] == find_compiler("c++").command[0]

    suffix = installed[0].variables["STAN_FLAGS"]
    build_with("// second", "-DC")
    assert installed[0].variables["STAN_FLAGS"] not in (suffix, "")


def test_both_compile_checked_integers(installed, own_cache, tmp_path):
    file = tmp_path / "city.stan"
    file.write_text("data { int S, I; } generated quantities { int meetings = S * I; }")
    job = Job(Program.read(file), "// header")
    build(job, Locations.find(), cxx=None, cxx_flags=None, progress=False).library(True)
    for installation in installed:
        assert "meetings = pystanpf::integers::times(S, I);" in installation.read("model.hpp")


def test_the_environments_flags_rebuild(installed, own_cache, regression_file, monkeypatch):
    for name, calls in [("STAN_NUM_THREADS", 1), ("CXXFLAGS", 2), ("UNRELATED", 2), ("CPATH", 3)]:
        monkeypatch.setenv(name, "3")
        pystanpf.compile_model(regression_file)
        assert installed[0].calls == calls


def test_failed_make(installed, own_cache, regression_file):
    installed[0].makefile.write_text(
        installed[0].read("makefile").replace("cp product", "c++ absent.o -o")
    )
    with pytest.raises(BuildError, match=r"(?s)regression with CmdStan failed.*absent"):
        pystanpf.compile_model(regression_file)


def test_choice(installed, regression, regression_file, monkeypatch):
    cmdstan, bridge = installed
    assert Locations.find() == Locations(cmdstan.root, bridge.root)
    assert (
        pystanpf.compile_model(regression_file, toolchain="bundled").library == regression.library
    )
    bridge.release("2.1.0")
    assert Locations.find() == Locations(cmdstan.root, None)
    with pytest.raises(BuildError, match="does not hold the sources of BridgeStan"):
        Locations.find("installed")
    bridge.release(bridgestan.__version__)
    cmdstan.release("2.30.0")
    assert Locations.find() == Locations(None, bridge.root)
    with pytest.raises(BuildError, match=r"needs CmdStan 2\.3\d or later"):
        pystanpf.compile_model(regression_file, toolchain="installed")
    monkeypatch.setenv("PYSTANPF_TOOLCHAIN", "bundled")
    assert Locations.find() == Locations(None, None)
    assert (cmdstan.calls, bridge.calls) == (0, 0)


def hold_stan(installation, minor):
    text = f"#define STAN_MAJOR 2\n#define STAN_MINOR {minor}\n"
    write_files(installation.root, {"stan/src/stan/version.hpp": text})


def test_the_library_takes_the_executables_stan(installed):
    """tests/setups builds one on a real CmdStan's headers."""
    cmdstan, bridge = installed
    cmdstan.release("2.99.0")
    hold_stan(bridge, 99)
    assert Locations.find() == Locations(cmdstan.root, bridge.root)
    hold_stan(bridge, 98)
    assert Locations.find() == Locations(cmdstan.root, None)
    assert Locations.find().stan == StanSource(cmdstan.root)
    cmdstan.release("{}.{}.0".format(*StanSource().release))
    assert Locations.find().stan == StanSource()


def test_a_simplex_never_meets_two_releases(installed, own_cache, regression_file, tmp_path):
    installed[0].release("2.99.0")
    hold_stan(installed[1], 98)
    file = tmp_path / "shares.stan"
    file.write_text("parameters { simplex[3] p; }")
    with pytest.raises(BuildError, match=r"Stan 2\.99 and .* 2\.98, .* simplex .*toolchain='auto'"):
        pystanpf.compile_model(file, toolchain="installed").bridgestan()
    assert pystanpf.compile_model(regression_file, toolchain="installed").library.is_file()


def test_a_stan_too_old_for_cmdstanpy_is_refused_early(regression_file, monkeypatch, capsys):
    monkeypatch.setenv("PYSTANPF_TOOLCHAIN", "bundled")
    monkeypatch.setattr(cmdstanpy, "__version__", "2.0.0")
    monkeypatch.setattr("pystanpf.toolchain.stan_source.stan_release", lambda _: (2, 35))
    monkeypatch.delattr(bundled, "run_cmake")
    with pytest.raises(BuildError, match=r"holds Stan 2\.35.*cmdstanpy<2"):
        pystanpf.compile_model(regression_file)
    assert main(["doctor"]) == 1
    assert "cmdstanpy<2" in capsys.readouterr().out
