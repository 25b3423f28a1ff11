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
from weakref import WeakSet

from numba.core.compiler_lock import global_compiler_lock

from pymc_mixbf._cores.locks import GRAPH_LOCK, PERFORM_LOCK
from pymc_mixbf._workers import checkpoint

FORKS = sys.platform == "linux"  # elsewhere a new process takes seconds to start and compile
POLL_SECONDS = 0.1
FORK_SECONDS = 0.2  # nominal work that pays for a copy, and for the pages that both then duplicate
# A copy closes those that it inherits, or the end of a process would go unseen at the other end.
_connections: WeakSet[Connection] = WeakSet()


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
        with fit_to_fork():  # which also keeps another thread's copy from inheriting `theirs`
            try:
                self._connection, theirs = Pipe()
                _connections.add(self._connection)
                self._pid = os.fork()
            except OSError as error:
                raise Lost from error
            if self._pid:
                theirs.close()
        if not self._pid:
            _serve_for_ever(serve, theirs)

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


def settle_in() -> None:
    """What a new process does first."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and stops its workers
    gc.freeze()  # collecting inherited objects would copy every page that holds one
    # The progress display puts its own streams here, and another thread may have held their lock.
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    for connection in list(_connections):
        with suppress(OSError):
            connection.close()


def _serve_for_ever(serve: Callable[..., None], connection: Connection) -> NoReturn:
    """Until anything is raised, as it is when the parent has gone."""
    try:
        settle_in()
        _connections.add(connection)
        while True:
            Context().run(serve, connection.recv(), connection.send)
    finally:
        os._exit(0)
