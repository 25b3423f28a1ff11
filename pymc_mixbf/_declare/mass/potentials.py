"""Factors that reweight the joint prior of several variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import prior_draws
from pymc_mixbf._declare.graphs import conjuncts, is_discrete, op_name, random_op
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.mass import sampling
from pymc_mixbf._declare.mass.faults import Unchecked
from pymc_mixbf._declare.mass.integrand import Integrand
from pymc_mixbf._declare.probe import Probe, fixed_rng
from pymc_mixbf._records import Estimate, FloatArray


@dataclass(frozen=True)
class Group:
    """Factors, with all the variables that they depend on, directly or through priors."""

    causes: list[str]
    terms: list[Variable]
    variables: list[Variable]


def find_groups(probe: Probe) -> list[Group]:
    """Groups that have no variable in common, so that their masses multiply."""
    factors = [
        (f"the prior potential '{potential.name}'", probe.terms[potential])
        for potential in probe.model.potentials
        if role(potential) == "prior"
    ]
    groups: list[Group] = []
    for cause, term in factors + _validity_factors(probe):
        variables = set(probe.depends_on([term]))
        for rv in reversed(probe.model.free_RVs):
            variables.update(probe.parents(rv) if rv in variables else [])
        joined = [group for group in groups if variables.intersection(group.variables)]
        variables.update(rv for group in joined for rv in group.variables)
        merged = Group(
            [*(c for group in joined for c in group.causes), cause],
            [*(t for group in joined for t in group.terms), term],
            [rv for rv in probe.model.free_RVs if rv in variables],
        )
        groups = [group for group in groups if group not in joined] + [merged]
    return groups


def _validity_factors(probe: Probe) -> list[tuple[str, Variable]]:
    """A prior is zero where its parameters are invalid, which cuts the prior of its parents."""
    suspects = {}
    for rv in probe.model.free_RVs:
        if probe.parents(rv) and not is_missing_data(rv) and not random_op(rv).ndim_supp:
            tests = [t for t in _violations(probe.terms[rv]) if rv not in probe.depends_on([t])]
            if tests:
                suspects[rv] = pt.any(pt.stack(tests))
    if not suspects:
        return []
    function = probe.function(list(suspects.values()))
    farthest = 1 + max(
        np.abs(np.nan_to_num(s, posinf=0, neginf=0)).max(initial=0) for s in probe.start.values()
    )
    if not np.any(function(probe.around(np.geomspace(1, 20 * farthest, 64)))):
        return []
    return [
        (f"the limits on the parameters of '{rv.name}'", pt.switch(broken, -np.inf, np.float64(0)))
        for (rv, broken), found in zip(suspects.items(), function(probe.draws), strict=True)
        if found.any()
    ]


def _violations(term: Variable) -> list[Variable]:
    """Where the inequalities that PyMC checks fail outright, and not by underflow to equality."""
    checks = [
        v for v in ancestors([term]) if v.owner and isinstance(v.owner.op, CheckParameterValue)
    ]
    tests = []
    for test in (t for check in checks for c in check.owner.inputs[1:] for t in conjuncts(c)):
        if op_name(test) in ("GT", "GE", "LT", "LE"):
            high, low = test.owner.inputs[:: 1 if op_name(test)[0] == "G" else -1]
            tests.append(pt.any(~(high >= low)))
    return tests


def group_mass(probe: Probe, group: Group, *, drawable: bool) -> Estimate:
    """The joint mass of the variables' own densities and the factors."""
    if not group.variables:
        return Estimate(float(probe.function([_sum(group.terms)])({})[0][0]), 0.0)
    estimates, failure = [], Unchecked()
    for method in (_integrated, _averaged) if drawable else (_integrated,):
        try:
            estimates.append(method(probe, group))
        except Unchecked as error:
            failure = error
        if estimates and estimates[-1].error < 5 * sampling.GOAL:
            break
    if not estimates:
        raise failure
    return min(estimates, key=lambda estimate: estimate.error)


def _sum(terms: Sequence[Variable]) -> Variable:
    return pt.sum(pt.stack([getattr(term, "values", term).sum() for term in terms]))


def _integrated(probe: Probe, group: Group) -> Estimate:
    values = [probe.value(rv) for rv in group.variables]
    terms = [*(probe.terms[rv] for rv in group.variables), *group.terms]
    if len(values) == 1:
        (z,), (x,) = values, probe.model.replace_rvs_by_values(group.variables)
        shapes = {y.shape[1:] for y in probe.function([*terms, z, x])({})}
        integrand = Integrand(
            probe,
            z,
            probe.start[z],
            sum(terms[1:], terms[0]) if len(shapes) == 1 else _sum(terms),
            x,
        )
        if integrand.separates({}):
            return integrand.log_mass({})
    if any(map(is_discrete, values)):
        raise Unchecked("it has several discrete values")
    function = probe.function([_sum(terms)])
    ends = np.cumsum([probe.start[value].size for value in values])[:-1]

    def density(flat: FloatArray) -> FloatArray:
        parts = zip(values, np.split(flat, ends, axis=1), strict=True)
        return function({v: x.reshape(len(x), *probe.start[v].shape) for v, x in parts})[0]

    seeds = np.hstack([probe.draws[v].reshape(len(probe.draws[v]), -1) for v in values])
    with np.errstate(all="ignore"):
        return sampling.log_integral(density, seeds)


def _averaged(probe: Probe, group: Group) -> Estimate:
    """The mean of the factors over draws from the variables' own priors."""
    model, rng = probe.model, fixed_rng()
    part = SimpleNamespace(
        free_RVs=group.variables,
        rvs_to_values=model.rvs_to_values,
        rvs_to_transforms=model.rvs_to_transforms,
        rvs_to_initial_values=model.rvs_to_initial_values,
    )
    values = [probe.value(rv) for rv in group.variables]
    size = min(2**18, 2**21 // sum(probe.start[value].size for value in values))
    function, factors = probe.function([_sum(group.terms)]), []
    for _ in range(16):
        draws = prior_draws(part, size, rng)
        factors.append(function({value: draws[value.name] for value in values})[0])
    return sampling.mean_of_weights(np.reshape(factors, (-1, 16)))
