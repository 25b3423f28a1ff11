"""Priors that put probability on single values in ways that their composition does not show."""

from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.graphs import distribution_name, is_discrete, op_name, value_ancestors
from pymc_mixbf._declare.mass.faults import Fault, Unchecked
from pymc_mixbf._declare.mass.integrand import Integrand
from pymc_mixbf._declare.mass.limits import vanishes
from pymc_mixbf._declare.probe import Points, Probe

# They can give one value, such as 0, over a whole range of their inputs.
_STEPS = {"Ceil", "Clip", "Floor", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Switch"}


def on_single_values(form: str) -> Fault:
    return Fault(
        f"has a prior ({form}) that puts probability on single values, which an integral over a "
        "continuous variable misses. Compute it from a latent variable instead: clip or round a "
        "continuous one, or multiply it by a Bernoulli"
    )


def refuse_collapse(probe: Probe, rv: Variable) -> None:
    """A scale of exactly 0 is a spike, but PyMC gives it no density anywhere."""
    if is_discrete(rv) or not (parents := probe.parents(rv)):
        return
    path = set(value_ancestors(rv.owner.inputs, probe.model.basic_RVs))
    steps = [v for v in path if op_name(v) in _STEPS or (hasattr(v, "dtype") and v.dtype == "bool")]
    if not any(map(is_discrete, parents)) and set(parents).isdisjoint(value_ancestors(steps)):
        return
    lost = ~(probe.terms[rv].sum() > -np.inf) & vanishes(probe, rv)
    if probe.function([lost])(probe.draws)[0].any():
        raise on_single_values(f"{distribution_name(rv.owner.op)} with a scale that can be 0")


def refuse_hidden_atoms(probe: Probe, dist: Variable, start: Any, given: Points) -> None:
    """For the user's own density of floats, whose mass is not 1: is the rest on single values?"""
    if is_discrete(dist):
        return
    integrand = Integrand.of(probe, dist, [], start)
    with suppress(Unchecked), np.errstate(all="ignore"):
        if integrand.separates(given) and abs(integrand.summed(given).value) < 1e-6:
            raise Fault(
                "is continuous, but its density adds up to 1 over the whole numbers. Pass "
                'dtype="int64"'
            )
    value = dist.type()
    for test in value_ancestors([pm.logp(dist, value)]):
        if op_name(test) in ("EQ", "NEQ") and value in test.owner.inputs:
            raise on_single_values("its density asks if the value equals another")
