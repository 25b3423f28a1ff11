"""The time of a comparison from the user's fits, over that of one without, on hierarchical pairs.

    python -m benchmarks.fits [--data FOLDER] [--only radon_lkj ...] [--seeds 2]

The fits are nutpie's, with 2 chains of 1,000 draws, and are not timed. Caches are warm.
"""

import argparse
import logging
import os
import time
import warnings

import numpy as np
import nutpie

import pymc_mixbf as mbf
from benchmarks.corpus import multilevel
from benchmarks.corpus.tables import OTHER_FOLDER
from benchmarks.peers.methods import built

SAMPLE = {"draws": 1000, "tune": 500, "chains": 2, "cores": 1}


def fitted(source, data):
    if hasattr(source, "fit"):
        return source.fit(**SAMPLE, inference_method="nutpie", random_seed=1, progressbar=False)
    compiled = nutpie.compile_pymc_model(built(source, data))
    return nutpie.sample(compiled, **SAMPLE, seed=1, progress_bar=False)


def measure(name: str, seeds: int) -> dict:
    models, data = multilevel.CASES[name]()
    fits, pair = {label: fitted(source, data) for label, source in models.items()}, list(models)
    runs: dict[str, list] = {"without": [], "with": []}
    for seed in range(-1, seeds):
        for way, given in zip(runs, (None, fits), strict=True):
            started = time.process_time()
            result = mbf.compare(
                models, data, fits=given, random_seed=seed + 1, cores=1, progressbar=False
            )
            seconds, value = time.process_time() - started, result.log_bf(*pair[::-1])
            runs[way].append((seconds, value, result.mcse(*pair), not result.reliable))
    row = {}
    for way, found in runs.items():
        means = np.mean(found[1:], axis=0)  # the first warms the caches
        labels = (f"{way}: {label}" for label in ("seconds", "log_bf", "mcse", "flagged"))
        row |= dict(zip(labels, means, strict=True))
    return row | {"ratio": row["with: seconds"] / row["without: seconds"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="")
    parser.add_argument("--only", nargs="*", choices=multilevel.CASES, default=[*multilevel.CASES])
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    os.environ[OTHER_FOLDER] = args.data
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in args.only:
        row = measure(name, args.seeds)
        print(name, *(f"{label} {value:.4g}" for label, value in row.items()), sep="; ", flush=True)


if __name__ == "__main__":
    main()
