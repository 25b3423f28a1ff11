"""This checkout against a release, on the exact problems that it solved, so that a loss shows.

    python -m benchmarks.regression [--release a28a503] [--seeds 3] [--only pines pima] [--fresh]

Both run on one core, each in a process of its own, after a run that warms their caches. The loss
is the mean squared MCSE times CPU seconds. The MCSE stands in for the error, which a few seeds
measure poorly; the last column shows that it covers the truth. The release's runs are kept.
"""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
ROUNDING = 1e-7  # of the stored answers, and so the least error that can be told apart


def measure(name: str, seeds: int) -> dict:
    import pymc_mixbf as mbf
    from tests.reference.catalogue import problem

    models, data, truth = problem(name)
    runs = []
    for seed in range(seeds):
        started = time.process_time()
        result = mbf.compare(models, data, random_seed=seed, cores=1, progressbar=False)
        seconds, pairs = time.process_time() - started, list(combinations(truth, 2))
        errors = np.hypot([result.mcse(a, b) for a, b in pairs], ROUNDING)
        misses = [result.log_bf(a, b) - truth[a] + truth[b] for a, b in pairs]
        runs.append((np.mean(errors**2), seconds, np.abs(misses / errors).max(), result.reliable))
    variance, seconds, apart, reliable = np.array(runs).T
    return {
        "map": result.diagnostics["alignment"].iloc[-1 if len(truth) > 2 else 0][:28],
        "mcse": np.sqrt(variance.mean()),
        "seconds": np.median(seconds),
        "flagged": int((reliable == 0).sum()),
        "worst": apart.max(),
    }


def record(package: str, path: Path, names: list[str], seeds: int) -> None:
    """Add to the file at `path` the problems that it lacks, run with the package in a folder."""
    sys.path.insert(0, package)
    import pymc_mixbf

    assert Path(pymc_mixbf.__file__).is_relative_to(package), "the wrong package was imported"
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    found = json.loads(path.read_text()) if path.exists() else {}
    for name in ("schools", "population"):  # to load the kernels for latents and for sums
        measure(name, 1)
    for name in [name for name in names if name not in found]:
        found[name] = measure(name, seeds)
        path.write_text(json.dumps(found, indent=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="a28a503")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--fresh", action="store_true", help="run the release again too")
    parser.add_argument("--record", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.record:
        return record(args.record[0], Path(args.record[1]), args.only, args.seeds)

    from tests.reference.catalogue import SETS  # not sooner, since it imports the package

    args.only = args.only or [*SETS["reference"], *SETS["hierarchical"], *SETS["awkward"]]
    RESULTS.mkdir(exist_ok=True)
    paths = {side: RESULTS / f"regression-{side}.json" for side in (args.release, "now")}
    for side in paths if args.fresh else ["now"]:
        paths[side].unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", args.release, "pymc_mixbf"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for package, path in zip((folder, ROOT), paths.values(), strict=True):
            options = ["--record", package, path, "--seeds", str(args.seeds), "--only", *args.only]
            subprocess.run([sys.executable, "-m", "benchmarks.regression", *options], check=True)

    old, new = (pd.read_json(path).T.loc[args.only].infer_objects() for path in paths.values())
    table = old[["mcse", "seconds"]].add_prefix("release ").join(new)
    ratio = (new["mcse"] / old["mcse"]) ** 2 * new["seconds"] / old["seconds"]
    table.insert(2, "loss ratio", ratio)
    print(table.to_string(float_format="{:.2g}".format))
    print(f"Loss over the release's: median {ratio.median():.2g}, largest {ratio.max():.2g}")


if __name__ == "__main__":
    main()
