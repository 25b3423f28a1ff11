"""Run Markov chains, with one answer on any number of cores.

`pm.sample` would compile further functions, and return a partial trace after Ctrl-C.
"""

import numpy as np

from pymc_mixbf._progress import activity, listed
from pymc_mixbf._records import Chain, Options
from pymc_mixbf._workers import checkpoint, spread, using_cores
from pymc_mixbf.steps._choose import Scheme


def run_chains(
    scheme: Scheme, names: list[str], options: Options, rng: np.random.Generator
) -> Chain:
    """Values and statistics, with axes (chain, draw, ...)."""
    tune, draws, rngs = options.tune, options.draws, rng.spawn(options.chains)
    row = activity(listed(names), "Sampling", len(rngs) * (tune + draws))
    with row as advance, using_cores(options.cores), np.errstate(all="ignore"):

        def tick(iterations: int = 1) -> None:
            checkpoint()
            advance(iterations)

        def chain(index: int) -> Chain:
            return scheme.sampler(index, tune, draws, rngs[index], tick)

        chains = spread(chain, range(len(rngs)), scheme.is_parallel)
    values, stats = (
        {name: np.stack([table[name] for table in tables]) for name in tables[0]}
        for tables in zip(*chains, strict=True)
    )
    return values, stats
