"""A copy of this process that answers requests. It is only ever a shortcut, and may fail."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from numba.core.compiler_lock import global_compiler_lock

from pymc_mixbf._cores.locks import GRAPH_LOCK, PERFORM_LOCK
from pymc_mixbf._workers import checkpoint

FORKS = sys.platform == "linux"  # elsewhere a new process takes seconds to start and compile
POLL_SECONDS = 0.1


class Lost(Exception):
    """The copy could not be made, or has ended. Do its work here, which raises any true error."""


@contextmanager
def fit_to_fork() -> Iterator[None]:
    """A lock that another thread held at a fork would never be released in the copy."""
    with GRAPH_LOCK, PERFORM_LOCK, global_compiler_lock, warnings.catch_warnings():
        # The other threads are idle pools of linear algebra, which the copy does not use.
        warnings.filterwarnings("ignore", ".*(multi-threaded.*fork|fork.*multithreaded)")
        yield


class Fork:
    """`serve` gets each request, in the copy, with a function by which to send replies."""

    def __init__(self, serve: Callable[[Any, Callable[[Any], None]], None]) -> None:
        self._pid: int | None = None
        self._connection, theirs = Pipe()
        with suppress(OSError), fit_to_fork():
            self._pid = os.fork()
        if self._pid == 0:
            self._connection.close()
            _serve_for_ever(serve, theirs)
        theirs.close()

    def send(self, request: Any) -> None:
        try:
            self._connection.send(request)
        except OSError as error:
            raise Lost from error

    def receive(self) -> Any:
        try:
            while not self._connection.poll(POLL_SECONDS):
                checkpoint()
            return self._connection.recv()
        except (EOFError, OSError) as error:
            raise Lost from error

    def close(self) -> None:
        self._connection.close()
        pid, self._pid = self._pid, None
        if pid is not None:
            with suppress(ProcessLookupError, ChildProcessError):  # a host may reap its children
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def _serve_for_ever(serve: Callable[..., None], connection: Connection) -> NoReturn:
    """Until anything is raised, as it is when the parent has gone."""
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and closes the copy
        gc.freeze()  # collecting inherited objects would copy every page that holds one
        while True:
            Context().run(serve, connection.recv(), connection.send)
    finally:
        os._exit(0)
