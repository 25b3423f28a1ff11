"""The one way to use more cores: `spread`, a map on threads that stops on Ctrl-C or at a deadline.

Threads gain only where NumPy or compiled code releases Python's lock. Forked processes would gain
more, but a fork hangs if another thread of the caller's is inside BLAS, or holds any lock.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")
SHARED_SECONDS = 2e-3  # nominal work worth handing to another core: 20 times the handing over
_CGROUPS, _OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


# Like KeyboardInterrupt, these two must pass through code that catches the faults of a model.
class Stopped(BaseException):
    """Another thread of the same map has raised."""


class OutOfTime(BaseException):
    """The deadline has passed."""


class _Cores:
    """The cores of one call, and how many of them no thread is using."""

    def __init__(self, count: int) -> None:
        self.idle, self.lock = count - 1, threading.Lock()
        # Maps nest, and a thread that waits for its helpers lends its core to yet another.
        self.threads = ThreadPoolExecutor(count * count)

    def borrow(self) -> bool:
        with self.lock:
            found = self.idle > 0
            self.idle -= found
        return found

    def lend(self, count: int = 1) -> None:
        with self.lock:
            self.idle += count


_cores: ContextVar[_Cores | None] = ContextVar("cores", default=None)
_failures: ContextVar[tuple[list[BaseException], ...]] = ContextVar("failures", default=())
_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)
_end = ContextVar("end", default=math.inf)


def checkpoint() -> None:
    """Leave work that has been interrupted or is out of time. Long work calls this often."""
    if any(_failures.get()):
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


def seconds_left() -> float:
    return _end.get() - time.monotonic()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Within this, `spread` keeps up to `count` threads at work. None of them outlives it."""
    cores = _Cores(count)
    token = _cores.set(cores)
    try:
        with one_blas_thread(), cores.threads:
            yield
    finally:
        _cores.reset(token)


def spread(function: Callable[[S], T], items: Sequence[S], is_worthwhile: bool = True) -> list[T]:
    """`function` of each item, with help from any idle core if that `is_worthwhile`.

    The items must not depend on the number of cores, or on one another, so that nor does the
    answer.
    """
    cores, waiting, results = _cores.get(), deque(enumerate(items)), {}
    helpers: list[Future[None]] = []
    failures: list[BaseException] = []

    def work(is_caller: bool) -> None:
        token = _failures.set((*_failures.get(), failures))
        try:
            while (taken := _first(waiting)) is not None:
                for _ in range(len(waiting) if is_caller and is_worthwhile else 0):
                    if cores is None or not cores.borrow():
                        break
                    helpers.append(cores.threads.submit(copy_context().run, work, False))
                checkpoint()
                results[taken[0]] = function(taken[1])
        except BaseException as error:  # the others then stop at their next checkpoint
            failures.append(error)
        finally:
            _failures.reset(token)
            if cores is not None and (helpers or not is_caller):
                cores.lend()

    work(is_caller=True)
    if cores is not None and helpers:
        try:
            wait(helpers)
        except BaseException as error:
            failures.insert(0, error)
        cores.lend(-1)
    if failures:
        raise failures[0]
    return [results[i] for i in range(len(items))]


def _first(waiting: deque[T]) -> T | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # one for each call under way, of which the first knows the user's


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS would sum in an order that depends on the machine's cores, and fight over them.

    The setting belongs to the process, so of calls that overlap the last to end restores it.
    """
    with _blas_lock:
        limit = None if _blas_limits else _thread_pools().limit(limits=1, user_api="blas")
        _blas_limits.append(limit)
    try:
        yield
    finally:
        with _blas_lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()


def usable_cores() -> int:
    """Those that this process may run on, within the CPU quota of any container that holds it."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    folders = [_CGROUPS, _CGROUPS / "cpu"]
    with suppress(OSError):
        own = Path(_OWN_CGROUP.read_text().rpartition("0::/")[2].strip())
        folders += [_CGROUPS / group for group in (own, *own.parents)]
    return max(1, math.ceil(min(count or 1, *map(_quota, folders))))


def _quota(folder: Path) -> float:
    """In cores, under version 2 of Linux's control groups or version 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no limit is written as "max", or as -1
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0:
                return quota / period
    return math.inf
