"""The proposal for a density that is one number."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._proposals.proposal import Generators, Proposal
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.target import Target


@dataclass(frozen=True)
class Exact(Proposal):
    target: Target
    log_marginal: float

    cost, description, group = 1e-8, "exact", 1

    def draw(self, size: int, rngs: Generators) -> tuple[FloatArray, FloatArray]:
        return np.empty((size * len(rngs), 0)), np.full(size * len(rngs), self.log_marginal)

    def log_ratio_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return np.full(len(x), self.log_marginal)

    def plan(self, points: float) -> None:
        pass
