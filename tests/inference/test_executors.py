"""One seed gives one result anywhere. A stop gives the draws so far, and leaves no process."""

import contextlib
import multiprocessing
import os
import select
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.density.problem import Problem
from pystanpf.density.target import Target
from pystanpf.running.budget import Budget
from pystanpf.running.call import evaluating
from pystanpf.running.progress import Progress
from tests.inference import cases
from tests.support import HUNG, source, wait_until

SHORT = {"chains": 2, "draws": 150}
LONGER = {"chains": 1, "draws": 150, "thin": 15}  # Its output is several times what a pipe holds.
ENDLESS = {"chains": 1, "draws": 10**6, "warmup": 100, "max_seconds": HUNG}


def assert_same(a, b):
    for name in "posterior", "raw_posterior", "sample_stats":
        first, second = arviz_compat.group(a, name), arviz_compat.group(b, name)
        assert second is None if first is None else first.equals(second)


def chains_under(parent):
    """Stan's processes among the descendants of one of the test's own."""
    found = []
    for child in parent.children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [child] if "method=sample" in child.cmdline() else []
    return found


@contextlib.contextmanager
def held_chain(level, folder, **options):
    """Yield a call, its chain and that chain's output. It is a pipe, so the chain cannot end."""
    pipe = folder / "chain-1" / f"{level[0].name}-held.csv"
    pipe.parent.mkdir(parents=True)
    os.mkfifo(pipe)
    options |= {"output_dir": folder, "time_fmt": "held", **LONGER}
    with (
        ThreadPoolExecutor(1) as caller,
        open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as output,
    ):
        call = caller.submit(cases.sample, *level, **options)
        wait_until(lambda: select.select([output], [], [], 0)[0] or call.done())
        pipe.unlink()  # The chain's next start writes a plain file.
        os.set_blocking(output.fileno(), True)
        [chain] = chains_under(psutil.Process())
        yield call, chain, output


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


@pytest.fixture(scope="module")
def longer(level):
    return cases.sample(*level, **LONGER)


def test_threads_match_serial_and_seeds_differ(level, serial):
    for sampler, expected in serial.items():
        assert_same(cases.sample(*level, sampler=sampler, parallel_chains=2, **SHORT), expected)
    draws = serial["nuts"].posterior["level_sd"].values
    other = cases.sample(*level, seed=2, **SHORT).posterior["level_sd"].values
    assert not set(draws[0]) & {*draws[1], *other[0]}


def test_processes_match_serial_and_a_killed_one_costs_only_its_task(
    level, serial, longer, tmp_path
):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        for sampler, expected in serial.items():
            assert_same(cases.sample(*level, sampler=sampler, executor=executor, **SHORT), expected)

        with held_chain(level, tmp_path, executor=executor) as (call, chain, output):
            chain.parent().kill()
            assert_same(call.result(), longer)
            assert output.read().count(b"\n") < 150 * 15  # The orphan stopped early.


def test_dask_matches_serial_and_survives_a_killed_worker(
    level, serial, longer, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as other,
    ):
        executor = client.get_executor()
        for sampler, expected in serial.items():
            assert_same(cases.sample(*level, sampler=sampler, executor=executor, **SHORT), expected)

        with held_chain(level, tmp_path / "held", executor=executor) as (call, chain, output):
            chain.parent().kill()
            assert_same(call.result(), longer)
            output.read()

        # The order to stop must reach Stan's process on a worker that shares no folder with us.
        client.wait_for_workers(2, timeout=HUNG)
        monkeypatch.setattr(Path, "touch", lambda _: None)
        chains = other.submit(signal_when_drawing, psutil.Process(), signal.SIGTERM, tmp_path / "a")
        fit = cases.sample(*level, executor=executor, output_dir=tmp_path / "a", **ENDLESS)
        assert "SIGTERM cut the run short" in fit.attrs["warnings"]
        assert not any(chain.is_running() for chain in chains.result())


def signal_when_drawing(process, number, folder, count=1):
    """Signal Python alone, and not its children, once its chains have draws. Return them."""
    wait_until(lambda: sum(f.stat().st_size > 150_000 for f in folder.rglob("*.csv")) == count)
    chains = chains_under(process)
    process.send_signal(number)
    assert len(chains) == count
    return chains


def test_a_killed_chain_runs_again(level, longer, tmp_path):
    with held_chain(level, tmp_path) as (call, chain, _):
        chain.kill()
        assert_same(call.result(), longer)


@pytest.fixture
def stopping_in(monkeypatch):
    """Make the deadline come once a stage has done some work, however long that takes."""

    def install(name, work):
        def spent(_):
            stage = progress[-1].current if progress else None
            return bool(stage and stage.name.startswith(name) and stage.done >= work)

        progress, show = [], Progress.showing
        monkeypatch.setattr(Progress, "showing", lambda self: progress.append(self) or show(self))
        monkeypatch.setattr(Budget, "spent", property(spent))

    return install


@pytest.mark.parametrize(
    ("sampler", "stage"), [("nuts", "Running"), ("importance", "Drawing"), ("pmmh", "Running")]
)
def test_a_deadline_returns_the_valid_draws_so_far(level, serial, sampler, stage, stopping_in):
    stopping_in(stage, 4000)
    options = {"sampler": sampler, "chains": 2, "draws": 10**6, "start_from": serial["nuts"]}
    fit = cases.sample(*level, max_seconds=600, **options)
    assert "max_seconds=600 cut the run short" in fit.attrs["warnings"]
    draws, truth = fit.posterior["level_sd"].values, cases.exact("level")["level_sd"]
    assert draws.shape[1] < 10**6
    assert abs(draws.mean() - truth.mean) < 4 * truth.sd / arviz_compat.ess(draws, "mean") ** 0.5
    assert chains_under(psutil.Process()) == []


def test_a_deadline_before_any_draw_hands_back_the_work(level, serial, stopping_in, monkeypatch):
    stopping_in("Fitting the mixture", 0)
    options = {"sampler": "importance", **SHORT}
    with pytest.raises(
        TimeoutError, match=r"time went on: .*Finding the posterior \d+ s"
    ) as caught:
        cases.sample(*level, max_seconds=600, **options)
    monkeypatch.undo()
    resumed = cases.sample(*level, seed=None, checkpoint=caught.value.checkpoint, **options)
    assert_same(resumed, serial["importance"])


def test_a_deadline_holds_inside_one_run_of_the_filter(level):
    """That run would take a quarter of an hour."""
    y = np.resize(level[1]["y"], 100_000)
    problem = Problem(level[0], {**level[1], "T": len(y), "y": y}, stan_seed=1)
    with (
        pytest.raises(TimeoutError),
        evaluating(problem, None, Budget(1), shown=False) as evaluator,
    ):
        evaluator.map(Target.value, Settings.exact(10**6), [np.zeros(2)])


@pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
@pytest.mark.parametrize(
    ("number", "name"), [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")]
)
def test_a_signal_returns_the_draws_and_leaves_nothing_behind(level, number, name, tmp_path):
    output, temporary = tmp_path / "output", tmp_path / "temporary"
    temporary.mkdir()
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from tests.inference import cases;"
        f"options = dict(chains=2, draws=10**6, output_dir={str(output)!r}, parallel_chains=2);"
        "print(cases.sample(*cases.case('level'), **options).attrs['warnings'])"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    where = {"cwd": Path(__file__).parents[2], "env": {**os.environ, "TMPDIR": str(temporary)}}
    with subprocess.Popen([sys.executable, "-c", script], **where, **pipes) as user:
        try:
            chains = signal_when_drawing(psutil.Process(user.pid), number, output, 2)
            said = user.communicate(timeout=HUNG)[0]
        finally:
            user.kill()
    assert f"{name} cut the run short" in said
    assert not any(chain.is_running() for chain in chains)
    assert list(temporary.iterdir()) == []


def test_a_second_signal_stops_at_once():
    budget = Budget()
    with budget.catching_signals():
        signal.raise_signal(signal.SIGTERM)
        assert budget.spent
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
