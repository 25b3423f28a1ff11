"""Spaces of models, in CPU seconds on one core, warm, beside a peer where there is one.

    python -m benchmarks.terms [--release aec5563]

R's BayesFactor is the peer if `Rscript` is on the path and has it: `r-bayesfactor` on conda-forge.
For the mixed models the peer is a release, which compares them one by one.
"""

import argparse
import io
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.problems import ROOT, unpack

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
R_SECONDS = 120  # after which BayesFactor is given up
IN_R = """
suppressMessages(library(BayesFactor)); options(BFprogress = FALSE)
d <- read.csv(file("stdin"), stringsAsFactors = TRUE)
for (name in intersect(names(d), c("ID", "id"))) d[[name]] <- factor(d[[name]])
warm <- lmBF(extra ~ group + ID, sleep, "ID")
seconds <- system.time(b <- {call})[["user.self"]]
cat(seconds, max(b@bayesFactor$error), "\\n")
"""


def mixed_models():
    """600 binary outcomes in 30 groups, and a function from terms to their Bambi model."""
    import bambi as bmb

    rng, group = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    frame = pd.DataFrame(rng.normal(size=(600, 4)), columns=list("abcd")).assign(
        g=group.astype(str)
    )
    logit = 0.8 * frame["a"] + 0.2 * frame["b"] + rng.normal(0, 0.8, 30)[group]
    frame["y"] = (rng.logistic(size=600) < logit).astype(int)
    priors = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=2),
        "common": bmb.Prior("Normal", mu=0, sigma=1),
        "group_specific": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1)),
    }
    return lambda terms: bmb.Model(
        f"y ~ {' + '.join([*terms, '(1|g)'])}", frame, family="bernoulli", priors=priors
    )


def one_by_one() -> float:
    import pymc_mixbf as mbf

    model = mixed_models()
    mbf.compare([model("a"), model("")], **QUIET)
    started = time.process_time()
    subsets = (
        [term for term, on in zip("abcd", has, strict=True) if on]
        for has in product([0, 1], repeat=4)
    )
    mbf.compare(list(map(model, subsets)), **QUIET)
    return time.process_time() - started


def in_r(call: str, frame: pd.DataFrame) -> dict[str, float]:
    try:
        command, table = ["Rscript", "-e", IN_R.format(call=call)], frame.to_csv(index=False)
        printed = subprocess.check_output(command, input=table, text=True, timeout=R_SECONDS)
    except subprocess.TimeoutExpired:
        return {"peer_seconds": np.inf}
    return dict(zip(["peer_seconds", "peer_error"], np.loadtxt(io.StringIO(printed)), strict=True))


def cases():
    """Each space's model and data, any exact inclusion Bayes factors, and any call in R."""
    import pymc_mixbf as mbf
    from tests.reference import linear, spaces

    model, regressions = mbf.defaults.Linear, linear.regressions()
    slopes = "a:id + b:id + c:id + a:b:id + a:c:id + b:c:id"
    yield (
        "puzzles",
        (model("RT ~ shape * color + (1|ID)"), mbf.datasets.puzzles()),
        None,
        'anovaBF(RT ~ shape * color + ID, d, whichRandom = "ID")',
    )
    for name, (frame, response) in regressions.items():
        call = f"regressionBF({response} ~ ., d)"
        yield name, (model(linear.on_the_rest(frame, response)), frame), None, call
    measures = model("y ~ a * b * c + ((a + b + c) ** 2|id)")
    call = f'lmBF(y ~ a * b * c + id + {slopes}, d, whichRandom = "id")'
    yield "2 x 2 x 2 (R: one model)", (measures, linear.repeated_measures(240)), None, call
    yield "2 x 2 x 2, unbalanced", (measures, linear.repeated_measures(240, 3, 0.1)), None, ""
    yield "32,768 logistic", (spaces.logistic, spaces.pima_columns()), None, ""
    for name, known in ("40 terms", True), ("40 terms, unknown noise", False):
        problem = spaces.orthogonal_groups(known=known)
        yield name, (problem.model,), problem.inclusion, ""
    yield "16 mixed models", (mixed_models()("abcd"),), None, ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="aec5563")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        sys.path.insert(0, args.one)
        return print(one_by_one())

    import pymc_mixbf as mbf

    rows = {}
    for name, arguments, exact, call in cases():
        mbf.compare_terms(*arguments, **QUIET | {"random_seed": 0}, target_mcse=1)
        started = time.process_time()
        result = mbf.compare_terms(*arguments, **QUIET)
        table, seconds = result.inclusion(), time.process_time() - started
        row = rows[name] = {"seconds": seconds, "mcse": table["mcse"].max()}
        row |= {"reliable": result.reliable, "MB": resource.getrusage(0).ru_maxrss / 1024}
        if exact:
            row["worst_z"] = ((table["log_bf"] - pd.Series(exact)) / table["mcse"]).abs().max()
        if call and shutil.which("Rscript"):
            row |= in_r(call, arguments[1])
        print(name, row, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        unpack(args.release, folder)
        command = [sys.executable, "-m", "benchmarks.terms", "--one", folder]
        rows["16 mixed models"]["peer_seconds"] = float(subprocess.check_output(command, cwd=ROOT))
    table = pd.DataFrame.from_dict(rows, "index")
    table["ratio"] = table["seconds"] / table["peer_seconds"]
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
