"""The models of `compartment_truth.json`, as a user would declare them."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

from pymc_mixbf import epidemics as ep

CASES = json.loads(Path(__file__).with_name("compartment_truth.json").read_text())["cases"]


def data(name):
    seen = CASES[name]["observed"]
    if seen["kind"] == "counts":
        return ep.Events.from_counts(seen["counts"], edges=seen["edges"])
    if seen["kind"] == "times":
        return ep.Events(seen["times"], seen["end"])
    if seen["kind"] == "prevalence":
        return ep.Prevalence(seen["times"], seen["values"])
    return {int(size): row for size, row in seen["households"].items()}


def _prior(name, law):
    if law["family"] == "gamma":
        return pm.Gamma(name, law["shape"], law["rate"])
    return pm.Beta(name, law["a"], law["b"])


def _households(case, p, observed):
    spread = {}
    if case["spread"] == "markov":
        spread = {"within": p["beta"]}
    elif case["spread"] == "reed_frost":
        spread = {"within": -pm.math.log(p["q_h"]), "shape": np.inf}
    ep.FinalSizes("cases", community=1 - p["q_c"], **spread, observed=observed)


def _declare(name, observed, **options):
    case = CASES[name]
    p = {key: _prior(key, law) for key, law in case["priors"].items()} | case.get("fixed", {})
    if "spread" in case:
        return _households(case, p, observed)
    initial = {key[0]: people for key, people in case["initial"].items() if people}
    rate = p["beta"] / sum(initial.values())
    if "kappa" in p:
        rate = ep.piecewise(rate, {case["rate_changes_at"][0]: rate * p["kappa"]})
    flows = {"infection": ep.contact("S", "E" if "sigma" in p else "I", by="I", rate=rate)}
    if "sigma" in p:
        flows["onset"] = ep.period("E", "I", mean=1 / p["sigma"])
    stages = 2 if "nu" in p else 1
    flows["removal"] = ep.period("I", "R", mean=stages / p.get("nu", p.get("gamma")), stages=stages)
    ep.Compartments(
        "cases",
        initial=initial,
        flows=flows,
        seen=case["observed"].get("transition", "I"),
        observed=observed,
        reporting=p.get("rho", 1),
        noise=case["observed"].get("noise", {"family": "binomial"})["family"],
        **options,
    )


def model(name, **options):
    """A function of the data. The options go to `Compartments`."""
    return partial(_declare, name, **options)
