"""Precision per second against other ways to get a Bayes factor.

    python -m benchmarks.speed [--seeds 10] [--cores 2] [--clock wall] [--peers ...] [--fresh]

The loss is the mean squared error of the log Bayes factors times seconds, compiling and pilots
included. Each method runs each problem in a process of its own, whose compile caches start
empty: the first seed gives the cold time and the others the warm one. An interrupted run resumes.
"""

import argparse
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

RESULTS = Path(__file__).parent / "results"
REFERENCE = ["pines", "pima", "sleep", "schools", "turtles", "wide"]
ALL = [*REFERENCE, "crossed", "poisson_mixed"]
METHODS = {
    "warp3": ALL,
    "bridgesampling": ["pines", "pima", "turtles"],
    "smc": REFERENCE,
    "nautilus": ["pines", "sleep"],
    "fit_only": ALL,
    "mixbf": ALL,
}
MOST_SEEDS = {"nautilus": 3, "fit_only": 3}


def installed(method: str) -> bool:
    if method == "bridgesampling":
        check = ["Rscript", "-e", "library(rjags); library(bridgesampling)"]
        return (
            bool(shutil.which("Rscript"))
            and not subprocess.run(check, capture_output=True).returncode
        )
    return method != "nautilus" or find_spec("nautilus") is not None


def measure(method: str, name: str, seeds: int, cores: int) -> list[dict]:
    from benchmarks.peers import methods
    from tests.reference.catalogue import problem

    if method == "mixbf":
        import pymc_mixbf  # noqa: F401  (no method is charged for its imports)
    logging.disable(logging.WARNING)
    models, data, truth = problem(name)
    runs = []
    for seed in range(min(seeds, MOST_SEEDS.get(method, seeds))):
        wall, cpu = time.perf_counter(), sum(os.times()[:4])
        found = getattr(methods, method)(name, models, data, seed, cores)
        seconds = {"wall": time.perf_counter() - wall, "cpu": sum(os.times()[:4]) - cpu}
        errors = [found[a] - found[b] - truth[a] + truth[b] for a, b in combinations(truth, 2)]
        runs.append({"errors": errors, **found.get("(seconds)", seconds)})
    return runs


def in_new_process(method: str, name: str, args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as caches:
        environment = os.environ | {
            "PYTENSOR_FLAGS": f"base_compiledir={caches}",
            "NUMBA_CACHE_DIR": caches,
            "OMP_NUM_THREADS": "1",
        }
        options = ["--seeds", str(args.seeds), "--cores", str(args.cores), "--one", method, name]
        subprocess.run([sys.executable, "-m", "benchmarks.speed", *options], env=environment)


def summary(path: Path, clock: str) -> dict:
    if not path.exists():
        return {"rmse": np.nan, "cold": np.nan, "warm": np.nan}
    runs = json.loads(path.read_text())
    rmse = np.sqrt(np.mean(np.square([run["errors"] for run in runs])))
    return {"rmse": rmse, "cold": runs[0][clock], "warm": np.mean([r[clock] for r in runs[1:]])}


def report(folder: Path, clock: str) -> None:
    print(f"Seconds are {clock} time. Gains are the peer's loss over ours; for fit_only, its time.")
    for method, names in METHODS.items():
        table = pd.DataFrame({n: summary(folder / f"{method}-{n}.json", clock) for n in names}).T
        ours = pd.DataFrame({n: summary(folder / f"mixbf-{n}.json", clock) for n in names}).T
        errors = 1.0 if method == "fit_only" else (table["rmse"] / ours["rmse"]) ** 2
        for cache in ("cold", "warm") * (method != "mixbf"):
            table[f"{cache} gain"] = errors * table[cache] / ours[cache]
        shown = table.to_string(float_format="{:.2g}".format, na_rep="-")
        print(f"\n{method}\n{'not run' if table['cold'].isna().all() else shown}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument("--peers", nargs="*", choices=METHODS, default=list(METHODS)[:-1])
    parser.add_argument("--fresh", action="store_true", help="discard the earlier runs")
    parser.add_argument("--one", nargs=2, metavar=("METHOD", "PROBLEM"), help=argparse.SUPPRESS)
    args = parser.parse_args()

    folder = RESULTS / f"speed-{args.cores}"
    if args.fresh:
        shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    if args.one:
        runs = measure(*args.one, args.seeds, args.cores)
        (folder / f"{'-'.join(args.one)}.json").write_text(json.dumps(runs))
        return
    for method in filter(installed, [*args.peers, "mixbf"]):
        for name in METHODS[method]:
            if not (folder / f"{method}-{name}.json").exists():
                print(method, name, file=sys.stderr)
                in_new_process(method, name, args)
    report(folder, args.clock)


if __name__ == "__main__":
    main()
