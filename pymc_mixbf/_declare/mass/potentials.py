"""Factors that reweight the joint prior of several variables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import prior_draws
from pymc_mixbf._declare.constraints import FORBIDDEN
from pymc_mixbf._declare.graphs import fixed_arrays, is_discrete
from pymc_mixbf._declare.mass import sampling, walls
from pymc_mixbf._declare.mass.faults import Unchecked
from pymc_mixbf._declare.mass.integrand import Integrand
from pymc_mixbf._declare.mass.margins import margins
from pymc_mixbf._declare.mass.sorting import Sorter, find_sorter
from pymc_mixbf._declare.probe import Points, Probe, fixed_rng
from pymc_mixbf._records import Estimate, FloatArray

_MOST_WORK = 2**28  # points times the data that each passes through: a second or two
_FEWEST_POINTS, _MOST_POINTS = 2**16, 2**22  # which find a mass of 1/2 to 0.4% and 0.05%
_SEVERAL_WALLS = 3  # with fewer, a fair share of any proposal falls on the right side


@dataclass(frozen=True)
class Factor:
    """A term by whose exponential the prior is multiplied."""

    cause: str
    term: Variable
    owner: Variable
    of_limits: bool = False  # whether it only keeps some distribution's parameters valid
    of_likelihood: bool = False  # and whether that is the likelihood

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
    def margins(self) -> list[Variable]:
        """Of the inequalities that the user has asked for."""
        asked = [factor for factor in self.factors if not factor.of_limits]
        return [margin for factor in asked for margin in margins(factor.term)]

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
    methods: list[Callable[[Probe, Group], Estimate]] = [_integrated]
    if drawable:
        sorter = find_sorter(probe, group.variables, group.margins)
        methods.insert(0 if sorter else 1, partial(_averaged, sorter=sorter))
    for method in methods:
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
    return pt.sum(pt.stack([term.sum() for term in terms]))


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
    joint = _Joint(probe, group)
    with np.errstate(all="ignore"):
        return sampling.log_integral(joint.density, joint.seeds, group.affordable_points)


def start_within(probe: Probe, group: Group) -> None:
    """If the factors forbid the initial point, as an order does a tie, move it inside."""
    if not group.margins:
        return
    factors = probe.function([_sum(group.terms)])
    if factors({})[0][0] > FORBIDDEN:
        return
    values = [probe.value(rv) for rv in group.variables]
    with np.errstate(all="ignore"):
        if sorter := find_sorter(probe, group.variables, group.margins):
            points = sorter(probe.draws)[0]
        elif any(map(is_discrete, values)):
            points = probe.draws
        else:
            joint = _Joint(probe, group)
            points = joint.points(joint.seeds)[0]
        heights = probe.function([_sum([probe.terms[rv] for rv in group.variables])])(points)[0]
    allowed = np.flatnonzero((factors(points)[0] > FORBIDDEN) & np.isfinite(heights))
    if allowed.size:  # a point of middling density, since the highest may be in a funnel
        usual = allowed[np.argsort(heights[allowed])[allowed.size // 2]]
        probe.start_at({value: points[value][usual] for value in values})


def interiors(probe: Probe, group: Group) -> dict[str, walls.Interior]:
    """By the names of the variables that the factors keep in a narrow wedge."""
    if not group.margins or any(map(is_discrete, group.variables)):
        return {}
    return {probe.model.values_to_rvs[v].name: x for v, x in _Joint(probe, group).own_interiors()}


class _Joint:
    """The density of a group of continuous variables, in coordinates that keep to its walls."""

    def __init__(self, probe: Probe, group: Group) -> None:
        self._starts = {value: probe.start[value] for value in map(probe.value, group.variables)}
        own = [probe.terms[rv] for rv in group.variables]
        self._function = probe.function([_sum([*own, *group.terms])])
        draws = [probe.draws[value] for value in self._starts]
        self.seeds = np.hstack([x.reshape(len(x), -1) for x in draws])
        self._draws, self._walls = self.seeds, np.empty((0, self.seeds.shape[1] + 1))
        if group.margins and self.seeds.shape[1] <= sampling.MAX_DIMENSIONS:
            margin = probe.function([pt.concatenate([x.ravel() for x in group.margins])])
            with np.errstate(all="ignore"):
                self._walls = walls.find_walls(lambda z: margin(self._split(z))[0], self._draws)
        self._interior = walls.interior(self._walls, self._draws) if len(self._walls) else None
        if self._interior:
            self.seeds = self._interior.seeds(self._draws)

    def own_interiors(self) -> Iterator[tuple[Variable, walls.Interior]]:
        """For each value variable that has several walls of its own."""
        for value, index in self._split(np.arange(self._draws.shape[1])[None]).items():
            own = walls.confined_to(self._walls, index.ravel())
            if len(own) >= _SEVERAL_WALLS:
                yield value, walls.interior(own, self._draws[:, index.ravel()])

    def _split(self, flat: np.ndarray) -> Points:
        ends = np.cumsum([start.size for start in self._starts.values()])[:-1]
        parts = zip(self._starts.items(), np.split(flat, ends, axis=1), strict=True)
        return {value: x.reshape(len(x), *start.shape) for (value, start), x in parts}

    def points(self, free: FloatArray) -> tuple[Points, FloatArray | float]:
        flat, log_jacobian = self._interior.points(free) if self._interior else (free, 0.0)
        return self._split(flat), log_jacobian

    def density(self, free: FloatArray) -> FloatArray:
        points, log_jacobian = self.points(free)
        return self._function(points)[0] + log_jacobian


def _averaged(probe: Probe, group: Group, sorter: Sorter | None) -> Estimate:
    """The mean of the factors over draws from the variables' own priors."""
    model, rng = probe.model, fixed_rng()
    part = SimpleNamespace(
        free_RVs=group.variables,
        rvs_to_values=model.rvs_to_values,
        rvs_to_transforms=model.rvs_to_transforms,
        rvs_to_initial_values=model.rvs_to_initial_values,
    )
    values = [probe.value(rv) for rv in group.variables]
    most = min(group.affordable_points, 2**25 // sum(probe.start[v].size for v in values))
    function = probe.function([_sum(group.terms)])

    def log_weights(size: int) -> FloatArray:
        drawn = prior_draws(part, size, rng)
        draws = {value: drawn[value.name] for value in values}
        draws, log_weight = sorter(draws) if sorter else (draws, 0.0)
        return function(draws)[0] + log_weight

    if sorter:  # with no other factor than the order, the weights are all the same
        first = sampling.mean_of_weights(log_weights(_FEWEST_POINTS).reshape(-1, 16))
        if first.error < sampling.GOAL:
            return first
    weights = [log_weights(most // 16) for _ in range(16)]
    return sampling.mean_of_weights(np.reshape(weights, (-1, 16)))
