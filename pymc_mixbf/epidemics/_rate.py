"""A model whose only unknown is one rate, as a component of the hypermodel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._records import Estimate, FloatArray, Groups
from pymc_mixbf._stats.ratios import log_sum, normalised
from pymc_mixbf.epidemics._draws import posterior_groups

_NODES = 2001  # the density changes by a few percent at most across a cell; odd, so that it halves
_DEPTH = 40.0  # in logs: the grid reaches this far below the peak


@dataclass(frozen=True)
class Conjugate:
    """A likelihood ``exp(log_factor) * rate ** events * exp(-rate * exposure)``."""

    prior: tuple[float, float]
    events: int
    exposure: float
    log_factor: float

    cost = 1e-8
    description = "rate integrated out"
    warnings = ()
    group = 1

    @property
    def _log_marginal(self) -> float:
        (a, b), n = self.prior, self.events
        log_gamma = gammaln(a + n) - gammaln(a) + a * np.log(b)
        return float(self.log_factor + log_gamma - (a + n) * np.log(b + self.exposure))

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        return np.full((len(rngs), size), self._log_marginal)

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        return Estimate(self._log_marginal, 0.0)

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        a, b = self.prior
        rate = rng.gamma(a + self.events, 1 / (b + self.exposure), chains * draws)
        return posterior_groups({"rate": rate}, chains)


@dataclass(frozen=True)
class LogConcave:
    """A density of the log rate that is log-concave, proposed from a histogram of itself."""

    log_density: Callable[[FloatArray], FloatArray]
    nodes: FloatArray
    chances: FloatArray  # of the cells between the nodes

    cost = 1e-6
    description = "histogram of the log rate"
    warnings = ()
    group = 1

    @classmethod
    def around(cls, log_density: Callable[[FloatArray], FloatArray], guess: float) -> Self:
        nodes = guess + np.linspace(-60, 60, _NODES)
        for _ in range(3):
            height = log_density(nodes)
            high = np.flatnonzero(height > height.max() - _DEPTH)
            first, last = np.clip([high[0] - 1, high[-1] + 1], 0, _NODES - 1)
            nodes = np.linspace(nodes[first], nodes[last], _NODES)
        return cls(log_density, nodes, normalised(log_density((nodes[1:] + nodes[:-1]) / 2)))

    def _quantiles(self, levels: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Log rates, with the log density of proposing them."""
        total = np.append(0.0, np.cumsum(self.chances))
        values = np.interp(levels * total[-1], total, self.nodes)
        cell = np.clip(self.nodes.searchsorted(values) - 1, 0, self.chances.size - 1)
        return values, np.log(self.chances[cell] / (self.nodes[1] - self.nodes[0]))

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        rows = (self._quantiles(rng.random(size)) for rng in rngs)
        return np.array([self.log_density(values) - proposal for values, proposal in rows])

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        """The trapezoid rule. There is one mode, so a chain has nothing more to find."""
        height, step = self.log_density(self.nodes), self.nodes[1] - self.nodes[0]
        fine, coarse = (log_sum(height[::k]) + np.log(k * step) for k in (1, 2))
        return Estimate(float(fine), float(abs(fine - coarse)))

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        rate = np.exp(self._quantiles(rng.random(chains * draws))[0])
        return posterior_groups({"rate": rate}, chains)
