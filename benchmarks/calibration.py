"""How often the truth lies within two MCSE, and how often a result is flagged.

    python -m benchmarks.calibration [--seeds 10] [--sets reference ...] [--data FOLDER]

Each finished run is appended to a file, and a second call goes on from there. Pass --fresh after
changing the package. The set "corpus" needs `--data`: see corpus/README.md.
"""

import argparse
import json
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from itertools import combinations
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_mixbf as mbf
from benchmarks.corpus import CASES
from benchmarks.corpus.tables import OTHER_FOLDER
from tests.reference import catalogue

RESULTS = Path(__file__).parent / "results"
# The exact values are stored to seven decimals, which counts against an error of that size.
ROUNDING = 1e-7
# Values found without this package, and their own errors: a log Bayes factor of the second model
# over the first, or the log marginal likelihood of the model named.
INDEPENDENT = {
    "signal_detection": (None, -2.200, 0.0003),
    "black_box": (None, 1.571, 0.003),
    "radon_lkj": (None, -0.520, 0.024),
    "stochastic_volatility_sp500": ("walk", -829.29, 0.01),
}
SETS = catalogue.SETS | {"corpus": list(INDEPENDENT)}
problem = cache(catalogue.problem)


def compared(models: dict, data: object, seed: int) -> mbf.Comparison:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mbf.ReliabilityWarning)
        return mbf.compare(models, data, random_seed=seed, cores=1, progressbar=False)


def run(name: str, seed: int) -> dict:
    if name in INDEPENDENT:
        model, value, own_error = INDEPENDENT[name]
        models, data = CASES[name.removesuffix("_sp500")]()
        result, pair = compared(models, data, seed), list(models)[::-1]
        found, mcse = result.log_bf(*pair), result.mcse(*pair)
        if model:
            found, mcse = result.summary().loc[model, ["log_marginal", "log_marginal_mcse"]]
        errors, mcses = [found - value], [np.hypot(mcse, own_error)]
    else:
        models, data, truth = problem(name)
        result, pairs = compared(models, data, seed), list(combinations(truth, 2))
        errors = [result.log_bf(a, b) - truth[a] + truth[b] for a, b in pairs]
        mcses = [result.mcse(a, b) for a, b in pairs]
    flags = result.warnings
    return {"problem": name, "seed": seed, "errors": errors, "mcses": mcses, "warnings": flags}


def read(path: Path) -> list[dict]:
    """The runs so far, without a last line that an interruption cut short."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    path.write_text("".join(line + "\n" for line in lines))
    return [json.loads(line) for line in lines]


def table(runs: list[dict]) -> pd.DataFrame:
    """Coverage is of reliable results, without those that are exact and so cannot miss."""
    pairs = pd.DataFrame(runs).explode(["errors", "mcses"])
    pairs = pairs.astype({"errors": float, "mcses": float})
    pairs["z"] = pairs["errors"].abs() / pairs["mcses"].clip(lower=ROUNDING)
    pairs["flagged"] = pairs["warnings"].map(bool)
    pairs["set"] = pairs["problem"].map({n: key.upper() for key in SETS for n in SETS[key]})

    def row(group: pd.DataFrame) -> dict:
        once, reliable = group[~group.index.duplicated()], group[~group["flagged"]]
        return {
            "runs": len(once),
            "within 2 MCSE": f"{(reliable['z'][reliable['mcses'] > ROUNDING] <= 2).mean():.1%}",
            "flagged": f"{once['flagged'].mean():.1%}",
            "worst reliable, in MCSE": f"{reliable['z'].max():.1f}",
            "median MCSE": f"{group['mcses'].median():.1g}",
        }

    rows = {name: row(group) for key in ("problem", "set") for name, group in pairs.groupby(key)}
    return pd.DataFrame.from_dict(rows | {"ALL": row(pairs)}, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--sets", nargs="*", choices=SETS, default=list(SETS))
    parser.add_argument("--data", default="")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--fresh", action="store_true", help="discard the earlier runs")
    args = parser.parse_args()

    os.environ[OTHER_FOLDER] = args.data
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / "calibration.jsonl"
    if args.fresh:
        path.unlink(missing_ok=True)
    jobs = [(n, s) for s in range(args.seeds) for key in args.sets for n in SETS[key]]
    done = {(row["problem"], row["seed"]) for row in read(path)}
    pool = ProcessPoolExecutor(args.workers, get_context("spawn"))
    try:
        with path.open("a", buffering=1) as file:
            for future in as_completed([pool.submit(run, *job) for job in jobs if job not in done]):
                print(json.dumps(future.result()), file=file)
    finally:
        pool.shutdown(cancel_futures=True)
    print(table([row for row in read(path) if (row["problem"], row["seed"]) in jobs]).to_string())


if __name__ == "__main__":
    main()
