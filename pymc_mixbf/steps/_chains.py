"""Run Markov chains in worker processes, with one answer for any number of them.

`pm.sample` would compile further functions, and return a partial trace after Ctrl-C.
"""

from functools import partial

import numpy as np

from pymc_mixbf._cores.chains import in_processes, may_have_workers
from pymc_mixbf._progress import activity, listed
from pymc_mixbf._records import Chain, ChainSampler, Options, Tick
from pymc_mixbf._workers import checkpoint, one_blas_thread


def _chain(
    sampler: ChainSampler, index: int, tune: int, draws: int, rng: np.random.Generator, tick: Tick
) -> Chain:
    with one_blas_thread(), np.errstate(all="ignore"):
        return sampler(index, tune, draws, rng, tick)


def run_chains(
    sampler: ChainSampler, names: list[str], options: Options, rng: np.random.Generator
) -> Chain:
    """Values and statistics, with axes (chain, draw, ...)."""
    tune, draws, workers = options.tune, options.draws, min(options.cores, options.chains)
    tasks = [
        partial(_chain, sampler, i, tune, draws, own)
        for i, own in enumerate(rng.spawn(options.chains))
    ]
    with activity(listed(names), "Sampling", len(tasks) * (tune + draws)) as advance:

        def tick(iterations: int = 1) -> None:
            checkpoint()
            advance(iterations)

        if workers > 1 and may_have_workers():
            chains = in_processes(tasks, workers, advance)
        else:
            chains = [task(tick) for task in tasks]
    values, stats = (
        {name: np.stack([table[name] for table in tables]) for name in tables[0]}
        for tables in zip(*chains, strict=True)
    )
    return values, stats
