"""The cache's guarantees, with quick stand-ins for a build."""

import subprocess
import sys

import pytest

import pystanpf
from pystanpf.toolchain import BuildError, cache

BUILDER = """
import sys, time
from pystanpf.toolchain import cache

def make(scratch):
    (scratch / "out").mkdir()
    (scratch / "out" / "product").write_text("half")
    print("building", flush=True)
    time.sleep(float(sys.argv[1]))
    (scratch / "out" / "product").write_text("whole")
    return scratch / "out"

print((cache.ensure(cache.entry_path("models", "key"), make) / "product").read_text())
"""


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSTANPF_CACHE", str(tmp_path))


def start(seconds):
    command = [sys.executable, "-c", BUILDER, str(seconds)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def test_two_processes_build_once():
    outputs = sorted(process.communicate()[0] for process in [start(1), start(1)])
    assert outputs == ["building\nwhole\n", "whole\n"]


def test_killed_build_leaves_nothing(tmp_path):
    with start(60) as victim:
        assert victim.stdout.readline() == "building\n"
        victim.kill()
    assert not cache.entry_path("models", "key").exists()
    assert start(0).communicate()[0] == "building\nwhole\n"
    assert not list(tmp_path.rglob("*.scratch-*"))


def test_failed_build_leaves_nothing(tmp_path):
    def make(scratch):
        (scratch / "product").write_text("half")
        raise BuildError("no")

    with pytest.raises(BuildError):
        cache.ensure(cache.entry_path("models", "key"), make)
    assert cache.cache_size() == 0


def test_a_semicolon_in_the_caches_path(tmp_path, monkeypatch, regression_file):
    monkeypatch.setenv("PYSTANPF_CACHE", str(tmp_path / "a;b"))
    with pytest.raises(BuildError, match=r"semicolon.*PYSTANPF_CACHE"):
        pystanpf.compile_model(regression_file, toolchain="bundled")


def test_unwritable_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PYSTANPF_CACHE", str(tmp_path / "file" / "cache"))
    with pytest.raises(BuildError, match="PYSTANPF_CACHE to a writable folder"):
        cache.ensure(cache.entry_path("models", "key"), lambda scratch: scratch)
