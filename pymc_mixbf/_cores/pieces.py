"""Share the pieces of one long calculation with copies of this process, when cores are idle.

The copies are made for this call alone, so the calculation may use anything that the caller holds.
"""

import mmap
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any, TypeVar

import numpy as np

from pymc_mixbf._cores.fork import FORK_SECONDS, FORKS, Fork, Lost
from pymc_mixbf._workers import borrow_core, checkpoint, spread, stopping_when

T = TypeVar("T")
Arrays = Sequence[Any]
_is_helper = False


@dataclass(frozen=True)
class Pieces:
    """A split of a calculation on rows. It never depends on the cores, so nor does the answer."""

    rows: int
    seconds: float  # nominal, for one row
    movable: bool  # whether a copy of this process may do it; if not, threads share it
    most_rows: int  # in a piece

    @property
    def _slices(self) -> list[slice]:
        """Nearly equal, and an even number of them if they are worth sharing."""
        count = -(-self.rows // max(1, self.most_rows))
        count += count % 2 * (self.rows * self.seconds > FORK_SECONDS)
        count = max(1, min(self.rows, count))
        return [slice(*ends) for ends in pairwise(np.arange(count + 1) * self.rows // count)]

    def run(self, work: Callable[[slice], Arrays]) -> list[Any]:
        """Each of the arrays that `work` gives, for all the rows."""
        return self._joined([partial(work, rows) for rows in self._slices])

    def draw(
        self, work: Callable[[slice, np.random.Generator], Arrays], rng: np.random.Generator
    ) -> list[Any]:
        """The same, with a random stream for each piece."""
        streams = zip(self._slices, rng.spawn(len(self._slices)), strict=True)
        return self._joined([partial(work, rows, own) for rows, own in streams])

    def _joined(self, tasks: Sequence[Callable[[], Arrays]]) -> list[Any]:
        parts = shared(tasks, self.rows * self.seconds, self.movable)
        # In one order in memory, wherever they were made, since that sets the last bits of a sum.
        return [np.ascontiguousarray(np.concatenate(own)) for own in zip(*parts, strict=True)]


def leave_to_caller() -> None:
    """Call this before a change that must outlast the piece. A helper gives up its work."""
    if _is_helper:
        raise Lost


def shared(tasks: Sequence[Callable[[], T]], seconds: float, movable: bool) -> list[T]:
    """The result of each task, in order. They take `seconds` (nominal) in all."""
    if not (FORKS and movable):
        return spread(call, tasks)
    if len(tasks) < 2 or seconds < FORK_SECONDS:
        return [task() for task in tasks]
    return _with_helpers(tasks, seconds)


def _with_helpers(tasks: Sequence[Callable[[], T]], seconds: float) -> list[T]:
    """The caller works from the first task on, and its helpers from the last back."""
    results: dict[int, T] = {}
    helpers: list[Fork] = []
    with ExitStack() as stack:
        # Shared with the copies. Two may begin one task at once, which only wastes the work.
        begun = stack.enter_context(mmap.mmap(-1, len(tasks)))
        for i, task in enumerate(tasks):
            if begun[i]:
                break
            begun[i] = True
            while _pays(begun, len(helpers), seconds) and borrow_core(stack):
                try:
                    helper = stack.enter_context(closing(Fork(partial(_help, tasks, begun))))
                    helper.send(os.getpid())
                    helpers.append(helper)
                except Lost:
                    seconds = 0.0
            checkpoint()
            results[i] = task()
        for helper in helpers:
            with suppress(Lost):
                results |= helper.receive()
    return [results[i] if i in results else task() for i, task in enumerate(tasks)]


def _pays(begun: mmap.mmap, helpers: int, seconds: float) -> bool:
    """Whether one more helper would have a task to do, and enough work."""
    waiting = bytes(begun).count(0)
    return waiting > helpers and seconds * (waiting + 1) / len(begun) > FORK_SECONDS * (1 + helpers)


def _help(
    tasks: Sequence[Callable[[], Any]], begun: mmap.mmap, caller: int, reply: Callable[[Any], None]
) -> None:
    global _is_helper
    _is_helper, results = True, {}
    with np.errstate(all="ignore"), stopping_when(lambda: os.getppid() != caller):
        while (i := begun.rfind(b"\0", 0)) >= 0:
            checkpoint()
            begun[i] = True
            results[i] = tasks[i]()
    reply(results)
