"""Weighted points from several rounds, each weighed against the mixture of all the rounds.

This is the balance heuristic of Veach and Guibas (1995). A point that one round found far out stays
in view, so later mixtures must cover it.
"""

from typing import Protocol

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.points import normal_points
from pymc_mixbf._stats.ratios import efficiency, log_mean, log_sum, normalised

# The log of posterior over proposal density from which a point is hardly ever proposed: once in 150
# times as often as it should be.
UNCOVERED = 5.0
POINTS_PER_DIMENSION = 10  # effective ones, that the moments of a component need


class Marginal(Protocol):
    """The density that a mixture is fitted to: a whole target, or that of its outer coordinates."""

    @property
    def dimension(self) -> int: ...

    @property
    def cost(self) -> float:
        """Nominal seconds for one point of a round."""

    @property
    def noise(self) -> float:
        """The variance of `logp`, if that is the log of an estimate."""

    @property
    def has_scores(self) -> bool:
        """Whether `scores` may be called."""

    def logp(self, x: FloatArray, rng: np.random.Generator) -> FloatArray: ...

    def scores(self, x: FloatArray) -> FloatArray:
        """The gradient of `logp`."""


class Pool:
    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        self.x, self.logp = np.empty((0, marginal.dimension)), np.empty(0)
        self.has_wide_round = False  # one that looked for tails and arms
        self._scores = self.x  # NaN until they are asked for
        self._rounds: list[tuple[Mixture, float]] = []  # each with the log of its size
        self._log_sum = np.empty(0)  # of the rounds' densities, each times its size
        # At the first so many points, by a mixture's id. Keeping it stops that id being reused.
        self._densities: dict[int, tuple[Mixture, FloatArray]] = {}

    @property
    def rounds(self) -> int:
        return len(self._rounds)

    @property
    def latest(self) -> int:
        """The size of the last round."""
        return round(np.exp(self._rounds[-1][1]))

    def add(self, mixture: Mixture, size: int, rng: np.random.Generator) -> FloatArray:
        """A round of points from `mixture`. Returns their log ratios against it alone."""
        x, log_own = mixture.at(normal_points(size, mixture.inputs, [rng]))
        logp, level = self.marginal.logp(x, rng), np.log(size)
        parts = [log_own + level, *(m.log_density(x) + count for m, count in self._rounds)]
        earlier = np.logaddexp(self._log_sum, mixture.log_density(self.x) + level)
        self._log_sum = np.append(earlier, log_sum(np.array(parts), axis=0))
        self.x, self.logp = np.concatenate([self.x, x]), np.append(self.logp, logp)
        self._scores = np.concatenate([self._scores, np.full(x.shape, np.nan)])
        self._rounds.append((mixture, level))
        return finite_or_impossible(logp - log_own)

    def scores(self, rows: BoolArray) -> FloatArray:
        if (new := rows & np.isnan(self._scores[:, 0])).any():
            self._scores[new] = np.nan_to_num(self.marginal.scores(self.x[new]), posinf=0, neginf=0)
        return self._scores[rows]

    @property
    def log_ratio(self) -> FloatArray:
        return finite_or_impossible(self.logp - self._log_sum + np.log(len(self.x)))

    @property
    def weight(self) -> FloatArray:
        return normalised(self.log_ratio)

    @property
    def effective_size(self) -> float:
        return efficiency(self.log_ratio) * len(self.x)

    @property
    def is_informative(self) -> bool:
        """Whether enough points have weight for their moments to mean anything."""
        return self.effective_size > 10 + 3 * self.marginal.dimension

    @property
    def room(self) -> float:
        """How many components its points can determine."""
        return self.effective_size / (POINTS_PER_DIMENSION * (self.marginal.dimension + 1))

    @property
    def log_mass(self) -> float:
        return float(log_mean(self.log_ratio))

    def distinct_draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Points drawn by their weights, without replacement."""
        return self.x[np.argsort(-self.log_ratio - rng.gumbel(size=len(self.x)))[:count]]

    def log_weight(self, mixture: Mixture) -> FloatArray:
        """The log of the normalised density over that of `mixture`, at each point."""
        known = self._densities.get(id(mixture), (mixture, np.empty(0)))[1]
        if len(known) < len(self.x):
            known = np.append(known, mixture.log_density(self.x[len(known) :]))
            self._densities[id(mixture)] = mixture, known
        return finite_or_impossible(self.logp - known - self.log_mass)

    def misfit(self, mixture: Mixture) -> float:
        """The relative variance of the ratios that `mixture` would give, were there no noise."""
        square = self.weight @ np.exp(np.minimum(self.log_weight(mixture), 50))
        return max(float(square * np.exp(-self.marginal.noise)) - 1, 0.0)

    def uncovered_mass(self, mixture: Mixture) -> float:
        return float(self.weight[self.log_weight(mixture) > UNCOVERED].sum())
