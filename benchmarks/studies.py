"""Curves, sequences and designs, in CPU seconds on one core, warm, each beside its peer.

    python -m benchmarks.studies

The peer of a curve or a sequence is one `compare` of its models. That of the t-tests is a loop over
BayesFactor's `ttest.tstat`, if `Rscript` is on the path and has it.
"""

import shutil
import subprocess
import time

import numpy as np
import pandas as pd
import pymc as pm

import pymc_mixbf as mbf
from tests.reference import curves

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
IN_R = """
suppressMessages(library(BayesFactor))
cat(system.time(for (t in rt(10000, 49, 0.4 * sqrt(50))) suppressMessages(ttest.tstat(t, 50)))[[1]])
"""


def timed(function, *arguments, **options):
    started = time.process_time()
    result = function(*arguments, **QUIET | options)
    return result, time.process_time() - started


def reading_times():
    """2,880 log times of 60 subjects on 48 items, and the models for a prior's scale."""
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(60 * 48), 48)
    x = (subject + item) % 2 - 0.5
    y = 6 + rng.normal(0, 0.3, 60)[subject] + rng.normal(0, 0.1, 48)[item]
    y += 0.05 * x + rng.normal(0, 0.5, len(y))

    def model(slope):
        mean = pm.Normal("intercept", 6, 1) + slope * x
        mean += pm.Normal("subjects", 0, pm.HalfNormal("of_subjects", 0.5), shape=60)[subject]
        mean += pm.Normal("items", 0, pm.HalfNormal("of_items", 0.5), shape=48)[item]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)

    return lambda scale: {
        "effect": lambda: model(pm.Normal("slope", 0, scale)),
        "null": lambda: model(0),
    }


def beside_compare(study, seconds, models, data=None):
    table = study.summary()
    peer = np.median([timed(mbf.compare, models, data, random_seed=seed)[1] for seed in range(3)])
    return {
        "seconds": seconds,
        "peer": peer,
        "mcse": table["mcse"].max(),
        "bad": sum(~table["reliable"]),
    }


def of_design(models, simulate, simulations):
    result, seconds = timed(mbf.design, models, simulate, sizes=50, simulations=simulations)
    return {"seconds": seconds, "bad": result.summary()[["failed", "flagged"]].to_numpy().sum()}


def main() -> None:
    mixed, pair, rows = reading_times(), [curves.slope, curves.level], {}
    timed(mbf.compare, mixed(0.1))
    curve = timed(mbf.prior_sensitivity, mixed, values=np.geomspace(0.005, 0.5, 40))
    rows["40 priors, mixed model"] = beside_compare(*curve, mixed(0.1))
    for n in 200, 1000:
        data = curves.regression_data(n, np.random.default_rng(0))
        timed(mbf.compare, pair, data)
        rows[f"50 looks, {n} rows"] = beside_compare(*timed(mbf.sequential, pair, data), pair, data)
    rows["1,000 simulations, PyMC"] = of_design(pair, curves.regression_data, 1000)
    tests = of_design(mbf.defaults.t_test(), lambda n, rng: rng.normal(0.4, 1, n), 10_000)
    if shutil.which("Rscript"):
        tests["peer"] = float(subprocess.check_output(["Rscript", "-e", IN_R]))
    table = pd.DataFrame.from_dict(rows | {"10,000 t-tests": tests}, "index")
    print(
        table.assign(ratio=table["seconds"] / table["peer"]).to_string(float_format="{:.3g}".format)
    )


if __name__ == "__main__":
    main()
