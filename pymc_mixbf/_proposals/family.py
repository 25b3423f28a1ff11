"""What a family of proposals gives the adaptive loop, and the plainest family."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.pool import Marginal, Pool
from pymc_mixbf._proposals.proposal import MixtureProposal, Proposal
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.target import Target

_NOISE_POINTS = 16  # they give a variance to about a third


class Family(Marginal, Protocol):
    """A mixture proposes the `outer` coordinates. The family integrates out any others."""

    @property
    def name(self) -> str: ...

    @property
    def outer(self) -> IntArray: ...

    def retuned(self, pool: Pool, rng: np.random.Generator) -> "Family":
        """With the same `logp` on average, but fitted to where the pool has found the mass."""

    def proposal(self, mixture: Mixture | None) -> Proposal:
        """None if there is no outer coordinate."""


@dataclass(frozen=True)
class MixtureFamily:
    """See `Family`. The mixture proposes every coordinate."""

    target: Target
    noise: float = 0.0

    name = "mixture"

    @classmethod
    def near(cls, target: Target, x: FloatArray) -> "MixtureFamily":
        """With the noise measured at `x`. A filter's noise follows the last bits of its input."""
        if not target.density.noisy:
            return cls(target)
        logp = target.logp(x + 1e-9 * np.arange(_NOISE_POINTS)[:, None])
        logp = logp[np.isfinite(logp)]
        return cls(target, float(np.var(logp)) if len(logp) else 0.0)

    @property
    def dimension(self) -> int:
        return self.target.dimension

    @property
    def outer(self) -> IntArray:
        return np.arange(self.dimension)

    @property
    def has_scores(self) -> bool:
        return self.target.has_gradient

    @property
    def cost(self) -> float:
        return self.target.cost + self.has_scores * self.target.gradient_cost / 2

    def logp(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.target.logp(x)

    def scores(self, x: FloatArray) -> FloatArray:
        return self.target.logp_and_gradient(x)[1]

    def retuned(self, pool: Pool, rng: np.random.Generator) -> "MixtureFamily":
        return self

    def proposal(self, mixture: Mixture | None) -> Proposal:
        assert mixture is not None
        return MixtureProposal(self.target, mixture)
