"""The progress display in a notebook and in a log."""

import sys
import threading
import time
from types import SimpleNamespace

import pytest

from pymc_mixbf import _progress
from pymc_mixbf._progress import activity, aside, showing, stage


class Output:
    """Stands for a cell's output, and keeps the text of each state that it was in."""

    def __init__(self):
        self.states = []

    def update(self, shown, raw=False):
        self.states.append((shown if raw else shown._repr_mimebundle_((), ()))["text/plain"])


@pytest.mark.filterwarnings("error")
def test_a_notebook_shows_each_stage_without_ipywidgets_and_is_left_clean(monkeypatch):
    output, threads = Output(), set(threading.enumerate())
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr("rich._console", None)  # so that later tests do not inherit a notebook's
    monkeypatch.setattr("IPython.display.display", lambda *_, **__: output)
    with showing(True), activity("'model'", "Fitting"):
        stage("Sampling")
        limit = time.monotonic() + 30
        while "'model': Sampling" not in "".join(output.states):
            assert time.monotonic() < limit
            time.sleep(0.01)
    assert output.states[-1] == ""
    assert set(threading.enumerate()) <= threads


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(_progress, "time", clock)
    return clock


def test_a_log_gets_a_line_each_half_minute_however_many_the_models(clock, capsys):
    with showing(True):
        for i in range(24):
            with activity(f"'[bold]{i}'", "Fitting"), aside("compiling"):
                clock.now += 3
    assert capsys.readouterr().err.splitlines() == [
        "'[bold]0': Fitting",
        "'[bold]10': Fitting (0:00:30)",
        "'[bold]20': Fitting (0:01:00)",
    ]


@pytest.mark.parametrize("wanted", [True, False])
def test_a_log_says_how_far_a_long_stage_has_got(wanted, clock, capsys):
    with showing(wanted), activity("10 data sets", "Comparing", 10) as advance:
        for _ in range(10):
            clock.now += 5
            advance(1)
    lines = ["10 data sets: Comparing", "10 data sets: Comparing, 60% (0:00:30)"]
    assert capsys.readouterr().err.splitlines() == lines * wanted
