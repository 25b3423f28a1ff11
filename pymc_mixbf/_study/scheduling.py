"""Run tasks on an executor, and carry on when one of its processes is killed."""

import multiprocessing
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, as_completed
from typing import Any

Tasks = Mapping[int, tuple[Any, ...]]  # the arguments of each call, by its number
Finished = Generator[tuple[int, Any], None, None]  # each number, with its result or exception


def finished(function: Callable[..., Any], tasks: Tasks, executor: Executor) -> Finished:
    """Each task as it ends. Closing the generator cancels those that have not started."""
    left = dict(tasks)
    yield from _until_broken(function, left, list(left), executor)
    if left:
        yield from _after_a_death(function, left, executor)


def _until_broken(
    function: Callable[..., Any],
    left: dict[int, tuple[Any, ...]],
    numbers: list[int],
    executor: Executor,
) -> Finished:
    """Run the tasks `numbers`, and take those that end out of `left`."""
    futures: dict[Future[Any], int] = {}
    try:
        for number in numbers:
            try:
                futures[executor.submit(function, *left[number])] = number
            except BrokenExecutor:
                break
        for future in as_completed(futures):
            try:
                result = future.result()
            except BrokenExecutor:
                continue
            except Exception as error:  # such as Dask's KilledWorker, after its own retries
                result = error
            number = futures.pop(future)
            del left[number]
            yield number, result
    finally:
        for future in futures:
            future.cancel()


def _after_a_death(
    function: Callable[..., Any], left: dict[int, tuple[Any, ...]], broken: Executor
) -> Finished:
    """Finish on new pools like the broken one, which the standard library cannot mend.

    A pool takes tasks in order, so any that killed it is among the first left. Those run alone.
    """
    workers = getattr(broken, "_max_workers", 1)
    while left:
        with _replacement(broken, workers) as pool:
            for suspect in list(left)[:workers]:
                yield from _until_broken(function, left, [suspect], pool)
                if suspect in left:
                    del left[suspect]
                    cause = "it killed its worker process, perhaps by running out of memory"
                    yield suspect, BrokenExecutor(cause)
                    break
            else:
                yield from _until_broken(function, left, list(left), pool)


def _replacement(broken: Executor, workers: int) -> ProcessPoolExecutor:
    if not isinstance(broken, ProcessPoolExecutor):
        raise BrokenExecutor("The executor broke down. With `folder`, a new call resumes.")
    pool = ProcessPoolExecutor(
        workers,
        getattr(broken, "_mp_context", None) or multiprocessing.get_context("spawn"),
        getattr(broken, "_initializer", None),
        getattr(broken, "_initargs", ()),
    )
    if pool.submit(int).exception():
        pool.shutdown()
        raise BrokenExecutor(
            "The pool's processes die as they start. In a script, call this under "
            '`if __name__ == "__main__":`.'
        )
    return pool
