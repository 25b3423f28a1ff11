"""Time and peak memory of large comparisons, and of ones a tenth of their size.

python -m benchmarks.scale
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mixbf as mbf


def groups(size):
    """A centred Poisson mixed model against one rate, with four counts in each group."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(size), 4)
    y = rng.poisson(np.exp(rng.normal(0.7, 0.5, size))[group])

    def pooled(_):
        pm.Poisson("y", pt.exp(pm.Normal("mean", 0, 2)), observed=y)

    def mixed(_):
        level = pm.Normal("level", pm.Normal("mean", 0, 2), pm.HalfNormal("sd"), shape=size)
        pm.Poisson("y", pt.exp(level)[group], observed=y)

    return [pooled, mixed]


def rows(size):
    """Logistic regressions on two covariates and on four."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, 4))
    y = rng.logistic(size=size) < x @ [0.5, 0.2, 0.01, 0]

    def logistic(k):
        def model(_):
            logit = pm.Normal("intercept") + pt.dot(x[:, :k], pm.Normal("coef", shape=k))
            pm.Bernoulli("y", logit_p=logit, observed=y)

        return model

    return {"two": logistic(2), "four": logistic(4)}


def models(size):
    """Linear regressions of 100 rows on subsets of six covariates."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 6))
    y = x @ [0.5, 0.2, 0.01, 0, 0, 1] + rng.normal(size=100)

    def linear(used):
        def model(_):
            design = np.column_stack([np.ones(100), x[:, used]])
            mean = pt.dot(design, pm.Normal("coef", shape=design.shape[1]))
            pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y)

        return model

    subsets = rng.permutation(list(product([False, True], repeat=6)))[:size]
    return {str(np.flatnonzero(used)): linear(used) for used in subsets}


def measure(case, size):
    declared, started = case(size), time.perf_counter()
    result = mbf.compare(declared, random_seed=1, progressbar=False)
    seconds, error = time.perf_counter() - started, result.matrix(errors=True).to_numpy().max()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = f"{seconds:.1f} | {megabytes:.0f} | {error:.1g} | {result.reliable}"
    return f"| {size:,} {case.__name__} | {figures} |"


def main():
    print("| Size | Seconds | Peak MiB | Largest MCSE | Reliable |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for case, size in [(groups, 1000), (rows, 100_000), (models, 64)]:
            for tried in (size // 10, size):
                print(pool.submit(measure, case, tried).result(), flush=True)


if __name__ == "__main__":
    main()
