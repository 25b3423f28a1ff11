"""What a data set costs in a study, against a lone `compare`; and two workers against one.

    python benchmarks/study.py

The models are the pines regressions, on 100 data sets of one shape. Times are on the clock, with
one core for each comparison, and leave out starting Python and importing PyMC.
"""

import argparse
import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_mixbf as mbf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference.problems import pines

MODELS, PINES = pines()
QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
COARSE = {"target_mcse": 0.01}
FEW = 10  # data sets for the rows that are slow


def timed(function, *args, **options):
    started = time.perf_counter()
    result = function(MODELS, *args, **QUIET, **options)
    return time.perf_counter() - started, result


def lone(datasets, **options):
    runs = [timed(mbf.compare, data, **options) for data in datasets]
    return np.mean([t for t, _ in runs]), max(r.mcse(*MODELS) for _, r in runs)


def in_a_study(datasets, **options):
    """The cost of each data set after the first, whose graphs the others use."""
    timed(mbf.compare_many, datasets[:1], **options)
    seconds, study = timed(mbf.compare_many, datasets[1:], **options)
    assert study.summary()["reliable"].all()
    return seconds / len(study), study.summary()["mcse"].max()


def warm_up(barrier):
    timed(mbf.compare_many, [PINES], **COARSE)
    barrier.wait()


def on_workers(datasets, workers):
    """Seconds to start the workers, seconds for the study, and its summary."""
    spawn, started = multiprocessing.get_context("spawn"), time.perf_counter()
    with ProcessPoolExecutor(workers, spawn, warm_up, (spawn.Barrier(workers),)) as pool:
        list(pool.map(abs, range(workers)))
        start_up = time.perf_counter() - started
        seconds, study = timed(mbf.compare_many, datasets, executor=pool, **COARSE)
    return start_up, seconds, study.summary()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=100)
    noise = np.random.default_rng(1).normal(0, 100, (parser.parse_args().datasets, len(PINES)))
    datasets = [PINES.assign(strength=PINES["strength"] + row) for row in noise]
    few = datasets[:FEW]

    print(f"PyMC {pm.__version__}, {platform.machine()}, {os.cpu_count()} cores\n")
    first = lone(few[:1])
    usual = lone(few)
    rows = {
        "`compare`, the first in a process": first,
        "`compare`": usual,
        "`compare_many`, `target_mcse=None`": in_a_study(few, target_mcse=None),
        "`compare`, `target_mcse=0.01`": lone(few, **COARSE),
        "`compare_many`": in_a_study(datasets),
    }
    print("| Call | Seconds a data set | Share of `compare` | Largest MCSE |\n|---|---|---|---|")
    for label, (seconds, error) in rows.items():
        print(f"| {label} | {seconds:.2f} | {seconds / usual[0]:.2f} | {error:.1g} |", flush=True)

    one, two = on_workers(datasets, 1), on_workers(datasets, 2)
    assert one[2].equals(two[2])
    print(f"\n| Workers | Seconds to start | Seconds for {len(datasets)} | Speed-up | With start |")
    print("|---|---|---|---|---|")
    for workers, (start_up, seconds, _) in enumerate([one, two], 1):
        gains = f"{one[1] / seconds:.2f} | {sum(one[:2]) / (start_up + seconds):.2f}"
        print(f"| {workers} | {start_up:.1f} | {seconds:.1f} | {gains} |")


if __name__ == "__main__":
    main()
