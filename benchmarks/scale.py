"""Time and peak memory of large comparisons, and of ones a tenth of their size.

python -m benchmarks.scale [--cores 1] [--only steps ...]
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mixbf as mbf
from tests.reference.catalogue import problem


def groups(size):
    """Three binary trials in each."""
    return problem("few_trials", groups=size)[0]


def steps(size):
    return problem("stochastic_volatility", length=size)[0]


def trials(size):
    """A logistic model of people crossed with 20 items, against chance."""
    rng, (person, item) = np.random.default_rng(0), np.divmod(np.arange(size), 20)
    y = rng.logistic(size=size) < rng.normal(size=size // 20)[person] + rng.normal(size=20)[item]

    def crossed(_):
        people = pm.HalfNormal("sd_person", 2) * pm.Normal("person", shape=size // 20)
        items = pm.HalfNormal("sd_item", 2) * pm.Normal("item", shape=20)
        pm.Bernoulli("y", logit_p=pm.Normal("mean") + people[person] + items[item], observed=y)

    return {"crossed": crossed, "chance": lambda _: -size * np.log(2)}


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


SIZES = {steps: 5000, trials: 20_000, groups: 10_000, rows: 1_000_000, models: 64}


def measure(case, size, cores):
    declared, started = case(size), time.perf_counter()
    result = mbf.compare(declared, random_seed=1, cores=cores, progressbar=False)
    seconds, error = time.perf_counter() - started, result.matrix(errors=True).to_numpy().max()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = f"{seconds:.1f} | {megabytes:.0f} | {error:.2g} | {result.reliable}"
    return f"| {size:,} {case.__name__} | {figures} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--only", nargs="*", default=[case.__name__ for case in SIZES])
    args = parser.parse_args()
    print("| Size | Seconds | Peak MiB | Largest MCSE | Reliable |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for case, size in SIZES.items():
            for tried in (size // 10, size) * (case.__name__ in args.only):
                print(pool.submit(measure, case, tried, args.cores).result(), flush=True)


if __name__ == "__main__":
    main()
