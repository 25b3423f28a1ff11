"""The gain from a second core, by the clock, on the real models that take longest on one.

    python -m benchmarks.cores [--data FOLDER] [--only garch ...] [--seeds 2]

Run it on a quiet machine. A first run fills the compile caches. Then each seed is run on two cores
and on one, and the seconds are averaged over the seeds.
"""

import argparse
import logging
import os
import time
import warnings

import numpy as np

import pymc_mixbf as mbf
from benchmarks.corpus import CASES
from benchmarks.corpus.tables import OTHER_FOLDER

SLOW = [
    "verbagg_glmm",
    "zero_counts",
    "lotka_volterra",
    "normal_mixture",
    "large_glm",
    "hidden_markov",
    "garch",
    "factor_analysis",
]


def seconds(name: str, seed: int, cores: int) -> float:
    (models, data), started = CASES[name](), time.monotonic()
    mbf.compare(models, data, random_seed=seed, cores=cores, progressbar=False)
    return time.monotonic() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="")
    parser.add_argument("--only", nargs="*", choices=CASES, default=SLOW)
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    os.environ[OTHER_FOLDER] = args.data
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in args.only:
        seconds(name, 1, 2)
        runs = [[seconds(name, seed, c) for c in (2, 1)] for seed in range(1, args.seeds + 1)]
        two, one = np.mean(runs, axis=0)
        print(
            f"{name}: {one:.1f} s on one core, {two:.1f} s on two, gain {one / two:.2f}, "
            f"by seed {[round(b / a, 2) for a, b in runs]}",
            flush=True,
        )


if __name__ == "__main__":
    main()
