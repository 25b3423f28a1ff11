"""Example 5 of O'Neill and Kypraios: sporadic cases against an epidemic.

The paper takes the case on day 0 as the start, and the days of the other 27 as exact times.
"""

import numpy as np

import pymc_mixbf as mbf
from pymc_mixbf import datasets
from pymc_mixbf import epidemics as ep

MODELS = {"poisson": ep.PoissonProcess(), "sir": ep.SIR(population=89, start=0)}


def tied_times(end):
    table = datasets.gastroenteritis()
    days = np.repeat(table["day"], table["cases"])
    return ep.Events(days[(days > 0) & (days <= end)], end)


def daily_counts(end):
    counts = datasets.gastroenteritis().set_index("day")["cases"]
    return ep.Events.from_counts(counts.reindex(range(1, end + 1), fill_value=0))


def paper_way(cases, **options):
    """Allocation variables; infection times are moved, added and deleted one at a time."""
    return mbf.compare(MODELS, cases, sampler="gibbs", **options)


def default_way(cases, **options):
    return mbf.compare(MODELS, cases, **options)


if __name__ == "__main__":
    for title, cases, ways in [
        ("T = 10, tied times: exactly 0.002846", tied_times(10), [paper_way, default_way]),
        ("T = 3.5, tied times: exactly 5.519", tied_times(3.5), [paper_way, default_way]),
        ("T = 10, daily counts: exactly 0.0222", daily_counts(10), [default_way]),
    ]:
        print(title)
        for way in ways:
            result = way(cases, random_seed=1, progressbar=False)
            bf = result.bf("poisson", "sir")
            error = bf * result.mcse("poisson", "sir")
            verdict = "" if result.reliable else " (unreliable)"
            print(f"  {way.__name__}: B12 = {bf:.4g} ± {error:.2g}{verdict}")
