"""Error, coverage, evaluations and time on every benchmark problem, on one core.

    python -m benchmarks.problems [--sets deceptive ...] [--only pines ...] [--seeds 4]
                                  [--data FOLDER] [--release aec5563] [--without smc]

`--release` runs a release in place of this checkout, and `--without` switches off one mechanism
(see ablation.py). Each run is kept in benchmarks/results, and a second call goes on from there, so
pass `--fresh` after changing the package. `--against NAME` adds the ratios to the kept runs of a
release, or of "checkout". `--data` is the folder of the tables that corpus/README.md lists.
"""

import argparse
import json
import logging
import os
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
# The exact values are stored to seven decimals, which counts against an error of that size.
ROUNDING = 1e-7
# Log Bayes factors that were found without this package, and their own errors.
INDEPENDENT = {
    "signal_detection": (-2.200, 0.0003),
    "black_box": (1.571, 0.003),
    "radon_lkj": (-0.520, 0.024),
}
WARM_UP = "schools", "population"  # they load the kernels for latent variables and for sums


def problem_sets() -> dict[str, list[str]]:
    """Real models are named `set/name`, since an exact problem may have the same name."""
    from benchmarks import corpus
    from tests.reference.catalogue import SETS

    real = {
        "corpus": corpus.CASES,
        "simulated": corpus.SIMULATED,
        "others": corpus.unseen.CASES,
        "costly": corpus.costly.CASES,
    }
    return SETS | {key: [f"{key}/{name}" for name in cases] for key, cases in real.items()}


def declared(name: str) -> tuple[dict, object, dict]:
    """The models, their data, and for each pair its true log Bayes factor with that one's error."""
    from benchmarks.corpus import ALL
    from tests.reference.catalogue import problem

    if "/" in name:
        models, data = ALL[name := name.partition("/")[2]]()
        return models, data, {tuple(models)[:-3:-1]: INDEPENDENT.get(name, (np.nan, 0.0))}
    models, data, truth = problem(name)
    return models, data, {(a, b): (truth[a] - truth[b], 0.0) for a, b in combinations(truth, 2)}


def counting_evaluations() -> list[int]:
    """A list that gets the number of points in each call of any model's density."""
    from pymc_mixbf._backend.density import Density

    counts = []

    def counted(method):
        return lambda self, x: counts.append(len(x)) or method(self, x)

    for name in ("logp", "logp_and_gradient", "terms"):
        setattr(Density, name, counted(getattr(Density, name)))
    return counts


def run(name: str, seed: int, counts: list[int]) -> dict:
    import pymc_mixbf as mbf

    models, data, truth = declared(name)
    counts.clear()
    started = time.process_time()
    result = mbf.compare(models, data, random_seed=seed, cores=1, progressbar=False)
    return {
        "problem": name,
        "seed": seed,
        "seconds": time.process_time() - started,
        "evaluations": sum(counts),
        "value": [result.log_bf(*pair) for pair in truth],
        "mcse": [result.mcse(*pair) for pair in truth],
        "truth": [value for value, _ in truth.values()],
        "truth_error": [error for _, error in truth.values()],
        "warnings": result.warnings,
        "proposals": result.diagnostics["alignment"].tolist(),
        "steps": result.diagnostics["tried"].tolist(),
    }


def read(label: str) -> list[dict]:
    """The runs so far, without a last line that an interruption cut short."""
    path = RESULTS / f"problems-{label}.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def record(label: str, jobs: list[tuple[str, int]]) -> None:
    kept, counts = read(label), counting_evaluations()
    done = {(row["problem"], row["seed"]) for row in kept}
    left = [job for job in jobs if job not in done]
    for name in WARM_UP if left else ():
        run(name, 0, counts)
    with (RESULTS / f"problems-{label}.jsonl").open("w", buffering=1) as file:
        file.writelines(json.dumps(row) + "\n" for row in kept)
        for job in left:
            try:
                print(json.dumps(run(*job, counts)), file=file)
            except FileNotFoundError as error:
                print(f"Not run: {error}")


def table(label: str, jobs: list[tuple[str, int]], sets: dict[str, list[str]]) -> pd.DataFrame:
    """Coverage is of reliable results, without those that are exact and so cannot miss."""
    columns = ["value", "mcse", "truth", "truth_error"]
    runs = pd.DataFrame([row for row in read(label) if (row["problem"], row["seed"]) in jobs])
    pairs = runs.explode(columns).astype(dict.fromkeys(columns, float))
    error = np.hypot(pairs["mcse"], pairs["truth_error"]).clip(lower=ROUNDING)
    pairs["flagged"] = pairs["warnings"].map(bool)
    pairs["z"] = ((pairs["value"] - pairs["truth"]) / error).mask(pairs["flagged"])
    pairs["set"] = pairs["problem"].map({n: key.upper() for key in sets for n in sets[key]})

    def row(group: pd.DataFrame) -> dict:
        once, z = group[~group.index.duplicated()], group["z"][group["mcse"] > ROUNDING].dropna()
        return {
            "runs": len(once),
            "flagged": int(once["flagged"].sum()),
            "within 2 MCSE": (z.abs() <= 2).mean(),
            "mean z": z.mean(),
            "worst z": group["z"].abs().max(),
            "median MCSE": group["mcse"].median(),
            "largest MCSE": group["mcse"].max(),
            "evaluations": once["evaluations"].median(),
            "seconds": once["seconds"].median(),
            "all seconds": once["seconds"].sum(),
        }

    groups = [group for key in ("problem", "set") for group in pairs.groupby(key, sort=False)]
    return pd.DataFrame.from_dict({name: row(group) for name, group in groups}, orient="index")


def unpack(release: str, folder: str) -> None:
    archive = subprocess.check_output(["git", "archive", release, "pymc_mixbf"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="*")
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--data", default="")
    parser.add_argument("--release")
    parser.add_argument("--without")
    parser.add_argument("--against")
    parser.add_argument("--label", help="under which the runs are kept")
    parser.add_argument("--fresh", action="store_true", help="discard the earlier runs")
    args = parser.parse_args()

    label = (
        args.label or args.release or (f"without-{args.without}" if args.without else "checkout")
    )
    RESULTS.mkdir(exist_ok=True)
    if args.fresh:
        (RESULTS / f"problems-{label}.jsonl").unlink(missing_ok=True)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        if args.release:  # before anything imports the package
            unpack(args.release, folder)
            sys.path.insert(0, folder)
        if args.without:
            from benchmarks.ablation import switch_off

            switch_off(args.without)
        from benchmarks.corpus.tables import OTHER_FOLDER

        os.environ[OTHER_FOLDER], sets = args.data, problem_sets()
        names = args.only or [name for key in args.sets or sets for name in sets[key]]
        jobs = [(name, seed) for seed in range(args.seeds) for name in names]
        record(label, jobs)
    found = table(label, jobs, sets)
    if args.against:
        other = table(args.against, jobs, sets)
        for column in ("seconds", "median MCSE"):
            found[f"{column}, ratio"] = found[column] / other[column]
    print(found.to_string(float_format="{:.3g}".format, na_rep="-"))


if __name__ == "__main__":
    main()
