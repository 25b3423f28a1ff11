"""The epidemic models: precision per second against the paper's scheme, and growth with size.

    python -m benchmarks.epidemics [--repeats 1] [--only precision|size]

Times are CPU seconds on one core, with the kernels already compiled.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep
from pymc_mixbf._hypermodel.alpha import AlphaPrior
from pymc_mixbf._hypermodel.chain_evidence import chain_evidence
from pymc_mixbf._hypermodel.trace import Weighting
from pymc_mixbf._records import Options
from pymc_mixbf._run.markov import _groups_of_weights
from pymc_mixbf.epidemics._paths.annealing import Annealer
from pymc_mixbf.epidemics._paths.learning import learn
from pymc_mixbf.epidemics._paths.starts import dispersed
from pymc_mixbf.steps._chains import run_chains
from pymc_mixbf.steps._choose import Scheme

TRUTH = Path(__file__).parents[1] / "tests" / "reference" / "epidemic_truth.json"
QUIET = {"progressbar": False, "cores": 1}
# A small problem that compiles the same kernels, and the number of seeds.
PROBLEMS = {"gastro_T10": ("window_small", 3), "outbreak_n47_m2": ("outbreak_n2_m5", 12)}
POPULATIONS = {50: 63, 500: 628, 2000: 2510}  # an outbreak with R0 = 2 reaches 79.7% of them


def problem(name):
    case = json.loads(TRUTH.read_text())[name]
    models = {key: getattr(ep, kind)(**given) for key, (kind, given) in case["models"].items()}
    return models, ep.Events(**case["events"]), np.array(list(case["log_marginal"].values()))


def default(models, events, truth, seed, draws=1000):
    """All of `compare`, pilots and checks included."""
    result = mbf.compare(models, events, random_seed=seed, draws=draws, **QUIET)
    return result.log_bf(*models), result.mcse(*models), result.reliable


def paper(models, events, truth, seed, draws=1000):
    """The chains alone. They get the exact balance free, where the paper tunes it by hand."""
    candidates = [model._candidate(name, events) for name, model in models.items()]
    options, rng = Options(draws=draws, tune=draws // 20), np.random.default_rng(seed)
    weighting = Weighting(tuple(models), np.asarray(truth), AlphaPrior.dirichlet(np.ones(2)))
    sampler = candidates[0].allocate(candidates, weighting.log_offset, np.ones(2))
    scheme = Scheme(sampler, partial(_groups_of_weights, weighting))
    groups = scheme.groups(run_chains(scheme, list(models), options, rng), rng)
    evidence, _, doubts = chain_evidence(groups, list(models))
    contrast = np.array([1, -1])
    error = np.sqrt(contrast @ evidence.covariance @ contrast)
    return contrast @ evidence.log_marginal, error, not doubts


def precision(repeats):
    rows = []
    for name, (small, runs) in PROBLEMS.items():
        models, events, truth = problem(name)
        for method in (default, paper):
            method(*problem(small), 0, draws=20)
            for seed in range(1, repeats * runs + 1):
                started = time.process_time()
                value, error, reliable = method(models, events, truth, seed)
                seconds, miss = time.process_time() - started, value - (truth[0] - truth[1])
                rows.append((name, method.__name__, seconds, miss**2, error**2, reliable))
    columns = ["problem", "method", "seconds", "squared error", "MCSE^2", "reliable"]
    table = pd.DataFrame(rows, columns=columns).groupby(columns[:2]).mean()
    for column in ("squared error", "MCSE^2"):
        loss = table[column] * table["seconds"]
        table[f"{column} x s, over default's"] = loss / loss.xs("default", level="method")
    return table


def update_seconds(model, events):
    """One update of the posterior's chain, with its share of the moves of all the times at once."""
    outbreak, rng = model._outbreak(events)[0], np.random.default_rng(0)
    paths = dispersed(outbreak, 4, rng)
    annealer = Annealer(learn(outbreak, paths, np.ones(4), rng), len(events), np.ones(2), 0.0)
    sweeps = 100_000 // len(events)
    started = time.process_time()
    annealer.explore(paths, sweeps, rng)
    return (time.process_time() - started) / (4 * sweeps * len(events))


def size(cases):
    """Exponential against Gamma(2) periods, on the first simulated outbreak of that many cases."""
    warnings.simplefilter("ignore", mbf.ReliabilityWarning)
    default(*problem("outbreak_n2_m5"), 0, draws=20)
    people = POPULATIONS[cases]
    models = {str(a): ep.SIR(people, contact_scale=people - 1, shape=a) for a in (1, 2)}
    outbreaks = (models["1"].simulate(beta=2, rate=1, random_seed=s) for s in range(100_000))
    events = next(outbreak for outbreak in outbreaks if len(outbreak) == cases)
    started = time.process_time()
    result = mbf.compare(models, events, target_mcse=0.1, max_seconds=150, random_seed=1, **QUIET)
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "cases": cases,
        "seconds": seconds,
        "peak MB": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "log BF": result.log_bf(*models),
        "MCSE": result.mcse(*models),
        "reliable": result.reliable,
        "microseconds per update": 1e6 * update_seconds(models["2"], events),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1, help="multiplies the number of seeds")
    parser.add_argument("--only", choices=["precision", "size"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mbf.ReliabilityWarning)
    if arguments.only != "size":
        print(precision(arguments.repeats).to_string(float_format="{:.3g}".format), flush=True)
    if arguments.only != "precision":
        # A fresh process for each size, so that each has its own peak of memory.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            for row in pool.map(size, POPULATIONS):
                print(", ".join(f"{key} {value:.4g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
