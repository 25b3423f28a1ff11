"""Treat a few whole numbers with wide ranges, such as a population size, as continuous."""

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.density import Density
from pymc_mixbf._targets.target import without_nan

_MOST_COORDINATES = 6
_LEAST_RANGE = 12


class Relaxed:
    """The density of `x`, where each whole number is ``round(sinh(x))``.

    It is constant between neighbouring halves, so its integral is the sum over the whole numbers.
    The sinh puts large numbers on a log scale, where their tails are lighter.
    """

    def __init__(self, density: Density) -> None:
        self._density, self._whole = density, np.flatnonzero(density.discrete)
        self.dimension, self.variable_size = density.dimension, density.variable_size
        self.discrete = np.zeros(density.dimension, dtype=bool)
        self.constrained = density.constrained
        self.cost = density.cost
        self.gradient_cost = density.gradient_cost + 2 * len(self._whole) * density.cost

    @staticmethod
    def suits(density: Density) -> bool:
        ranges = np.ptp(np.nan_to_num(density.prior[:, density.discrete]), axis=0)
        return len(ranges) <= _MOST_COORDINATES and bool(ranges.min() >= _LEAST_RANGE)

    def relax(self, points: FloatArray) -> FloatArray:
        return np.where(self._density.discrete, np.arcsinh(points), points)

    def complete(self, x: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        points = x.copy()
        points[:, self._whole] = np.round(np.sinh(x[:, self._whole]))
        return points

    def _with_jacobian(self, logp: FloatArray, x: FloatArray) -> FloatArray:
        stretch = np.cosh(x[:, self._whole])
        exact = (stretch < 2.0**52).all(axis=1)
        return without_nan(np.where(exact, logp + np.log(stretch).sum(axis=1), -np.inf))

    def logp(self, x: FloatArray) -> FloatArray:
        return self._with_jacobian(self._density.logp(self.complete(x)), x)

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With the slope between neighbouring whole numbers, which guides chains well enough."""
        points = self.complete(x)
        logp, gradient = self._density.logp_and_gradient(points)
        for j in self._whole:
            step = np.eye(1, self.dimension, int(j))
            slope = (self._density.logp(points + step) - self._density.logp(points - step)) / 2
            gradient[:, j] = np.nan_to_num(slope, posinf=0, neginf=0) * np.cosh(x[:, j])
            gradient[:, j] += np.tanh(x[:, j])
        return self._with_jacobian(logp, x), gradient

    def logp_graph(self, x: object) -> object:
        raise NotImplementedError("a step function has no use in a sampler that needs gradients")

    def doubts(self, x: FloatArray) -> list[str]:
        return self._density.doubts(self.complete(x))
