"""Small models against a release, in CPU seconds on one core: a pair, 16 models, and a study.

    python -m benchmarks.small [--release aec5563] [--repeats 5]

The two sides take turns, each in a process of its own that has run another comparison first. Each
time is the median over the repeats.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.problems import ROOT, unpack

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
DATA_SETS = 20


def regression(columns):
    import pymc as pm

    def model(data):
        mean = pm.Normal("intercept", 0, 2)
        for j in columns:
            mean += pm.Normal(f"slope_{j}", 0, 0.5) * data["x"][:, j]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=data["y"])

    return model


def timings() -> dict[str, float]:
    import pymc as pm

    import pymc_mixbf as mbf

    def seconds(function, *arguments):
        started = time.process_time()
        function(*arguments, **QUIET)
        return time.process_time() - started

    def null(y):
        pm.Normal("y", 0, pm.HalfNormal("sigma", 2), observed=y)

    def effect(y):
        pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sigma", 2), observed=y)

    def counts(_):
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=2), observed=[3, 4])

    rng, pair = np.random.default_rng(0), [null, effect]
    samples, x = list(rng.normal(0.3, 1, (DATA_SETS, 30))), rng.normal(size=(60, 4))
    subsets = {str(on): regression(np.flatnonzero(on)) for on in product([0, 1], repeat=4)}
    seconds(mbf.compare, [counts])
    return {
        "a pair": seconds(mbf.compare, pair, samples[0]),
        "the pair again, on other data": seconds(mbf.compare, pair, samples[1]),
        "each data set of a study": seconds(mbf.compare_many, pair, samples) / DATA_SETS,
        "16 regressions": seconds(
            mbf.compare, subsets, {"x": x, "y": x[:, 0] + rng.normal(size=60)}
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="aec5563")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        sys.path.insert(0, args.one)
        return print(json.dumps(timings()))

    runs: dict[str, list] = {"checkout": [], args.release: []}
    with tempfile.TemporaryDirectory() as folder:
        unpack(args.release, folder)
        for _, (side, path) in product(range(args.repeats), zip(runs, (ROOT, folder), strict=True)):
            command = [sys.executable, "-m", "benchmarks.small", "--one", path]
            runs[side].append(json.loads(subprocess.check_output(command, cwd=ROOT)))
    table = pd.DataFrame({side: pd.DataFrame(rows).median() for side, rows in runs.items()})
    table["ratio"] = table["checkout"] / table[args.release]
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
