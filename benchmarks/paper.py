"""Print the tables of docs/paper.md: the paper's figures, the exact ones and this package's.

python benchmarks/paper.py
"""

import json
import math
import os
import platform
import sys
import time
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_mixbf as mbf

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "examples"))

import example1_pines as example1  # noqa: E402
import example2_pima as example2  # noqa: E402
import example3_poisson_birth as example3  # noqa: E402

TRUTH = json.loads((ROOT / "tests" / "reference" / "truth.json").read_text())
PINES_BF = math.exp(TRUTH["pines"]["adjusted"] - TRUTH["pines"]["density"])
OPTIONS = {"random_seed": 1, "progressbar": False}
SAMPLERS = ["independence", "nuts", "gibbs"]


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def with_error(result, a, b):
    bf = result.bf(a, b)
    error = bf * result.mcse(a, b)
    places = min(max(1 - math.floor(math.log10(error)), 0), 12)
    return f"{bf:.{places}f} ± {error:.{places}f}" + ("" if result.reliable else " (unreliable)")


def example_row(label, printed, exact, chain, default, a, b):
    switches = chain.diagnostics["switches"][[a, b]].min()
    iterations = chain.trace["sample_stats"]["z"].size
    estimates = with_error(chain, a, b), f"{iterations:,}", f"{switches:,}"
    return label, printed, f"{exact:.6g}", *estimates, with_error(default, a, b)


def example_rows():
    results = example1.paper_way(150_000, **OPTIONS), example1.default_way(**OPTIONS)
    yield example_row("1: B21", "4862, bias 10", PINES_BF, *results, "adjusted", "density")

    results = example2.paper_way(50_000, **OPTIONS), example2.default_way(**OPTIONS)
    m1, m2, m3 = TRUTH["pima"].values()
    yield example_row("2: B12", "0.048", math.exp(m1 - m2), *results, "M1", "M2")
    yield example_row("2: B23", "13.94", math.exp(m2 - m3), *results, "M2", "M3")

    for i, printed in enumerate(["1.15", "1.58", "10.25", "0.18"]):
        row = example3.ROWS[i]
        chain = example3.paper_way(row, 10_000 if row.theta == 1 else 50_000, **OPTIONS)
        results = chain, example3.default_way(row, **OPTIONS)
        yield example_row(f"3: row {i + 1}", printed, row.exact_bf, *results, "poisson", "birth")


def sampler_rows():
    for i, row in enumerate(example3.ROWS):
        results = [example3.default_way(row, sampler=sampler, **OPTIONS) for sampler in SAMPLERS]
        estimates = [with_error(result, "poisson", "birth") for result in results]
        yield f"Row {i + 1}", f"{row.exact_bf:.7f}", *estimates


def repeated_pines_rows():
    yield "The paper", "10", "39", "-", "-"
    bf, error = np.array([_pines_run(seed) for seed in range(100)]).T
    covered = np.count_nonzero(np.abs(bf - PINES_BF) < 2 * error)
    figures = bf.mean() - PINES_BF, bf.std(ddof=1), np.sqrt(np.mean(error**2))
    yield "The default", *(f"{x:.2g}" for x in figures), str(covered)


def _pines_run(seed):
    result = example1.default_way(random_seed=seed, progressbar=False)
    bf = result.bf("adjusted", "density")
    return bf, bf * result.mcse("adjusted", "density")


def toy_rows():
    """Each chain counts as a run, and gives the plain estimate from its own mean of alpha."""
    models = {"one": lambda data: math.log(50), "two": lambda data: 0.0}
    for prior in ([1, 1], [1, 50], None):
        options = {"alpha_prior": prior, "chains": 20, "draws": 10_000, "tune": 100, **OPTIONS}
        result = mbf.compare(models, align=False, sampler="gibbs", **options)
        constants = result.trace["constant_data"]
        p, offset = constants["alpha_prior"].to_numpy(), constants["log_offset"].to_numpy()
        moments = p / p.sum(), (np.outer(p, p) + np.diag(p)) / (p.sum() * (p.sum() + 1))
        plain = []
        for mean in result.trace["posterior"]["alpha"].mean("draw").to_numpy():
            try:
                bf = mbf.bayes_factors_from_alpha(mean, *moments)[0, 1]
            except ValueError:  # outside the paper's bounds
                continue
            plain.append(bf * math.exp(offset[0] - offset[1]))
        spread = f"{min(plain):.1f} to {max(plain):.1f}"
        yield f"`{prior}`", spread, str(20 - len(plain)), f"{result.bf('one', 'two'):.4f}"


def main():
    started = time.monotonic()
    print_table(
        ["Example", "Paper", "Exact", "The paper's way", "Iterations", "Switches", "Default"],
        example_rows(),
    )
    print_table(["Example 3", "Exact", *(f'`"{name}"`' for name in SAMPLERS)], sampler_rows())
    print_table(
        ["100 runs", "Bias", "Standard error", "Reported error", "Within two errors"],
        repeated_pines_rows(),
    )
    print_table(
        ["`alpha_prior`", "Plain estimates", "Outside the bounds", "Reported estimate"], toy_rows()
    )
    print(
        f"\n{time.monotonic() - started:.0f} s, {sum(os.times()[:4]):.0f} s of CPU, on "
        f"{os.cpu_count()} {platform.machine()} cores; PyMC {pm.__version__}, "
        f"Python {platform.python_version()}."
    )


if __name__ == "__main__":
    main()
