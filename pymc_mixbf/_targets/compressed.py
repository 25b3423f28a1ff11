"""Shorten the tails of coordinates that fall as slowly as a Cauchy or a t distribution does."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.target import Derived, Target

_FAR = 1000.0  # in units of the coordinate's spread
_MOST_SECONDS = 0.3  # nominal; a model so large has data enough to give it short tails
_STEEPEST_POWER = 5.5  # a t with over 4.5 degrees of freedom is within a mixture's reach


class Compressed(Derived):
    """The density of `y`, where ``x = centre + spread * sinh(y)`` in the `heavy` coordinates."""

    def __init__(
        self, target: Target, heavy: IntArray, centre: FloatArray, spread: FloatArray
    ) -> None:
        super().__init__(target)
        self._heavy = heavy
        self._centre, self._spread = centre[heavy], spread[heavy]

    @classmethod
    def if_needed(cls, target: Target, draws: FloatArray) -> "Compressed | None":
        """Look far along each axis from some of the posterior `draws`."""
        low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        spread, d = (high - low) / 2, target.dimension
        free = np.flatnonzero(~target.constrained & (spread > 0))
        if not len(free) or target.discrete.any() or 2 * len(free) * target.cost > _MOST_SECONDS:
            return None
        drops = []
        for axes in np.array_split(free, 1 + len(free) * d // 500_000):
            points = np.tile(draws[0], (2, len(axes), 1))
            points[:, np.arange(len(axes)), axes] += np.outer([-_FAR, _FAR], spread[axes])
            drops.append(-target.logp(points.reshape(-1, d)).reshape(2, -1).max(axis=0))
        power = (np.concatenate(drops) + target.logp(draws[:1])) / np.log(_FAR)
        heavy = free[power < _STEEPEST_POWER]
        return cls(target, heavy, centre, spread) if len(heavy) else None

    def compress(self, x: FloatArray) -> FloatArray:
        y = x.copy()
        y[..., self._heavy] = np.arcsinh((x[..., self._heavy] - self._centre) / self._spread)
        return y

    def _expand(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        x = y.copy()
        x[:, self._heavy] = self._centre + self._spread * np.sinh(y[:, self._heavy])
        return x, self._spread * np.cosh(y[:, self._heavy])

    def logp(self, x: FloatArray) -> FloatArray:
        expanded, slope = self._expand(x)
        return finite_or_impossible(self.base.logp(expanded) + np.log(slope).sum(axis=1))

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        expanded, slope = self._expand(x)
        logp, gradient = self.base.logp_and_gradient(expanded)
        gradient[:, self._heavy] = gradient[:, self._heavy] * slope + np.tanh(x[:, self._heavy])
        return finite_or_impossible(logp + np.log(slope).sum(axis=1)), gradient

    def terms(self, x: FloatArray) -> FloatArray:
        expanded, slope = self._expand(x)
        return np.hstack([self.base.terms(expanded), np.log(slope)])

    def logp_graph(self, x: Any) -> Any:
        y = x[self._heavy]
        expanded = pt.set_subtensor(y, self._centre + self._spread * pt.sinh(y))
        return self.base.logp_graph(expanded) + pt.log(self._spread * pt.cosh(y)).sum()

    def locate(self, points: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.compress(self.base.locate(points, rng))

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.base.complete(self._expand(x)[0], rng)
