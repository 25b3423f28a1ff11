"""Run jobs side by side: here, and in forked processes, which do not wait for Python's lock."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext, suppress
from contextvars import Context, copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from pymc_mixbf._cores.fork import FORKS, Fork, Lost
from pymc_mixbf._cores.handover import Handover
from pymc_mixbf._progress import relaying, stage
from pymc_mixbf._workers import as_task, is_any_task_running, one_blas_thread, run_all

T = TypeVar("T")


@dataclass(frozen=True)
class Job(Generic[T]):
    work: Callable[[], T]
    movable: bool  # whether its result is its only effect that matters
    shown: Callable[[], AbstractContextManager[Any]] = nullcontext  # its row of progress


def run_jobs(jobs: Sequence[Job[T]], cores: int, common: Iterable[Any] = ()) -> list[T]:
    """The result of each job, in order. See `Handover` for `common`.

    The first jobs go elsewhere, since the last is apt to be the largest.
    """
    count = min(cores - 1, len(jobs) - 1, sum(job.movable for job in jobs))
    # A copy that is made while another thread is at work may inherit any lock that it holds.
    idle = _shared_semaphore(cores) if FORKS and count and not is_any_task_running() else None
    if idle is None:
        return run_all([partial(_here, job) for job in jobs], cores)
    handover = Handover(common)
    serve = partial(_serve, jobs, cores, idle, handover, copy_context())

    free: list[Fork] = []

    def placed(index: int) -> T:
        job = jobs[index]
        with job.shown():
            if job.movable and (fork := _taken(free)):
                with suppress(Lost):
                    result = _asked(fork, index, handover)
                    free.append(fork)
                    return result
            return job.work()

    with ExitStack() as stack, one_blas_thread():
        with suppress(Lost):
            for _ in range(count):
                free.append(stack.enter_context(closing(Fork(serve))))
        return run_all([partial(placed, i) for i in range(len(jobs))], cores, idle)


def _shared_semaphore(count: int) -> Any:
    with suppress(OSError, ImportError):  # some hosts have no shared memory
        return multiprocessing.get_context("fork").Semaphore(count)
    return None


def _here(job: Job[T]) -> T:
    with job.shown():
        return job.work()


def _taken(free: list[Fork]) -> Fork | None:
    with suppress(IndexError):
        return free.pop()
    return None


def _asked(fork: Fork, index: int, handover: Handover) -> Any:
    fork.send(index)
    while not isinstance(reply := fork.receive(), bytes):
        stage(*reply)
    try:
        result, caught = handover.unpacked(reply)
    except Exception as error:  # a user's own objects may be rebuilt in any way
        raise Lost from error
    for warning in caught:
        warnings.warn_explicit(*warning)
    return result


def _serve(
    jobs: Sequence[Job[Any]],
    cores: int,
    idle: Any,
    handover: Handover,
    context: Context,
    index: int,
    reply: Callable[[Any], None],
) -> None:
    def work() -> Any:
        with relaying(reply):
            return as_task(jobs[index].work, cores, idle)

    with warnings.catch_warnings(record=True) as caught:
        result = context.copy().run(work)
    shown = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
    reply(handover.packed((result, shown)))
