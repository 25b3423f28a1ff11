"""What a proposal is, and a small batch of its points by which to judge and improve it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import efficiency, log_mean, normalised
from pymc_mixbf._targets.target import Target, without_nan


class Proposal(Protocol):
    @property
    def cost(self) -> float:
        """Nominal seconds for one point."""

    @property
    def description(self) -> str: ...

    @property
    def group(self) -> int:
        """How many neighbouring points depend on one another."""

    def draw(self, size: int, rngs: Sequence[np.random.Generator]) -> tuple[FloatArray, FloatArray]:
        """`size` points from each generator, and their log density."""

    def log_density(self, x: FloatArray) -> FloatArray: ...


class NoParameters:
    """The proposal for a density that is one number."""

    cost, description, group = 0.0, "exact", 1

    def draw(self, size: int, rngs: Sequence[np.random.Generator]) -> tuple[FloatArray, FloatArray]:
        return np.empty((size * len(rngs), 0)), np.zeros(size * len(rngs))

    def log_density(self, x: FloatArray) -> FloatArray:
        return np.zeros(len(x))


def power_of_two(wanted: float, least: float, most: float) -> int:
    """The power of two nearest to `wanted`, once that is brought within the bounds."""
    return int(2 ** np.round(np.log2(max(1, least, min(wanted, most)))))


@dataclass(frozen=True)
class Trial:
    proposal: Proposal
    x: FloatArray
    log_ratio: FloatArray

    @classmethod
    def of(cls, target: Target, proposal: Proposal, size: int, rng: np.random.Generator) -> "Trial":
        x, log_density = proposal.draw(size, [rng])
        return cls(proposal, x, without_nan(target.logp(x) - log_density))

    @cached_property
    def efficiency(self) -> float:
        return efficiency(self.log_ratio)

    @cached_property
    def log_marginal(self) -> float:
        return float(log_mean(self.log_ratio))

    def resampled(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Rough posterior draws, in random order."""
        edges = np.cumsum(normalised(self.log_ratio))
        rows = np.searchsorted(edges, edges[-1] * (np.arange(size) + rng.random()) / size)
        return self.x[rng.permutation(rows)]

    def excess(self, x: FloatArray, logp: FloatArray) -> FloatArray:
        """The log of posterior over proposal density at other points."""
        return np.nan_to_num(logp - self.proposal.log_density(x) - self.log_marginal, nan=np.inf)
