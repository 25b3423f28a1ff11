"""Compartment models: exact cases, real outbreaks, and calibration beyond any exact answer.

    python -m benchmarks.outbreaks exact [NAME ...]
    python -m benchmarks.outbreaks real FOLDER [NAME ...]
    python -m benchmarks.outbreaks sir FOLDER [NAME ...] [--max-seconds 120]
    python -m benchmarks.outbreaks calibration [--outbreaks 100]

FOLDER has daily totals from R's `outbreaks` package, which are not part of this project:
abakaliki.csv, hagelloch.csv, kikwit.csv and kono.csv with the columns date and onsets (and, for
Kikwit, reporting), and boarding_school.csv with date and in_bed. An absent file is reported as not
run. Times are CPU seconds on one core, with the kernels already compiled.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import compartments, streams

QUIET = {"progressbar": False, "cores": 1}


def around(name, median, spread=0.3):
    return pm.LogNormal(name, np.log(median), spread)


def seir(data, *, people, r0, infectious, latent=None, stages=1, first=1, control=None, **options):
    """With onsets seen, or the infectious surveyed. The arguments are medians of the priors."""
    period = around("infectious", infectious)
    rate = around("R0", r0, 0.5) / period / people
    if control:
        rate = ep.piecewise(rate, {control: rate * pm.Beta("left", 1, 1)})
    flows = {"onset": ep.contact("S", "I", by="I", rate=rate)}
    if latent:
        flows = {
            "infection": ep.contact("S", "E", by="I", rate=rate),
            "onset": ep.period("E", "I", mean=around("latent", latent), stages=stages),
        }
    flows["removal"] = ep.period("I", "R", mean=period)
    seen = "I" if isinstance(data, ep.Prevalence) else "onset"
    initial = {"S": people - first, "I": first}
    ep.Compartments("cases", initial=initial, flows=flows, seen=seen, observed=data, **options)


# What the two models have in common, and then what is special to each.
EBOLA = {"r0": 1.5, "infectious": 7, "latent": 9}
OUTBREAKS = {
    "abakaliki": ({"people": 120, "r0": 1.5, "infectious": 7}, {"latent": 12}, {}),
    "hagelloch": ({"people": 188, "r0": 8, "infectious": 6, "latent": 9}, {"stages": 3}, {}),
    "boarding_school": (
        {"people": 763, "r0": 3, "infectious": 2, "noise": "poisson"},
        {"latent": 1},
        {},
    ),
    "kikwit": ({"people": 200_000, **EBOLA}, {"control": "1995-05-09"}, {}),
    "kono": ({"people": 400_000, "first": 2, **EBOLA}, {"control": "2014-12-10"}, {}),
}


def read(folder, name):
    path = Path(folder) / f"{name}.csv"
    if not path.exists():
        print(f"{name}: not run, as there is no {path}")
        return None
    if name == "boarding_school":
        return ep.Prevalence.from_csv(path)
    watched = "reporting" if name.startswith("kikwit") else False
    return ep.Events.from_csv(path, count=1, watched=watched)


def timed(models, data, seed, **options):
    started = time.process_time()
    result = mbf.compare(models, data, random_seed=seed, **QUIET, **options)
    return result, time.process_time() - started


def warm_up():
    with pm.Model():
        streams.ode()
    name = "sir_onset_counts"
    models = {"a": compartments.model(name), "b": compartments.model(name, particles=20)}
    mbf.compare(models, compartments.data(name), target_mcse=0.5, **QUIET)


def describe(result, seconds):
    names = list(result.log_marginal.index)
    return (
        f"log BF {result.log_bf(*names):.3f}, MCSE {result.mcse(*names):.3f}, "
        f"reliable {result.reliable}, {seconds:.1f} s"
    )


def exact(arguments):
    """Each case against a model with nothing to integrate, so that the error is all its own."""
    for name in arguments.names or compartments.CASES:
        models = {"case": compartments.model(name), "known": lambda data: 0.0}
        result, seconds = timed(models, compartments.data(name), arguments.seed)
        miss = result.log_bf(*models) - compartments.CASES[name]["log_marginal"]
        print(f"{name:26} off by {miss:+.4f}; {describe(result, seconds)}", flush=True)


def real(arguments):
    for name in arguments.names or OUTBREAKS:
        if (data := read(arguments.folder, name)) is None:
            continue
        common, *own = OUTBREAKS[name]
        models = {str(special or "plain"): partial(seir, **common, **special) for special in own}
        data = data.after(1) if isinstance(data, ep.Events) else data  # the first infectives
        result, seconds = timed(models, data, arguments.seed, target_mcse=0.1)
        print(f"{name:16} {' over '.join(models)}: {describe(result, seconds)}", flush=True)
        for warning in result.warnings:
            print("   ", warning)


def removals(events, *, people, stages):
    """What `paper` below is."""
    rate = pm.Gamma("beta", 2, 10) / people
    mean = stages / pm.Gamma("rate", 4, 30 / stages)
    flows = {
        "infection": ep.contact("S", "I", by="I", rate=rate),
        "removal": ep.period("I", "R", mean=mean, stages=stages),
    }
    initial = {"S": people - 1, "I": 1}
    ep.Compartments("cases", initial=initial, flows=flows, seen="removal", observed=events)


def paper(*, people, stages):
    priors = {"beta_prior": (2, 10), "rate_prior": (4, 30 / stages)}
    return ep.SIR(people, shape=stages, contact_scale=people, start=0, **priors)


def against_sir(arguments):
    """The one kind of question that both can ask: removals, after periods of one stage or two."""
    small = ep.Events.from_counts([0, 1, 1])
    timed({str(k): paper(people=9, stages=k) for k in (1, 2)}, small, 0, draws=20)
    for name in arguments.names or ("abakaliki", "hagelloch", "kono"):
        if (events := read(arguments.folder, name)) is None:
            continue
        people, took = OUTBREAKS[name][0]["people"], []
        for label, make in (("Compartments", partial(partial, removals)), ("SIR", paper)):
            models = {str(k): make(people=people, stages=k) for k in (1, 2)}
            options = {"target_mcse": 0.1, "max_seconds": arguments.max_seconds}
            result, seconds = timed(models, events, arguments.seed, **options)
            took.append(seconds if result.reliable else np.nan)  # no ratio if one is unfinished
            print(f"{name:10} {label:13} {describe(result, seconds)}", flush=True)
        print(f"{name:10} SIR takes {took[1] / took[0]:.2g} times as long", flush=True)


def calibration(arguments):
    """Simulation-based calibration of both the Bayes factor and the posterior, with particles.

    Outbreaks among 300 people come in turn from a latent period of one stage and of three, with a
    third of the onsets unreported. Small ones are passed over, which is a choice by the data alone:
    it leaves each model's posterior probability, and the ranks of the true values, calibrated.
    """
    setting = {"people": 300, "first": 3, "r0": 2.5, "infectious": 3, "latent": 4}
    models = {str(k): partial(seir, **setting, stages=k, reporting=2 / 3) for k in (1, 3)}
    rng, ranks, chances, truths, sizes = np.random.default_rng(arguments.seed), [], [], [], []
    blank, flagged = ep.Events.from_counts(np.zeros(15), width=3), 0
    priors = {}
    for name, declare in models.items():
        with pm.Model() as model:
            declare(blank, particles=1)
            count = 4 * arguments.outbreaks
            variables = [*model.free_RVs, model["cases"]]
            drawn = pm.draw(variables, count, random_seed=rng, mode="FAST_COMPILE")
        priors[name] = zip(*drawn, strict=True)
    labels = [rv.name for rv in model.free_RVs]
    while len(truths) < arguments.outbreaks:
        name = str(rng.choice(list(models)))
        *values, counts = next(priors[name])
        if counts.sum() < 30:
            continue
        noisy = {key: partial(declare, particles=32) for key, declare in models.items()}
        events = ep.Events.from_counts(counts, width=3)
        result, _ = timed(noisy, events, rng, target_mcse=0.1, draws=50)
        posterior = result.posterior(name).posterior
        ranks.append(
            [float((posterior[k] < x).mean()) for k, x in zip(labels, values, strict=True)]
        )
        chances.append(1 / (1 + np.exp(result.log_bf("1", "3"))))
        truths.append(name == "3")
        sizes.append(counts.sum())
        flagged += not result.reliable
        report(labels, np.array(ranks), np.array(chances), np.array(truths), sizes, flagged)


def report(labels, ranks, chances, truths, sizes, flagged):
    if len(truths) % 10:
        return
    uniform = dict(
        zip(labels, stats.kstest(ranks, "uniform", axis=0).pvalue.round(2).tolist(), strict=True)
    )
    spread, logit = chances * (1 - chances), np.log(chances / (1 - chances))
    # Score tests of the intercept and the slope in a logistic regression of the truth on log BF.
    bias, slope = (x @ (truths - chances) / np.sqrt(x**2 @ spread) for x in (1 + 0 * logit, logit))
    print(
        f"{len(truths)} outbreaks of {min(sizes)} to {max(sizes)} cases, {flagged} unreliable; "
        f"p of uniform ranks {uniform}; z of bias {bias:.2f} and of overconfidence {-slope:.2f}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    commands = parser.add_subparsers(required=True)
    for name, run in (("exact", exact), ("real", real), ("sir", against_sir)):
        command = commands.add_parser(name)
        if run is not exact:
            command.add_argument("folder")
        command.add_argument("names", nargs="*")
        command.set_defaults(run=run)
    command.add_argument("--max-seconds", type=float, default=120)
    command = commands.add_parser("calibration")
    command.add_argument("--outbreaks", type=int, default=100)
    command.set_defaults(run=calibration)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mbf.ReliabilityWarning)
    warm_up()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
