"""The calibration of inclusion Bayes factors, curves and sequences, against exact answers.

    python -m benchmarks.families [--seeds 4]

Each seed gives the spaces and sequences new data too.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pymc_mixbf as mbf
from tests.reference import curves, linear, spaces

OF_GRID = 1e-5  # the error of the curves' exact values


def of_terms(model, data, exact, options):
    result = mbf.compare_terms(model, data, **options)
    table = result.inclusion()
    return table.assign(exact=pd.Series(exact), reliable=result.reliable)


def of_study(study, exact):
    table = study.summary()
    return table.assign(exact=list(map(exact, table.index)), mcse=np.hypot(table["mcse"], OF_GRID))


def runs(seed):
    options = {"random_seed": seed, "cores": 1, "progressbar": False}
    problems = {
        "listed spaces": [
            spaces.regression([1, 0, 0.3, 0], seed=seed),
            spaces.meta_analysis(seed=seed),
            spaces.random_effects(seed=seed),
        ],
        "sampled spaces": [spaces.orthogonal_groups(5, 4, 100, known=seed % 2, seed=seed)],
    }
    for kind, own in problems.items():
        yield from ((kind, of_terms(p.model, None, p.inclusion, options)) for p in own)
    frame, terms = (
        linear.repeated_measures(20, seed=seed),
        ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"],
    )
    allowed = [
        s
        for s in spaces.subsets(terms)
        if all(b in s for a in s for b in terms if {*b.split(":")} < {*a.split(":")})
    ]
    for slopes in terms[:-1], terms:
        log_bf = linear.balanced_log_bfs(frame, ["1", *slopes])
        model = mbf.defaults.Linear(f"y ~ a * b * c + ({' + '.join(slopes)}|id)")
        exact = spaces.inclusion_of({s: log_bf(s) for s in allowed})
        yield "default ANOVA", of_terms(model, frame, exact, options)
    for models, exact, values in curves.PRIORS.values():
        yield (
            "priors",
            of_study(mbf.prior_sensitivity(models, curves.Y, values=values, **options), exact),
        )
    data = curves.regression_data(150, np.random.default_rng(seed))
    sequence = mbf.sequential([curves.slope, curves.level], data, **options)
    yield "looks", of_study(sequence, lambda n: curves.regression_log_bf(data, n))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    warnings.simplefilter("ignore", mbf.ReliabilityWarning)
    parts = [
        table[["log_bf", "mcse", "exact", "reliable"]].assign(set=kind)
        for seed in range(parser.parse_args().seeds)
        for kind, table in runs(seed)
    ]
    table = pd.concat(parts, ignore_index=True)
    table["z"] = ((table["log_bf"] - table["exact"]) / table["mcse"]).abs().where(table["reliable"])
    summary = table.groupby("set", sort=False).agg(
        figures=("z", "size"),
        within_2=("z", lambda z: (z.dropna() < 2).mean()),
        flagged=("reliable", lambda reliable: (~reliable).sum()),
        worst=("z", "max"),
        median_mcse=("mcse", "median"),
    )
    print(summary.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
