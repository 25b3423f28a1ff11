"""Treat a few whole numbers with wide ranges, such as a population size, as continuous."""

from dataclasses import replace

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.target import Derived

_MOST_COORDINATES = 6  # the density is a staircase in each, which no mixture follows in many
_LEAST_RANGE = 12  # with fewer values, the steps are too coarse for a gradient to guide


class Relaxed(Derived):
    """The density of `x`, where each whole number is ``round(sinh(x))``.

    It is constant between neighbouring halves, so its integral is the sum over the whole numbers.
    The sinh puts large numbers on a log scale, where their tails are lighter.
    """

    def __init__(self, target: ModelTarget) -> None:
        super().__init__(target)
        self._whole, self.smooth = np.flatnonzero(target.discrete), False
        self.variables = tuple(replace(variable, discrete=False) for variable in target.variables)

    @property
    def gradient_cost(self) -> float:
        return self.base.gradient_cost + 2 * len(self._whole) * self.base.cost

    @staticmethod
    def suits(target: ModelTarget) -> bool:
        ranges = np.ptp(np.nan_to_num(target.prior[:, target.discrete]), axis=0)
        return len(ranges) <= _MOST_COORDINATES and bool(ranges.min() >= _LEAST_RANGE)

    def relax(self, points: FloatArray) -> FloatArray:
        return np.where(self.base.discrete, np.arcsinh(points), points)

    def locate(self, points: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.relax(points + self.base.discrete * rng.uniform(-0.5, 0.5, points.shape))

    def complete(self, x: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        points = x.copy()
        points[:, self._whole] = np.round(np.sinh(x[:, self._whole]))
        return points

    def _with_jacobian(self, logp: FloatArray, x: FloatArray) -> FloatArray:
        stretch = np.cosh(x[:, self._whole])
        exact = (stretch < 2.0**52).all(axis=1)
        return finite_or_impossible(np.where(exact, logp + np.log(stretch).sum(axis=1), -np.inf))

    def logp(self, x: FloatArray) -> FloatArray:
        return self._with_jacobian(self.base.logp(self.complete(x)), x)

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With the slope between neighbouring whole numbers, which guides chains well enough."""
        points = self.complete(x)
        logp, gradient = self.base.logp_and_gradient(points)
        for j in self._whole:
            step = np.eye(1, self.dimension, int(j))
            slope = (self.base.logp(points + step) - self.base.logp(points - step)) / 2
            gradient[:, j] = np.nan_to_num(slope, posinf=0, neginf=0) * np.cosh(x[:, j])
            gradient[:, j] += np.tanh(x[:, j])
        return self._with_jacobian(logp, x), gradient
