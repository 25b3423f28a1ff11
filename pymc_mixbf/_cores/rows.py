"""Share the rows of a batch with forked helpers, when other cores are idle.

NumPy's calls on a batch are too short for threads, which would spend their time handing over
Python's lock.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_mixbf._cores.fork import FORK_SECONDS, FORKS, Fork, Lost
from pymc_mixbf._records import FloatArray
from pymc_mixbf._workers import borrow_core, kept_for_task

Rowwise = Callable[[FloatArray, int], list[FloatArray]]  # of rows, and how many to take at a time
_REQUEST_SECONDS = 5e-4  # nominal work that pays for a request, which takes 0.2 ms


@dataclass
class _Helpers:
    function: Rowwise
    free: list[Fork] = field(default_factory=list)
    shareable: float = 0.0  # nominal seconds so far

    def take(self) -> Fork:
        with suppress(IndexError):
            return self.free.pop()
        return Fork(self._serve)

    def _serve(self, request: Any, reply: Callable[[Any], None]) -> None:
        reply(self.function(*request))

    def close(self) -> None:
        for fork in self.free:
            fork.close()


def by_rows(function: Rowwise, x: FloatArray, chunk: int, cost: float) -> list[FloatArray]:
    """``function(x, chunk)``, which must be pure. A row takes `cost` nominal seconds."""
    x, chunks, seconds = np.ascontiguousarray(x), -(-len(x) // chunk), len(x) * cost
    parts = min(chunks, int(seconds / _REQUEST_SECONDS))
    helpers = kept_for_task(function, lambda: _Helpers(function)) if FORKS and parts > 1 else None
    if helpers is None:
        return function(x, chunk)
    with ExitStack() as borrowed:
        count = 0
        while count < parts - 1 and borrow_core(borrowed):
            count += 1
        helpers.shareable += seconds * bool(count)
        if count and helpers.shareable > FORK_SECONDS / 2:
            cuts = chunk * (np.arange(count + 2) * chunks // (count + 1))
            with suppress(Lost):
                return _shared(helpers, [x[start:end] for start, end in pairwise(cuts)], chunk)
            helpers.shareable = -np.inf
    return function(x, chunk)


def _shared(helpers: _Helpers, parts: list[FloatArray], chunk: int) -> list[FloatArray]:
    forks = []
    try:
        for part in parts[:-1]:
            forks.append(helpers.take())
            forks[-1].send((part, chunk))
        own = helpers.function(parts[-1], chunk)
        results = [*(fork.receive() for fork in forks), own]
    except BaseException:  # a reply may be on its way, which the next request must not get
        for fork in forks:
            fork.close()
        raise
    helpers.free += forks
    return [np.concatenate(columns) for columns in zip(*results, strict=True)]
