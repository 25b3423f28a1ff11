"""Run Markov chains in worker processes, with one answer for any number of them.

`pm.sample` would compile further functions, and return a partial trace after Ctrl-C.
"""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from pymc_mixbf._progress import activity, listed
from pymc_mixbf._records import Chain, ChainSampler, Options, Tick
from pymc_mixbf._workers import checkpoint, one_blas_thread

_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_POLL_SECONDS = 0.1


@dataclass
class _Job:
    sampler: ChainSampler
    tune: int
    draws: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (cloudpickle.dumps((self.sampler, self.tune, self.draws)),)

    def run(self, index: int, rng: np.random.Generator, tick: Tick) -> Chain:
        with one_blas_thread(), np.errstate(all="ignore"):
            return self.sampler(index, self.tune, self.draws, rng, tick)


def _unpickle(data: bytes) -> _Job:
    return _Job(*cloudpickle.loads(data))


def run_chains(
    sampler: ChainSampler, names: list[str], options: Options, rng: np.random.Generator
) -> Chain:
    """Values and statistics, with axes (chain, draw, ...)."""
    job, rngs = _Job(sampler, options.tune, options.draws), rng.spawn(options.chains)
    workers, total = min(options.cores, options.chains), options.chains * (job.tune + job.draws)
    with activity(listed(names), "Sampling", total) as advance:

        def tick(iterations: int = 1) -> None:
            checkpoint()
            advance(iterations)

        if workers > 1 and not multiprocessing.current_process().daemon:
            chains = _in_parallel(job, rngs, workers, tick)
        else:
            chains = [job.run(i, chain_rng, tick) for i, chain_rng in enumerate(rngs)]
    values, stats = (
        {name: np.stack([table[name] for table in tables]) for name in tables[0]}
        for tables in zip(*chains, strict=True)
    )
    return values, stats


def _in_parallel(
    job: _Job, rngs: list[np.random.Generator], workers: int, tick: Callable[[int], None]
) -> list[Chain]:
    context = multiprocessing.get_context(_START_METHOD)
    counts, stop = context.RawArray("q", len(rngs)), context.RawValue("b", 0)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (job, counts, stop))
    try:
        with warnings.catch_warnings():
            # The other threads are idle pools of linear algebra, which the workers do not use.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            futures = [pool.submit(_run_in_worker, i, rng) for i, rng in enumerate(rngs)]
        pending, shown = set(futures), 0
        while pending:
            finished, pending = wait(pending, _POLL_SECONDS)
            for future in finished:
                future.result()
            done = sum(counts)
            tick(done - shown)
            shown = done
        return [future.result() for future in futures]
    finally:
        stop.value = 1
        pool.shutdown(cancel_futures=True)


_worker: list[Any] = []


def _start_worker(*state: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and stops the workers
    _worker[:] = state


def _run_in_worker(index: int, rng: np.random.Generator) -> Chain:
    job, counts, stop = _worker

    def tick(iterations: int = 1) -> None:
        counts[index] += iterations
        if stop.value:
            raise CancelledError

    return job.run(index, rng, tick)
