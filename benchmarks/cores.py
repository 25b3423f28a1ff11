"""The gain from a second core, by the clock, on real models that take over 10 s on one.

    python -m benchmarks.cores [--data FOLDER] [--only garch ...]

Run it on a quiet machine. A first run fills the compile caches, and all three have one seed.
"""

import argparse
import logging
import os
import time
import warnings

import pymc_mixbf as mbf
from benchmarks.corpus import CASES
from benchmarks.corpus.tables import OTHER_FOLDER

SLOW = [
    "verbagg_glmm",
    "normal_mixture",
    "factor_analysis",
    "zero_counts",
    "garch",
    "lotka_volterra",
]


def seconds(name: str, cores: int) -> float:
    (models, data), started = CASES[name](), time.monotonic()
    mbf.compare(models, data, random_seed=2, cores=cores, progressbar=False)
    return time.monotonic() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="")
    parser.add_argument("--only", nargs="*", choices=CASES, default=SLOW)
    args = parser.parse_args()
    os.environ[OTHER_FOLDER] = args.data
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in args.only:
        _, two, one = (seconds(name, cores) for cores in (2, 2, 1))
        print(f"{name}: {one:.1f} s on one core, {two:.1f} s on two, gain {one / two:.2f}")


if __name__ == "__main__":
    main()
