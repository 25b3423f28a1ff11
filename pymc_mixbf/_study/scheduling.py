"""Run tasks on an executor, and carry on when one of its processes is killed."""

from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    as_completed,
    wait,
)
from contextlib import ExitStack, suppress
from typing import Any

Tasks = Mapping[int, tuple[Any, ...]]  # the arguments of each call, by its number
Finished = Generator[tuple[int, Any], None, None]  # each number, with its result or exception

_LIVES = 2  # a worker may be killed for no fault of its task


def finished(function: Callable[..., Any], tasks: Tasks, executor: Executor) -> Finished:
    """Each task as it ends. Closing the generator cancels those that have not started."""
    left = dict(tasks)
    futures: dict[Future[Any], int] = {}
    try:
        with suppress(BrokenExecutor):
            for number, arguments in tasks.items():
                futures[executor.submit(function, *arguments)] = number
        for future in as_completed(futures):
            number = futures.pop(future)
            if not isinstance(end := _end(future), BrokenExecutor):
                del left[number]
                yield number, end
    finally:
        for future in futures:
            future.cancel()
    if left:
        yield from _after_a_death(function, left, executor)


def _end(future: Future[Any]) -> Any:
    try:
        return future.result()
    except Exception as error:  # such as Dask's KilledWorker, after its own retries
        return error


def _after_a_death(function: Callable[..., Any], tasks: Tasks, broken: Executor) -> Finished:
    """Finish on new processes, since the standard library cannot mend a pool.

    Each is a pool of its own with one task at a time, so that a death shows which task met it.
    """
    if not isinstance(broken, ProcessPoolExecutor):
        raise BrokenExecutor("The executor broke down. With `folder`, a new call resumes.")
    waiting, deaths = deque(tasks), Counter[int]()
    running: dict[Future[Any], tuple[Executor, int | None]] = {}
    with ExitStack() as pools:

        def start_worker() -> None:
            settings = (
                getattr(broken, key) for key in ("_mp_context", "_initializer", "_initargs")
            )
            pool = pools.enter_context(ProcessPoolExecutor(1, *settings))
            running[pool.submit(int)] = pool, None

        for _ in range(min(getattr(broken, "_max_workers", 1), len(tasks))):
            start_worker()
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            (pool, number), end = running.pop(future), _end(future)
            died = isinstance(end, BrokenExecutor)
            if number is None and died:
                raise BrokenExecutor(
                    "The pool's processes die as they start. In a script, call this under "
                    '`if __name__ == "__main__":`.'
                )
            if number is not None:
                deaths[number] += died
                if not died:
                    yield number, end
                elif deaths[number] < _LIVES:
                    waiting.append(number)
                else:
                    yield number, BrokenExecutor("its worker died twice, perhaps out of memory")
            if waiting and not died:
                with suppress(BrokenExecutor):
                    future = pool.submit(function, *tasks[waiting[0]])
                    running[future] = pool, waiting.popleft()
                    continue
            pool.shutdown()
            if waiting:
                start_worker()
