"""Worker processes for Markov chains, on any platform. They stop when their caller does."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from typing import Any, TypeVar

import cloudpickle
from numba.core.compiler_lock import global_compiler_lock

from pymc_mixbf._cores.fork import FORKS, POLL_SECONDS, fit_to_fork, settle_in
from pymc_mixbf._cores.locks import GRAPH_LOCK, PERFORM_LOCK
from pymc_mixbf._records import Tick
from pymc_mixbf._workers import checkpoint, stopping_when

T = TypeVar("T")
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
        with fit_to_fork():
            futures = [pool.submit(_run, i) for i in range(len(tasks))]
        pending, shown = set(futures), 0
        while pending:
            finished, pending = wait(pending, POLL_SECONDS)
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
    settle_in()
    if forked:
        global_compiler_lock.release()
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
