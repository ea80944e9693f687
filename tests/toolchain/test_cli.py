import subprocess
import sys

from pystanpf.cli import main
from pystanpf.toolchain import cache, find_compiler, headers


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
