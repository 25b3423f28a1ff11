"""Compute once what depends only on the outer coordinates, such as a Gaussian process's factor."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pymc_mixbf._backend import BatchFunction
from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._backend.graphs import gradients
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.target import Derived, Target

_LEAST_GAIN = 3.0  # in the cost of a point; with less, a call for each run of points loses it again
_LEAST_SECONDS = 3e-5  # of a point; a cheaper one is less than a call's share


class Held(Derived):
    """Evaluates each run of points that share the held variables in one call."""

    def __init__(
        self, base: Target, layout: Layout, held: Sequence[int], value: BatchFunction
    ) -> None:
        super().__init__(base)
        self._layout, self._value = layout, value
        self._columns = np.isin(base.variable_of, held)
        total, free = (
            base.density.total,
            [v for i, v in enumerate(layout.variables) if i not in held],
        )
        graphs = [total, *gradients(total, free)]
        self._gradient = BatchFunction(layout.variables, graphs, layout.example, held=held)
        self.call_cost = self._gradient.held_cost + self._gradient.overhead

    @classmethod
    def if_it_pays(cls, base: Target, layout: Layout, held: Sequence[int]) -> "Held | None":
        if not held or base.cost < _LEAST_SECONDS or not base.density.is_differentiable:
            return None
        value = BatchFunction(layout.variables, [base.density.total], layout.example, held=held)
        if _LEAST_GAIN * value.cost > base.cost:
            return None
        target, x = cls(base, layout, held, value), np.tile(layout.start + 0.1, (2, 1))
        x[1, ~target._columns] -= 0.2
        logp, gradient = target.logp_and_gradient(x)
        same = np.allclose([logp, target.logp(x)], base.logp(x), rtol=1e-9)
        return target if same and np.isfinite(gradient).all() else None

    @property
    def cost(self) -> float:
        return self._value.cost

    @property
    def gradient_cost(self) -> float:
        return self._gradient.cost

    def plan(self, calls: float, points: float, gradient: bool) -> None:
        """Compiled code would compute everything at every point."""

    def _evaluate(self, function: BatchFunction, x: FloatArray) -> FloatArray:
        outer = x[:, self._columns]
        ends = [0, *(1 + np.flatnonzero((outer[1:] != outer[:-1]).any(axis=1))), len(x)]
        results = np.empty((len(x), sum(np.size(y) for y in function.example)))
        for start, end in pairwise(ends if len(x) else []):
            outputs = function(*self._layout.split(x[start:end]), size=end - start)
            results[start:end] = np.hstack([y.reshape(end - start, -1) for y in outputs])
        return results

    def logp(self, x: FloatArray) -> FloatArray:
        return finite_or_impossible(self._evaluate(self._value, x)[:, 0])

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        results, gradient = self._evaluate(self._gradient, x), np.zeros(x.shape)
        gradient[:, ~self._columns] = results[:, 1:]
        return finite_or_impossible(results[:, 0]), gradient

    def terms(self, x: FloatArray) -> FloatArray:
        return self.base.terms(x)

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.base.complete(x, rng)
