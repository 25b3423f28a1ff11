"""Sums of prior times marginal likelihood over sets of models, with their errors.

Each listed model has an estimate of its own. If there are more, a weighted sample stands for them.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import BoolArray, Estimate, FloatArray, IntArray
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._run.fit import REPLICATES
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._terms.space import keys


@dataclass(frozen=True)
class Listed:
    models: BoolArray
    log_prior: FloatArray  # up to a constant
    log_marginal: FloatArray  # NaN if there is no estimate
    error: FloatArray

    def estimate(self, row: int) -> Estimate:
        return Estimate(float(self.log_marginal[row]), float(self.error[row]))

    def position(self, model: BoolArray) -> int | None:
        found = np.flatnonzero(self._keys == keys(model[None])[0])
        return int(found[0]) if len(found) else None

    @cached_property
    def _keys(self) -> np.ndarray:
        return keys(self.models)


@dataclass(frozen=True)
class Sampled:
    """Draws of the models that are not listed. Their masses add up to an estimate of the total."""

    models: BoolArray
    log_mass: FloatArray = field(default_factory=lambda: np.empty(0))
    replicate: IntArray = field(default_factory=lambda: np.empty(0, int))


@dataclass(frozen=True)
class Odds:
    """The log of one sum over another, and where its error comes from."""

    value: float
    slopes: FloatArray  # in the log marginal likelihood of each listed model
    sampled_variance: float


@dataclass(frozen=True)
class Tally:
    listed: Listed
    sampled: Sampled

    @classmethod
    def exact(cls, models: BoolArray, log_mass: FloatArray) -> "Tally":
        zeros = np.zeros(len(models))
        return cls(Listed(models, log_mass, zeros, zeros), Sampled(models[:0]))

    @cached_property
    def models(self) -> BoolArray:
        """Those listed, and then those sampled. The methods take sets as masks of these rows."""
        return np.vstack([self.listed.models, self.sampled.models])

    @cached_property
    def log_mass(self) -> FloatArray:
        mass = np.append(self.listed.log_prior + self.listed.log_marginal, self.sampled.log_mass)
        return np.where(np.isnan(mass), -np.inf, mass)

    @cached_property
    def ranking(self) -> IntArray:
        """The listed models, the most probable first."""
        return np.argsort(-self.log_mass[: len(self.listed.models)], kind="stable")

    def total(self, inside: BoolArray) -> float:
        """The log of a set's sum."""
        return float(log_sum(self.log_mass[inside])) if inside.any() else -np.inf

    def shares(self, inside: BoolArray) -> tuple[float, FloatArray]:
        """The same, and each row's share of it."""
        total, shares = self.total(inside), np.zeros(len(inside))
        if np.isfinite(total):
            shares[inside] = np.exp(self.log_mass[inside] - total)
        return total, shares

    def odds(self, top: BoolArray, bottom: BoolArray) -> Odds:
        (a, of_a), (b, of_b) = self.shares(top), self.shares(bottom)
        slopes, sampled = np.split(of_a - of_b, [len(self.listed.models)])
        totals = np.bincount(self.sampled.replicate, sampled, REPLICATES)
        return Odds(a - b, slopes, float(REPLICATES * totals.var(ddof=1)))

    def log_odds(self, top: BoolArray, bottom: BoolArray) -> Figure:
        odds = self.odds(top, bottom)
        variance = np.nansum(np.square(odds.slopes * self.listed.error)) + odds.sampled_variance
        return Figure(odds.value, float(np.sqrt(variance)))

    def probability_errors(self) -> tuple[float, FloatArray]:
        """The log of the whole sum, and the error of each listed model's log share of it."""
        every = np.ones(len(self.models), bool)
        whole, variance = self.odds(every, ~every), np.square(self.listed.error)
        others = np.nansum(whole.slopes**2 * variance) + whole.sampled_variance
        return self.total(every), np.sqrt(np.maximum(others + (1 - 2 * whole.slopes) * variance, 0))
