"""A fit says what is running and for how long."""

import re

import pytest

from pystanpf.running.progress import Stage
from tests.inference import cases


def test_a_stage_tells_its_share_and_the_time_left(monkeypatch):
    monkeypatch.setattr("time.perf_counter", lambda: 10.0)
    assert Stage("Drawing", "x", 4, began=0).status() == ("Drawing: 10 s so far", 0)
    stage = Stage("Drawing", "x", 4, "N=8", done=1, began=0)
    assert stage.status() == ("Drawing (N=8): 25%, about 30 s left", 0.25)


@pytest.mark.parametrize(
    ("sampler", "work"), [("importance", "weighted draws"), ("nuts", "iterations of NUTS")]
)
def test_a_forecast_names_the_work_and_the_filter(sampler, work, capsys):
    cases.sample(*cases.case("level"), sampler=sampler, chains=1, draws=50, show_progress=True)
    assert re.search(
        rf"Forecast: \d+ s.* for [\d,]+ {work} \(\w+, \w+, N=\d+\)", capsys.readouterr().err
    )


def test_nothing_is_shown_on_request(capsys):
    cases.sample(*cases.case("level"), chains=1, draws=50)
    assert capsys.readouterr().err == ""
