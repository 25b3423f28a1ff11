"""Choose the category of a simplex that has no coordinate of its own.

PyMC's coordinates are the centred logs of all the categories but the last. The log of a rare
category has a long tail. A mixture component can follow that along a coordinate, but not along the
diagonal on which the last category lies, so the best determined category takes its place.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.target import Derived, Target

_FEWEST_COORDINATES = 6  # with fewer, more components follow the diagonal for less than a new start
_NARROWER = 0.7  # of the last category's spread; a smaller gain is within the noise of the draws


class Pivoted(Derived):
    """Each of `swaps` is a pivot, and the coordinates of its simplex, which include it."""

    def __init__(self, target: Target, swaps: list[tuple[int, IntArray]]) -> None:
        super().__init__(target)
        self._swaps = swaps

    @classmethod
    def if_needed(cls, target: Target, draws: FloatArray) -> "Pivoted | None":
        swaps = []
        for i, variable in enumerate(target.variables):
            if variable.transform != "simplex" or variable.shape[-1] < _FEWEST_COORDINATES:
                continue
            for simplex in np.flatnonzero(target.variable_of == i).reshape(-1, variable.shape[-1]):
                spread = draws[:, simplex].std(axis=0)
                if spread.min() < _NARROWER * draws[:, simplex].sum(axis=1).std():
                    swaps.append((int(simplex[spread.argmin()]), simplex))
        return cls(target, swaps) if swaps else None

    def swapped(self, x: FloatArray) -> FloatArray:
        """Exchange each pivot with its last category. That keeps volumes, and undoes itself."""
        y = x.copy()
        for pivot, simplex in self._swaps:
            y[..., pivot] = -x[..., simplex].sum(axis=-1)
        return y

    def logp(self, x: FloatArray) -> FloatArray:
        return self.base.logp(self.swapped(x))

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        logp, gradient = self.base.logp_and_gradient(self.swapped(x))
        for pivot, simplex in self._swaps:
            slope = gradient[:, pivot].copy()
            gradient[:, pivot] = 0
            gradient[:, simplex] -= slope[:, None]
        return logp, gradient

    def terms(self, x: FloatArray) -> FloatArray:
        return self.base.terms(self.swapped(x))

    def logp_graph(self, x: Any) -> Any:
        for pivot, simplex in self._swaps:
            x = pt.set_subtensor(x[pivot], -x[simplex].sum())
        return self.base.logp_graph(x)

    def locate(self, points: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.swapped(self.base.locate(points, rng))

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.base.complete(self.swapped(x), rng)
