"""The gain from a second core, by the clock, on the real models that take longest on one.

    python -m benchmarks.cores [--data FOLDER] [--only garch ...] [--seeds 2]

Run it on a quiet machine. A first run fills the compile caches, and a pair is left out if that
takes under 3 s. Then each seed is run on two cores and on one, and the seconds are averaged over
the seeds. "Busy" is the CPU time over the clock's, on two cores: unlike the gain, it does not
follow the machine's changing speed.
"""

import argparse
import logging
import os
import time
import warnings

import numpy as np

import pymc_mixbf as mbf
from benchmarks.corpus import ALL
from benchmarks.corpus.tables import OTHER_FOLDER

LONG_SECONDS = 3.0


def clocks() -> np.ndarray:
    return np.array([time.monotonic(), time.process_time()])


def seconds(name: str, seed: int, cores: int) -> np.ndarray:
    (models, data), started = ALL[name](), clocks()
    mbf.compare(models, data, random_seed=seed, cores=cores, progressbar=False)
    return clocks() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="")
    parser.add_argument("--only", nargs="*", choices=ALL, default=list(ALL))
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    os.environ[OTHER_FOLDER] = args.data
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in args.only:
        if seconds(name, 1, 1)[0] < LONG_SECONDS:
            continue
        runs = [[seconds(name, seed, c) for c in (2, 1)] for seed in range(1, args.seeds + 1)]
        (two, cpu), (one, _) = np.mean(runs, axis=0)
        print(
            f"{name}: {one:.1f} s on one core, {two:.1f} s on two, gain {one / two:.2f}, "
            f"by seed {[round(float(b[0] / a[0]), 2) for a, b in runs]}, busy {cpu / two:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
