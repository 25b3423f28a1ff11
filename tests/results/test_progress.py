"""The progress display in a notebook."""

import sys
import threading
import time

import pytest

from pymc_mixbf._progress import activity, showing, stage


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
