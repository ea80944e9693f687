"""The same call resumes from its checkpoint, wherever it was killed."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pystanpf.density.target import Target
from pystanpf.running import checkpoint
from tests.inference import cases
from tests.inference.test_executors import assert_same
from tests.support import wait_until

SHORT = {"chains": 2, "draws": 300}


@pytest.fixture
def runs(monkeypatch):
    """A list that grows with each instance of the model, and so with each run of the filter."""
    made, construct = [], Target.__init__
    monkeypatch.setattr(Target, "__init__", lambda *a, **k: made.append(1) or construct(*a, **k))
    return made


@pytest.mark.e2e
@pytest.mark.parametrize("sampler", ["importance", "nuts"])
def test_a_finished_call_is_repeated_without_its_work(sampler, tmp_path, runs):
    options = {"sampler": sampler, "checkpoint": tmp_path, **SHORT}
    first = cases.sample(*cases.panel(1), **options)
    spent = len(runs)
    assert_same(cases.sample(*cases.panel(1), seed=None, **options), first)
    assert len(runs) - spent < 20 < spent / 50
    assert [file for file in tmp_path.rglob("*") if file.suffix not in ("", ".json")] == []


def test_it_resumes_after_being_killed_again_and_again(tmp_path):
    """The kills come after so many batches of tasks: in the search, and in the draws."""
    unbroken = cases.sample(*cases.case("level"), checkpoint=tmp_path / "whole")
    batches = len(list((tmp_path / "whole/steps").iterdir()))
    script = "from tests.inference import cases; import sys;"
    script += "cases.sample(*cases.case('level'), checkpoint=sys.argv[1])"

    def kill_after(count):
        command = [sys.executable, "-c", script, tmp_path / "broken"]
        with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as user:
            steps = tmp_path / "broken/steps"
            wait_until(lambda: user.poll() is not None or len(list(steps.glob("*"))) >= count)
            user.kill()

    for count in 5, batches // 2, batches - 5:
        kill_after(count)
    assert_same(cases.sample(*cases.case("level"), checkpoint=tmp_path / "broken"), unbroken)
    assert list(tmp_path.rglob("*.partial")) == []


def test_another_call_is_refused(tmp_path):
    model, data = cases.case("level")
    cases.sample(model, data, checkpoint=tmp_path, chains=1, draws=10)
    others = [
        ("data", model, {**data, "y": np.r_[0, data["y"][1:]]}, 1),
        ("seed", model, data, 2),
        ("program and data", *cases.case("counts"), 1),
    ]
    for differs, *call, seed in others:
        with pytest.raises(ValueError, match=f"differs in its {differs}\\."):
            cases.sample(*call, checkpoint=tmp_path, seed=seed)
    manifest = json.loads((file := tmp_path / "checkpoint.json").read_text())
    file.write_text(json.dumps({**manifest, "pystanpf_checkpoint_format": 99}))
    with pytest.raises(ValueError, match="has format 99"):
        cases.sample(model, data, checkpoint=tmp_path)


def test_a_later_method_starts_from_the_stored_draws(tmp_path, runs, monkeypatch):
    cases.sample(*cases.case("level"), checkpoint=tmp_path)
    spent = len(runs)
    monkeypatch.setattr(checkpoint, "METHOD", checkpoint.METHOD + 1)
    cases.assert_within_monte_carlo_error(
        cases.sample(*cases.case("level"), checkpoint=tmp_path), "level"
    )
    assert 1000 < len(runs) - spent < 0.6 * spent
