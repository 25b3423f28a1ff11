"""Evaluate parts of a model's density at chosen points."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from pymc_mixbf._backend import BatchFunction, initial_point, prior_draws
from pymc_mixbf._compat import cached_property
from pymc_mixbf._declare.graphs import is_discrete, value_ancestors
from pymc_mixbf._declare.private import PrivateModel

Points = dict[Variable, Any]  # by value variable; the first axis runs over the points
_SEED = 1411_7888


def fixed_rng() -> np.random.Generator:
    """The checks give one answer, whatever the seed of the comparison."""
    return np.random.default_rng(_SEED)


def rows(points: Points, index: Any) -> Points:
    return {value: array[index] for value, array in points.items()}


class Probe:
    """A model, with its initial point and the term of the density for each of its variables."""

    def __init__(self, name: str, model: PrivateModel) -> None:
        self.name, self.model = name, model
        self._find_start()
        for rv in model.free_RVs:
            if not np.isfinite(self.start[self.value(rv)]).all():
                self._move_start(rv)

    def _find_start(self) -> None:
        point = initial_point(self.model)
        self.start = {value: np.asarray(point[value.name]) for value in self.model.value_vars}

    def _move_start(self, rv: Variable) -> None:
        """PyMC's initial value may be outside a transform's range: a tie, say, for an order."""
        value = self.value(rv)
        self.start_at({value: np.nan_to_num(self.start[value], posinf=0, neginf=0)})

    def start_at(self, point: Mapping[Variable, Any]) -> None:
        """Make some values, in free coordinates, those at which the model starts."""
        self.start |= point
        rvs = [self.model.values_to_rvs[value] for value in point]
        own_scale = [x[0] for x in self.function(self.model.replace_rvs_by_values(rvs))({})]
        if all(np.isfinite(x).all() for x in own_scale):
            self.model.rvs_to_initial_values.update(zip(rvs, own_scale, strict=True))
            self._find_start()

    @cached_property
    def terms(self) -> dict[Variable, Variable]:
        model = self.model
        owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        return dict(zip(owners, model.logp(sum=False), strict=True))

    def add_potential(self, name: str, term: Variable) -> Variable:
        """Add a graph of value variables to the model's density."""
        model, rvs = self.model, {}
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms[rv]
            free = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            rvs[self.value(rv)] = self.value(rv).type.filter_variable(free)
        while name in model.named_vars:
            name += "_"
        potential = pm.Potential(name, graph_replace(term, rvs, strict=False), model=model)
        self.terms[potential] = term
        return potential

    def label(self, *variables: Variable) -> str:
        return ", ".join(f"'{v.name}'" for v in variables) + f" in model '{self.name}'"

    def value(self, rv: Variable) -> Variable:
        return self.model.rvs_to_values[rv]

    def depends_on(self, graphs: Iterable[Variable]) -> list[Variable]:
        """The free variables whose values enter graphs of value variables."""
        found = set(value_ancestors(graphs))
        return [rv for rv in self.model.free_RVs if self.value(rv) in found]

    def parents(self, rv: Variable) -> list[Variable]:
        found = set(value_ancestors(rv.owner.inputs, self.model.basic_RVs))
        return [parent for parent in self.model.free_RVs if parent in found]

    def conditional(self, rv: Variable) -> Variable:
        """The distribution of `rv`, unnamed, with its parameters in terms of value variables."""
        inputs = self.model.replace_rvs_by_values(rv.owner.inputs)
        return rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]

    def function(
        self, outputs: Sequence[Variable], extra: Mapping[Variable, Any] | None = None
    ) -> Callable[..., list[Any]]:
        """The outputs at `Points`. An input that is left out stays at its start.

        `extra` has the starts of inputs that are not the model's.
        """
        starts = self.start | dict(extra or {})
        inputs = [x for x in graph_inputs(outputs) if x in starts]
        function = BatchFunction(inputs, outputs, [starts[x] for x in inputs])

        def call(points: Points, size: int | None = None) -> list[Any]:
            size = size or max(map(len, points.values()), default=1)
            arrays = [points.get(x, starts[x][None]) for x in inputs]
            return function(*arrays, rng=fixed_rng(), size=size)

        return call

    def around(self, scales: Any) -> Points:
        """One point near the start for each scale. Discrete variables do not move."""
        rng, points = fixed_rng(), {}
        for value, start in self.start.items():
            steps = rng.uniform(-1, 1, (*start.shape, len(scales))) * scales
            steps = np.moveaxis(steps, -1, 0) * (not is_discrete(value))
            points[value] = (start + steps).astype(start.dtype)
        return points

    @cached_property
    def draws(self) -> Points:
        """Points spread over the prior, short of where floating-point numbers give out."""
        size = int(np.clip(2**21 // (1 + sum(s.size for s in self.start.values())), 64, 2048))
        points = self.around(np.full(size, 3.0))
        try:
            drawn = prior_draws(self.model, size, fixed_rng(), hurried=True)
        except Exception:  # a user's own sampler need not work on batches
            return points
        for value, start in self.start.items():
            draws = drawn[value.name]
            if self.model.rvs_to_transforms[self.model.values_to_rvs[value]] is not None:
                draws = np.clip(draws, start - 20, start + 20)
            if (draws != draws[0]).any():
                points[value] = np.where(np.isfinite(draws), draws, points[value])
        return points

    def contrasts(self, parents: Sequence[Variable], limit: int = 8) -> list[Points]:
        """A few single points, far apart in the prior of the parents."""
        if not parents:
            return [{}]
        draws = {self.value(rv): self.draws[self.value(rv)] for rv in parents}
        chosen = [0, 1]
        for array in draws.values():
            order = np.argsort(array.reshape(len(array), -1).mean(axis=1))
            chosen += [order[len(order) // 200], order[-1 - len(order) // 200]]
        return [rows(draws, [i]) for i in list(dict.fromkeys(chosen))[:limit]]
