"""Example 4 of O'Neill and Kypraios: exponential against Gamma infectious periods.

The paper's simulation study: outbreaks among 51 people in three scenarios.

    python examples/example4_infectious_periods.py [outbreaks per scenario, 100 by default]
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep

MAJOR = 10  # an outbreak with more cases has taken off; the paper judges this by eye


class Scenario(NamedTuple):
    beta: float
    shape: float  # this and the rate are of the true infectious period
    rate: float
    rival: float  # the shape under the second model


SCENARIOS = {"A": Scenario(2, 5, 5, 5), "B": Scenario(1, 1, 0.75, 1), "C": Scenario(3, 1, 1, 2)}


def sir(shape):
    return ep.SIR(population=51, contact_scale=50, shape=shape)


def models(scenario):
    return {"exponential": sir(1), "gamma": sir(scenario.rival)}


def outbreaks(scenario, count, random_seed=None):
    rng, truth = np.random.default_rng(random_seed), sir(scenario.shape)
    return [
        truth.simulate(beta=scenario.beta, rate=scenario.rate, random_seed=rng)
        for _ in range(count)
    ]


def paper_way(scenario, cases, **options):
    """Allocation variables, with the infection times shared between the models."""
    return mbf.compare(models(scenario), cases, sampler="gibbs", **options)


def study(scenario, count, random_seed=None, **options):
    """One row for each outbreak. `log_bf` is for exponential periods over Gamma ones."""
    data = outbreaks(scenario, count, random_seed)
    results = mbf.compare_many(
        models(scenario), data, target_mcse=0.05, random_seed=random_seed, **options
    )
    return results.summary().assign(cases=[len(cases) for cases in data])


def describe(table):
    bf = np.exp(table["log_bf"])
    return {
        "outbreaks": len(table),
        "mean B12": bf.mean(),
        "sd": bf.std(),
        "median": bf.median(),
        "unreliable": int((~table["reliable"]).sum()),
    }


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if sys.argv[1:] else 100, {}
    for name, scenario in SCENARIOS.items():
        table = study(scenario, count, random_seed=1, progressbar=False)
        rows[name, "all"] = describe(table)
        rows[name, "major"] = describe(table[table["cases"] > MAJOR])
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3g}".format))

    scenario = SCENARIOS["C"]
    cases = next(cases for cases in outbreaks(scenario, 100, 1) if len(cases) > MAJOR)
    settings = {"random_seed": 1, "progressbar": False}
    print(f"\nThe first major outbreak of scenario C, with {len(cases)} cases:")
    for title, result in [
        ("the paper's way", paper_way(scenario, cases, **settings)),
        ("the default way", mbf.compare(models(scenario), cases, **settings)),
    ]:
        pair = "exponential", "gamma"
        print(f"  {title}: log B12 = {result.log_bf(*pair):.3f} ± {result.mcse(*pair):.2g}")
