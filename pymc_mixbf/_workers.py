"""Threads for work that releases the GIL, with a progress bar and a prompt stop on Ctrl-C."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_thread = threading.local()


def checkpoint() -> None:
    """Leave a task whose caller has been interrupted. Long tasks call this often."""
    stop = getattr(_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS would sum in an order that depends on the machine's cores, and fight over them."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _progress(show: bool) -> AbstractContextManager[Progress | None]:
    if not show:
        return nullcontext()
    label = TextColumn("{task.description:<22}", markup=False)
    columns = label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True))


def run_all(
    tasks: Sequence[Callable[[], T]], *, cores: int, label: str, progressbar: bool
) -> list[T]:
    """The result of each task, in order. No thread outlives the call."""
    stop = threading.Event()
    with one_blas_thread(), _progress(progressbar) as progress:
        bar = progress.add_task(label, total=len(tasks)) if progress else None
        pool = ThreadPoolExecutor(cores, initializer=setattr, initargs=(_thread, "stop", stop))
        try:
            futures = [pool.submit(task) for task in tasks]
            for future in as_completed(futures):
                future.result()
                if progress and bar is not None:
                    progress.advance(bar)
            return [future.result() for future in futures]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
