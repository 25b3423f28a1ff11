"""Outbreaks as they are reported: noisy counts, several series, unknown dates and whole cities.

    python -m benchmarks.reported exact
    python -m benchmarks.reported real FOLDER [kikwit] [kono]
    python -m benchmarks.reported city [ode] [steps]
    python -m benchmarks.reported bootstrap

FOLDER is as in `benchmarks.outbreaks`, and also has kikwit_deaths.csv, with the columns date,
deaths and reporting. An absent file is reported as not run. Times are CPU seconds on one core, with
the kernels already compiled.
"""

import argparse
import math
import time
import warnings
from functools import partial

import numba
import numpy as np
import pymc as pm

import pymc_mixbf as mbf
from benchmarks.outbreaks import EBOLA, around, describe, read, seir, streams, timed, warm_up
from pymc_mixbf import epidemics as ep

CITY, FIRST, DAYS, STEP = 150_000, 10, 120, 0.25
CITY_VALUES = {"R0": 1.65, "infectious": 3.0, "latent": 2.0, "dispersion": 20.0}


def exact(arguments):
    for declare, truth in streams.TRUTH.items():
        models = {"case": partial(declare), "known": lambda: 0.0}
        result, seconds = timed(models, None, arguments.seed)
        miss = result.log_bf(*models) - truth
        print(f"{declare.__name__:14} off by {miss:+.4f}; {describe(result, seconds)}", flush=True)


def kikwit(data, control):
    period, fatal = around("infectious", 7), pm.Beta("fatal", 8, 2)
    rate = around("R0", 1.5, 0.5) / period / 200_000
    if control:
        rate = ep.piecewise(rate, [(pm.Uniform("when", 90, 150), rate * pm.Beta("left", 1, 1))])
    flows = {
        "infection": ep.contact("S", "E", by="I", rate=rate),
        "onset": ep.period("E", "I", mean=around("latent", 9)),
        "death": ep.period("I", None, mean=period / fatal),
        "recovery": ep.period("I", None, mean=period / (1 - fatal)),
    }
    noise = {"noise": "negative_binomial", "dispersion": pm.Gamma("dispersion", 2, 0.2)}
    ep.Compartments("y", initial={"S": 199_999, "I": 1}, flows=flows, observed=data, **noise)


def kono(data, overdispersed):
    options = {"reporting": pm.Beta("reported", 8, 2)}
    if overdispersed:
        options |= {"noise": "negative_binomial", "dispersion": pm.Gamma("dispersion", 2, 0.2)}
    seir(data, people=400_000, first=2, **EBOLA, **options)


def report(label, models, data, seed):
    result, seconds = timed(models, data, seed, target_mcse=0.1)
    print(f"{label:7} {' over '.join(models)}: {describe(result, seconds)}", flush=True)
    for warning in result.warnings:
        print("   ", warning)


def real(arguments):
    for name in arguments.names or ("kikwit", "kono"):
        files = ["kikwit", "kikwit_deaths"] if name == "kikwit" else [name]
        if None in (series := [read(arguments.folder, file) for file in files]):
            continue
        data = series[0].after(1)
        models = {"negative binomial": partial(kono, overdispersed=True)}
        models["binomial"] = partial(kono, overdispersed=False)
        if name == "kikwit":
            data = {"onset": data, "death": series[1].after(1)}
            models = {
                "control": partial(kikwit, control=True),
                "none": partial(kikwit, control=False),
            }
        report(name, models, data, arguments.seed)


def city(cases, values, **options):
    rate, flows = values["R0"] / values["infectious"] / CITY, {}
    if "latent" in values:
        flows["infection"] = ep.contact("S", "E", by="I", rate=rate)
        flows["onset"] = ep.period("E", "I", mean=values["latent"])
    else:
        flows["onset"] = ep.contact("S", "I", by="I", rate=rate)
    flows["removal"] = ep.period("I", "R", mean=values["infectious"])
    options |= {"noise": "negative_binomial", "dispersion": values["dispersion"]}
    initial = {"S": CITY - FIRST, "I": FIRST}
    return ep.Compartments(
        "y", initial=initial, flows=flows, seen="onset", observed=cases, **options
    )


def city_model(cases, latent, dynamics):
    values = {"R0": around("R0", 2, 0.5), "infectious": around("infectious", 3)}
    values["dispersion"] = pm.Gamma("dispersion", 2, 0.1)
    city(cases, values | ({"latent": around("latent", 2)} if latent else {}), dynamics=dynamics)


def city_cases(seed):
    with pm.Model():
        blank = ep.Events.from_counts(np.zeros(DAYS))
        variable = city(blank, CITY_VALUES, dynamics=STEP, particles=1)
    return ep.Events.from_counts(pm.draw(variable, random_seed=seed, mode="FAST_COMPILE"))


def cities(arguments):
    cases = city_cases(arguments.seed)
    print(f"{len(cases)} cases in {DAYS} days")
    for name in arguments.names or ("ode", "steps"):
        declare = partial(city_model, dynamics="ode" if name == "ode" else STEP)
        models = {"SEIR": partial(declare, latent=True), "SIR": partial(declare, latent=False)}
        report(name, models, cases, arguments.seed)


@numba.njit
def bootstrap_filter(counts, r0, infectious, latent, k, particles, rng):
    """The baseline: written for this one model, and resampling systematically every day."""
    state, weight = np.zeros((particles, 3), np.int64), np.empty(particles)
    state[:, 0], state[:, 2], total = CITY - FIRST, FIRST, 0.0
    onset, removal = -np.expm1(-STEP / latent), -np.expm1(-STEP / infectious)
    for count in counts:
        for row in range(particles):
            (s, e, i), onsets = state[row], 0
            for _ in range(round(1 / STEP)):
                infected = rng.binomial(s, -np.expm1(-STEP * r0 / infectious * i / CITY))
                ill, removed = rng.binomial(e, onset), rng.binomial(i, removal)
                s, e, i, onsets = s - infected, e + infected - ill, i + ill - removed, onsets + ill
            state[row], mean = (s, e, i), onsets + 1e-300
            weight[row] = count * np.log(mean / (mean + k)) + k * np.log(k / (mean + k))
        running = np.cumsum(np.exp(weight - weight.max()))
        total += weight.max() + np.log(running[-1] / particles)
        total += math.lgamma(count + k) - math.lgamma(k) - math.lgamma(count + 1)
        levels = (np.arange(particles) + rng.random()) / particles * running[-1]
        state = state[np.searchsorted(running, levels)]
    return total


def bootstrap(arguments, runs=100):
    """Variance times seconds, which is the time to reach a variance of 1."""
    cases, rng = city_cases(arguments.seed), np.random.default_rng(arguments.seed)
    for r0 in CITY_VALUES["R0"] * np.array([1, 1.02]):
        values = CITY_VALUES | {"R0": r0}
        with pm.Model():
            guided = city(cases, values, dynamics=STEP).owner.op.density.likelihood
        filters = {
            "guided": lambda salt, guided=guided: guided.log_likelihood(
                np.zeros(0), cases.counts, salt
            ),
            "bootstrap": lambda _, values=values: bootstrap_filter(
                cases.counts, *values.values(), 500, rng
            ),
        }
        losses = []
        for label, estimate in filters.items():
            estimate(-1)
            started = time.process_time()
            estimates = np.array([estimate(salt) for salt in range(runs)])
            seconds, variance = (time.process_time() - started) / runs, estimates.var(ddof=1)
            losses.append(seconds * variance)
            print(f"{label:10} {estimates.mean():.2f}, variance {variance:.3f}, {seconds:.3f} s")
        print(
            f"R0 = {r0:.3f}: the bootstrap filter takes {losses[1] / losses[0]:.2g} times as long"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    commands = parser.add_subparsers(required=True)
    for name, run in (("exact", exact), ("real", real), ("city", cities), ("bootstrap", bootstrap)):
        command = commands.add_parser(name)
        if run is real:
            command.add_argument("folder")
        command.add_argument("names", nargs="*")
        command.set_defaults(run=run)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mbf.ReliabilityWarning)
    warm_up()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
