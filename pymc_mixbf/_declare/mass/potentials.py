"""Factors that reweight the joint prior of several variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import prior_draws
from pymc_mixbf._declare.graphs import fixed_arrays, is_discrete
from pymc_mixbf._declare.mass import sampling
from pymc_mixbf._declare.mass.faults import Unchecked
from pymc_mixbf._declare.mass.integrand import Integrand
from pymc_mixbf._declare.probe import Probe, fixed_rng
from pymc_mixbf._records import Estimate, FloatArray

_MOST_WORK = 2**28  # points times the data that each passes through: a second or two
_FEWEST_POINTS, _MOST_POINTS = 2**16, 2**22  # which find a mass of 1/2 to 0.4% and 0.05%


@dataclass(frozen=True)
class Factor:
    """A term by whose exponential the prior is multiplied."""

    cause: str
    term: Variable
    owner: Variable
    of_likelihood: bool = False  # whether it only keeps the likelihood's parameters valid

    @classmethod
    def of(cls, probe: Probe, potential: Variable) -> "Factor":
        return cls(f"the prior potential '{potential.name}'", probe.terms[potential], potential)


@dataclass(frozen=True)
class Group:
    """Factors, with all the variables that they depend on, directly or through priors."""

    factors: list[Factor]
    variables: list[Variable]

    @property
    def causes(self) -> str:
        return " and ".join(factor.cause for factor in self.factors)

    @property
    def terms(self) -> list[Variable]:
        return [factor.term for factor in self.factors]

    @property
    def affordable_points(self) -> int:
        """A power of two. Draws with invalid parameters are made one by one, and so are few."""
        if any(factor.owner in self.variables for factor in self.factors):
            return _FEWEST_POINTS
        data = max((np.size(a) for term in self.terms for a in fixed_arrays(term)), default=1)
        points = 2 ** int(np.log2(_MOST_WORK / max(data, 1)))
        return min(max(points, _FEWEST_POINTS), _MOST_POINTS)


def find_groups(probe: Probe, factors: Sequence[Factor]) -> list[Group]:
    """Groups that have no variable in common, so that their masses multiply."""
    groups: list[Group] = []
    for factor in factors:
        variables = set(probe.depends_on([factor.term]))
        for rv in reversed(probe.model.free_RVs):
            variables.update(probe.parents(rv) if rv in variables else [])
        joined = [group for group in groups if variables.intersection(group.variables)]
        variables.update(rv for group in joined for rv in group.variables)
        merged = Group(
            [*(f for group in joined for f in group.factors), factor],
            [rv for rv in probe.model.free_RVs if rv in variables],
        )
        groups = [group for group in groups if group not in joined] + [merged]
    return groups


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
        return sampling.log_integral(density, seeds, group.affordable_points)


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
    size = min(group.affordable_points // 16, 2**21 // sum(probe.start[v].size for v in values))
    function, factors = probe.function([_sum(group.terms)]), []
    for _ in range(16):
        draws = prior_draws(part, size, rng)
        factors.append(function({value: draws[value.name] for value in values})[0])
    return sampling.mean_of_weights(np.reshape(factors, (-1, 16)))
