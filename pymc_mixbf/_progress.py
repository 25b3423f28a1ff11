"""The progress display: what is being done, and to which model."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from importlib import import_module
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)


@dataclass
class _Row:
    show: Callable[[str, bool], None]
    stage: str = "Fitting"


_display: ContextVar[Progress | None] = ContextVar("display", default=None)
_row: ContextVar[_Row | None] = ContextVar("row", default=None)
_REDRAW_SECONDS = 0.25  # each redrawing is a message to the browser
_LOG_SECONDS = 30.0  # between lines of a log: enough to see that a long run is alive


class _InNotebook(Progress):
    """Rows in one output that is redrawn. Rich's own display needs ipywidgets, or it warns."""

    def start(self) -> None:
        self._output = import_module("IPython.display").display(self, display_id=True)
        self._over = threading.Event()
        self._redrawing = threading.Thread(target=self._redraw, daemon=True)
        self._redrawing.start()

    def _redraw(self) -> None:
        while not self._over.wait(_REDRAW_SECONDS):
            self._output.update(self)

    def stop(self) -> None:
        self._over.set()
        self._redrawing.join()
        self._output.update({"text/plain": "", "text/html": ""}, raw=True)


class _InLog(Progress):
    """A line for the first stage, and then for a change that comes long after the last line."""

    def start(self) -> None:
        self._began, self._due = time.monotonic(), -float("inf")

    def stop(self) -> None:
        pass

    def update(self, task_id: TaskID, **changes: Any) -> None:
        super().update(task_id, **changes)
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + _LOG_SECONDS
        (task,) = (task for task in self.tasks if task.id == task_id)
        done = f", {task.percentage:.0f}%" if task.completed else ""
        elapsed = timedelta(seconds=int(now - self._began))
        self.console.out(task.description + done + f" ({elapsed})" * bool(elapsed), highlight=False)

    def advance(self, task_id: TaskID, advance: float = 1) -> None:
        self.update(task_id, advance=advance)


@contextmanager
def showing(progressbar: bool) -> Iterator[None]:
    """Rows come and go in a terminal or notebook. A log gets a line now and then."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    live = progressbar and (console.is_terminal or console.is_jupyter)
    kind = _InNotebook if console.is_jupyter else Progress if live else _InLog
    display = kind(*columns, console=console, transient=True, disable=not live)
    token, row = _display.set(display if progressbar else None), _row.set(None)
    try:
        if progressbar:
            display.start()
        yield
    finally:
        if progressbar:
            display.stop()
        _display.reset(token)
        _row.reset(row)


@contextmanager
def activity(subject: str, first_stage: str, total: int | None = None) -> Iterator[Callable]:
    """A row for `subject`, while this lasts. It yields a function that counts towards `total`."""
    display = _display.get()
    task = None if display is None else display.add_task("", total=total)
    shown = (
        None if display is None or task is None else _Row(partial(_show, display, task, subject))
    )
    token = _row.set(shown)
    try:
        stage(first_stage)
        yield (
            (lambda _: None) if display is None or task is None else partial(display.advance, task)
        )
    finally:
        _row.reset(token)
        if display is not None and task is not None:
            display.remove_task(task)


def _show(display: Progress, task: TaskID, subject: str, name: str, is_new: bool) -> None:
    if is_new or not display.disable:  # a log has no use for a stage that is gone back to
        display.update(task, description=f"{subject}: {name}")


def stage(name: str, is_new: bool = True) -> None:
    """Say what the present activity has moved on to, or gone back to."""
    if (row := _row.get()) is not None:
        row.stage = name
        row.show(name, is_new)


@contextmanager
def aside(name: str) -> Iterator[None]:
    """Show `name` beside the present stage, while this lasts."""
    before = row.stage if (row := _row.get()) else ""
    stage(f"{before}, {name}")
    try:
        yield
    finally:
        stage(before, is_new=False)


def listed(names: list[str]) -> str:
    """The first few models by name, and how many more there are."""
    most = 4
    return ", ".join(map(repr, names[:most])) + f" and {len(names) - most} more" * (
        len(names) > most
    )
