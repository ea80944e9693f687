"""One seed gives one result anywhere. A stop gives the draws so far, and leaves no process."""

import multiprocessing
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import pystanpf
from pystanpf import arviz_compat, checks
from pystanpf.running.evaluator import Evaluator
from tests.inference import cases
from tests.support import source

SHORT = {"chains": 2, "draws": 150}
ENDLESS = {"chains": 2, "draws": 10**7, "warmup": 100, "max_seconds": 300}  # If a test fails.


def assert_same(a, b):
    for name in "posterior", "raw_posterior", "sample_stats":
        first, second = arviz_compat.group(a, name), arviz_compat.group(b, name)
        assert second is None if first is None else first.equals(second)


def running_chains(parent, model, count=1):
    """Wait for the model's own executable among the descendants of a process."""
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        found = []
        for child in parent.children(recursive=True):
            try:
                if (
                    child.cmdline()[:1] == [str(model._exe_file)]
                    and "method=sample" in child.cmdline()
                ):
                    found.append(child)
            except psutil.Error:
                continue
        if len(found) >= count:
            return found
        time.sleep(0.005)
    raise TimeoutError("no chain started")


@pytest.fixture(scope="module")
def level(tmp_path_factory):
    """The model, with its file gone: a worker has only what the pickle holds."""
    file = Path(shutil.copy(source("random_walk"), tmp_path_factory.mktemp("source")))
    model = pystanpf.compile_model(file, kernel="compiled")
    file.unlink()
    return model, cases.case("level")[1]


@pytest.fixture(scope="module")
def serial(level):
    with ThreadPoolExecutor(1) as executor:
        samplers = "nuts", "importance", "rhmc", "pmmh"
        return {s: cases.sample(*level, sampler=s, executor=executor, **SHORT) for s in samplers}


def test_threads_match_serial_and_seeds_differ(level, serial):
    for sampler, expected in serial.items():
        assert_same(cases.sample(*level, sampler=sampler, parallel_chains=2, **SHORT), expected)
    draws = serial["nuts"].posterior["level_sd"].values
    other = cases.sample(*level, seed=2, **SHORT).posterior["level_sd"].values
    assert not set(draws[0]) & {*draws[1], *other[0]}


def test_processes_match_serial_and_a_killed_one_is_an_error(level, serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        for sampler, expected in serial.items():
            assert_same(cases.sample(*level, sampler=sampler, executor=executor, **SHORT), expected)

        with ThreadPoolExecutor(1) as caller:
            call = caller.submit(cases.sample, *level, executor=executor, **ENDLESS)
            chains = running_chains(psutil.Process(), level[0], 2)
            chains[0].parent().kill()
            with pytest.raises(RuntimeError, match="lost a worker"):
                call.result(60)
    assert_ended(chains)


def test_dask_matches_serial_and_survives_a_killed_worker(level, serial):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor()
        for sampler, expected in serial.items():
            assert_same(cases.sample(*level, sampler=sampler, executor=executor, **SHORT), expected)

        longer = {**SHORT, "thin": 15}
        with ThreadPoolExecutor(1) as caller:
            call = caller.submit(cases.sample, *level, executor=executor, **longer)
            running_chains(psutil.Process(), level[0])[0].parent().kill()
            retried = call.result(120)

        client.wait_for_workers(2, timeout=120)
        cases.sample(*level, executor=executor, **SHORT)  # The new worker loads the model.
        with ThreadPoolExecutor(1) as caller:
            options = {**ENDLESS, "max_seconds": 8, "start_from": serial["nuts"]}
            call = caller.submit(cases.sample, *level, executor=executor, **options)
            chains = running_chains(psutil.Process(), level[0], 2)
            assert "cut the run short" in call.result(120).attrs["warnings"]
        assert_ended(chains)
    assert_same(retried, cases.sample(*level, **longer))


def assert_ended(processes):
    deadline = time.monotonic() + 10
    for process in processes:
        try:
            while process.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline, f"{process} still runs"
                time.sleep(0.02)
        except psutil.NoSuchProcess:
            continue


def test_a_killed_chain_is_an_error(level, tmp_path):
    with ThreadPoolExecutor(1) as caller:
        options = {"parallel_chains": 2, "output_dir": tmp_path, **ENDLESS}
        call = caller.submit(cases.sample, *level, **options)
        chains = running_chains(psutil.Process(), level[0], 2)
        chains[0].kill()
        with pytest.raises(RuntimeError, match="Error during sampling"):
            call.result(60)
    assert_ended(chains)


@pytest.mark.parametrize("sampler", ["nuts", "importance", "pmmh"])
def test_a_deadline_returns_the_valid_draws_so_far(level, serial, sampler):
    options = {"sampler": sampler, "chains": 2, "draws": 10**6, "start_from": serial["nuts"]}
    fit = cases.sample(*level, max_seconds=6, **options)
    assert "max_seconds=6 cut the run short" in fit.attrs["warnings"]
    draws, truth = fit.posterior["level_sd"].values, cases.exact("level")["level_sd"]
    assert draws.shape[1] < 10**6
    assert abs(draws.mean() - truth.mean) < 4 * truth.sd / arviz_compat.ess(draws, "mean") ** 0.5
    assert not [child for child in psutil.Process().children() if "sample" in str(child.cmdline())]


def test_a_deadline_before_any_draw_says_where_the_time_went(level):
    with pytest.raises(TimeoutError, match=r"time went on: Finding a start .*Running NUTS \d+ s"):
        cases.sample(*level, warmup=10**7, max_seconds=5)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("presses", [1, 2])
def test_one_interrupt_returns_the_draws_and_two_stop_at_once(level, presses, tmp_path):
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from tests.inference import cases;"
        f"options = dict(chains=2, draws=10**7, output_dir={str(tmp_path)!r}, parallel_chains=2);"
        "print(cases.sample(*cases.case('level'), **options).attrs['warnings'])"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", script], cwd=root, **pipes) as user:
        try:
            chains = running_chains(psutil.Process(user.pid), cases.case("level")[0], 2)
            while sum(file.stat().st_size for file in tmp_path.rglob("*.csv")) < 300_000:
                assert user.poll() is None
                time.sleep(0.02)
            for _ in range(presses):
                user.send_signal(signal.SIGINT)  # To Python alone, and not to its children.
                time.sleep(0.2)
            said = user.communicate(timeout=60)[0]
        finally:
            user.kill()
    assert ("Ctrl-C cut the run short" if presses == 1 else "KeyboardInterrupt") in said
    assert_ended(chains)


@pytest.mark.parametrize("sampler", ["nuts", "importance"])
def test_an_attempt_that_the_deadline_rules_out_is_not_begun(level, sampler, monkeypatch):
    """Every first attempt fails its checks, and every run of the filter seems to take an hour."""
    monkeypatch.setattr(checks, "heavy_tailed", lambda _: sampler == "importance")
    monkeypatch.setattr("pystanpf.engines.chains.LEAST_EFFICIENCY", 10)
    monkeypatch.setattr(Evaluator, "seconds", lambda *_: 3600.0)
    options = {"sampler": sampler, "chains": 2, "draws": 200, "max_attempts": 2}
    fit, control = (cases.sample(*level, max_seconds=s, **options) for s in (10**4, None))
    assert (fit.attrs["attempts"], control.attrs["attempts"]) == (1, 2)
    assert fit.posterior.sizes["draw"] == 200
    assert "max_seconds=10000 cut the run short" in fit.attrs["warnings"]
