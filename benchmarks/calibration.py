"""How often the truth lies within two MCSE, and how often a result is flagged.

    python -m benchmarks.calibration [--seeds 50] [--set reference] [--workers 2]

Each finished run is appended to a file, and a second call goes on from there. Pass --fresh after
changing the package.
"""

import argparse
import json
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache
from itertools import combinations
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

import pymc_mixbf as mbf
from tests.reference.catalogue import SETS, problem

RESULTS = Path(__file__).parent / "results"
# The exact values are stored to seven decimals, which counts against an error of that size.
ROUNDING = 1e-7


def run(name: str, seed: int) -> dict:
    models, data, truth = _problem(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mbf.ReliabilityWarning)
        result = mbf.compare(models, data, random_seed=seed, cores=1, progressbar=False)
    pairs = list(combinations(truth, 2))
    return {
        "problem": name,
        "seed": seed,
        "errors": [result.log_bf(a, b) - truth[a] + truth[b] for a, b in pairs],
        "mcses": [result.mcse(a, b) for a, b in pairs],
        "warnings": result.warnings,
    }


_problem = cache(problem)


def read(path: Path) -> list[dict]:
    """The runs so far, without a last line that an interruption cut short."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    path.write_text("".join(line + "\n" for line in lines))
    return [json.loads(line) for line in lines]


def table(runs: list[dict]) -> pd.DataFrame:
    pairs = pd.DataFrame(runs).explode(["errors", "mcses"])
    pairs = pairs.astype({"errors": float, "mcses": float})
    pairs["z"] = pairs["errors"].abs() / pairs["mcses"].clip(lower=ROUNDING)
    pairs["flagged"] = pairs["warnings"].map(bool)

    def row(group: pd.DataFrame) -> dict:
        once = group[~group.index.duplicated()]
        return {
            "runs": len(once),
            "within 2 MCSE": f"{(group['z'] <= 2).mean():.1%}",
            "flagged": f"{once['flagged'].mean():.1%}",
            "worst reliable, in MCSE": f"{group['z'][~group['flagged']].max():.1f}",
            "median MCSE": f"{group['mcses'].median():.1g}",
        }

    rows = {name: row(group) for name, group in pairs.groupby("problem")}
    return pd.DataFrame.from_dict(rows | {"pooled": row(pairs)}, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--set", choices=SETS, default="reference")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--fresh", action="store_true", help="discard the earlier runs")
    args = parser.parse_args()

    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"calibration-{args.set}.jsonl"
    if args.fresh:
        path.unlink(missing_ok=True)
    done = {(row["problem"], row["seed"]) for row in read(path)}
    todo = [(n, s) for s in range(args.seeds) for n in SETS[args.set] if (n, s) not in done]
    pool = ProcessPoolExecutor(args.workers, get_context("spawn"))
    try:
        with path.open("a", buffering=1) as file:
            for future in as_completed([pool.submit(run, *job) for job in todo]):
                print(json.dumps(future.result()), file=file)
    finally:
        pool.shutdown(cancel_futures=True)
    print(table([row for row in read(path) if row["seed"] < args.seeds]).to_string())


if __name__ == "__main__":
    main()
