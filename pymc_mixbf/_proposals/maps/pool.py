"""The points of several rounds of proposals, each weighed against the mixture of all the rounds.

A point that one round found far out stays in view, so later maps must cover it.
"""

from collections.abc import Callable

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import normal_points
from pymc_mixbf._stats.ratios import efficiency, log_mean, log_sum, normalised


class Pool:
    def __init__(
        self, log_density: Callable[[FloatArray], FloatArray], dimension: int, size: int
    ) -> None:
        self._log_density, self.size = log_density, size
        self._rounds: list[tuple[MapMixture, float]] = []  # each with the log of its size
        # At the first so many points, by a mixture's id. Keeping it stops that id being reused.
        self._densities: dict[int, tuple[MapMixture, FloatArray]] = {}
        self.x, self.logp, self._log_sum = np.empty((0, dimension)), np.empty(0), np.empty(0)

    def add(self, mixture: MapMixture, rng: np.random.Generator, share: float = 1.0) -> float:
        """A round from `mixture`, of this share of the usual size. Returns its own efficiency."""
        x, log_own = mixture.at(normal_points(int(share * self.size), mixture.inputs, [rng]))
        logp, level = self._log_density(x), np.log(len(x))
        parts = [log_own + level, *(m.log_density(x) + size for m, size in self._rounds)]
        earlier = np.logaddexp(self._log_sum, mixture.log_density(self.x) + level)
        self._log_sum = np.append(earlier, log_sum(np.array(parts), axis=0))
        self.x, self.logp = np.concatenate([self.x, x]), np.append(self.logp, logp)
        self._rounds.append((mixture, level))
        return efficiency(finite_or_impossible(logp - log_own))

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
    def log_mass(self) -> float:
        return float(log_mean(self.log_ratio))

    def distinct_draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Points drawn by their weights, without replacement."""
        return self.x[np.argsort(-self.log_ratio - rng.gumbel(size=len(self.x)))[:count]]

    def excess(self, mixture: MapMixture) -> FloatArray:
        """The log of the normalised density over that of `mixture`, at each point."""
        known = self._densities.get(id(mixture), (mixture, np.empty(0)))[1]
        if len(known) < len(self.x):
            known = np.append(known, mixture.log_density(self.x[len(known) :]))
            self._densities[id(mixture)] = mixture, known
        return finite_or_impossible(self.logp - known - self.log_mass)

    def variance(self, mixture: MapMixture) -> float:
        """That of the ratios that `mixture` would give, relative to their mean."""
        return float(self.weight @ np.exp(np.minimum(self.excess(mixture), 50))) - 1

    def grown(self, mixture: MapMixture) -> MapMixture:
        return mixture.grown(self.x, self.excess(mixture), self.weight)
