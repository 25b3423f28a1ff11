"""Threads for work that releases the GIL, which stop promptly on Ctrl-C or at a deadline."""

import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")
Cores = Any  # a semaphore, of threads or of processes
SHARED_SECONDS = 2e-3  # nominal work worth handing to another core: 20 times the handing over


# Like KeyboardInterrupt, these two must pass through code that catches the faults of a model.
class Stopped(BaseException):
    """The caller has been interrupted."""


class OutOfTime(BaseException):
    """The deadline has passed."""


@dataclass(frozen=True)
class _Team:
    stop: threading.Event
    idle: Cores  # that no task is using
    helpers: ThreadPoolExecutor
    kept: dict[Hashable, Any] | None


_team: ContextVar[_Team | None] = ContextVar("team", default=None)
_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)
_end = ContextVar("end", default=float("inf"))
_running: list[None] = []  # an entry for each call of `run_all`, in any thread


def checkpoint() -> None:
    """Leave a task that has been interrupted or is out of time. Long tasks call this often."""
    if (team := _team.get()) is not None and team.stop.is_set():
        raise Stopped
    if _is_late.get()():
        raise OutOfTime


@contextmanager
def deadline(seconds: float, least_work: float = 0.0) -> Iterator[None]:
    """Within this, `checkpoint` raises after `seconds`, once it has had `least_work` of CPU."""
    end, owner = time.monotonic() + seconds, threading.get_ident()
    worked = time.thread_time() + least_work

    def is_late() -> bool:
        if time.monotonic() < end:
            return False
        return not least_work or (threading.get_ident() == owner and time.thread_time() > worked)

    token, other = _is_late.set(is_late), _end.set(end)
    try:
        yield
    finally:
        _is_late.reset(token)
        _end.reset(other)


@contextmanager
def stopping_when(is_over: Callable[[], bool]) -> Iterator[None]:
    """For a worker process: within this, `checkpoint` raises once its parent has given up."""
    token = _is_late.set(is_over)
    try:
        yield
    finally:
        _is_late.reset(token)


def seconds_left() -> float:
    return _end.get() - time.monotonic()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS would sum in an order that depends on the machine's cores, and fight over them."""
    return _thread_pools().limit(limits=1, user_api="blas")


def run_all(tasks: Sequence[Callable[[], T]], cores: int, idle: Cores | None = None) -> list[T]:
    """The result of each task, in order. No thread outlives the call.

    `idle` counts the cores, if other processes share them.
    """
    stop, idle = threading.Event(), idle or threading.Semaphore(cores)

    def run(task: Callable[[], T]) -> T:
        with idle:
            return as_task(task, cores, idle, stop)

    with one_blas_thread():
        pool = ThreadPoolExecutor(cores)
        _running.append(None)
        try:
            futures = [pool.submit(copy_context().run, run, task) for task in tasks]
            for future in as_completed(futures):
                future.result()
            return [future.result() for future in futures]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
            _running.pop()


def as_task(
    work: Callable[[], T], cores: int, idle: Cores, stop: threading.Event | None = None
) -> T:
    """Run `work` on a core that has been taken from `idle`, and let it borrow others."""
    team = _Team(
        stop or threading.Event(), idle, ThreadPoolExecutor(cores), {} if cores > 1 else None
    )
    _team.set(team)
    try:
        return work()
    finally:
        team.helpers.shutdown()
        for resource in (team.kept or {}).values():
            resource.close()


def is_any_task_running() -> bool:
    return bool(_running)


def kept_for_task(key: Hashable, make: Callable[[], T]) -> T | None:
    """What `make` gives, once; it is closed when the task ends. None if there is only one core."""
    if (team := _team.get()) is None or team.kept is None:
        return None
    return team.kept.get(key) or team.kept.setdefault(key, make())


def borrow_core(until: ExitStack) -> bool:
    """Take one that other tasks have left idle, if there is any, until the stack is closed."""
    if (team := _team.get()) is None or not team.idle.acquire(False):
        return False
    until.callback(team.idle.release)
    return True


def spread(function: Callable[[S], T], pieces: Sequence[S]) -> list[T]:
    """`function` of each piece, with help from any core that the other tasks have left idle.

    The pieces must not depend on the number of cores, or on one another, so that nor does the
    answer.
    """
    team, results = _team.get(), {}
    waiting = list(enumerate(pieces))[::-1]

    def work(borrowed: ExitStack | None = None) -> None:
        try:
            while True:
                try:
                    i, piece = waiting.pop()
                except IndexError:
                    return
                for _ in range(len(waiting)):
                    if not (borrowed and team and borrow_core(borrowed)):
                        break
                    helpers.append(team.helpers.submit(copy_context().run, work))
                checkpoint()
                results[i] = function(piece)
        finally:
            waiting.clear()

    helpers: list[Any] = []
    with ExitStack() as borrowed:
        work(borrowed)
        for helper in helpers:
            helper.result()
    return [results[i] for i in range(len(pieces))]
