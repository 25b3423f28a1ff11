"""Worker processes, for work that would hold Python's lock. They stop when their caller does."""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from typing import Any, TypeVar

import cloudpickle

from pymc_mixbf._backend.graphs import GRAPH_LOCK
from pymc_mixbf._backend.operations import PERFORM_LOCK
from pymc_mixbf._records import Tick
from pymc_mixbf._workers import checkpoint, stopping_when

T = TypeVar("T")
FORKS = sys.platform == "linux"  # elsewhere a worker takes seconds to start and compile
_POLL_SECONDS = 0.1
_worker: list[Any] = []


class _Tasks(list[Callable[[Tick], Any]]):
    """A forked worker inherits them. Another needs cloudpickle, for their closures."""

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(list(self)),)


def may_have_workers() -> bool:
    return not multiprocessing.current_process().daemon


def in_processes(
    tasks: Sequence[Callable[[Tick], T]], workers: int, advance: Tick = lambda _=1: None
) -> list[T]:
    """The result of each task, in order. What a task counts with its tick goes to `advance`."""
    context = multiprocessing.get_context("fork" if FORKS else "spawn")
    counts, stop = context.RawArray("q", len(tasks)), context.RawValue("b", 0)
    pool = ProcessPoolExecutor(workers, context, _start, (FORKS, _Tasks(tasks), counts, stop))
    try:
        # A lock that another thread held at the fork would never be released in the worker.
        with GRAPH_LOCK, PERFORM_LOCK, warnings.catch_warnings():
            # The other threads are idle pools of linear algebra, which the workers do not use.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            futures = [pool.submit(_run, i) for i in range(len(tasks))]
        pending, shown = set(futures), 0
        while pending:
            finished, pending = wait(pending, _POLL_SECONDS)
            for future in finished:
                future.result()
            checkpoint()
            done = sum(counts)
            advance(done - shown)
            shown = done
        return [future.result() for future in futures]
    finally:
        stop.value = 1
        pool.shutdown(cancel_futures=True)


def _start(forked: bool, *state: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and stops the workers
    if forked:
        PERFORM_LOCK.release()
        GRAPH_LOCK.release()
    _worker[:] = state


def _run(index: int) -> Any:
    tasks, counts, stop = _worker

    def tick(iterations: int = 1) -> None:
        counts[index] += iterations
        checkpoint()

    with stopping_when(lambda: bool(stop.value)):
        return tasks[index](tick)
