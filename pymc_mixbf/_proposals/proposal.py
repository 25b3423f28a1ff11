"""What a proposal is, and a sample of its points by which to judge and improve it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._compat import cached_property
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import efficiency, log_mean, normalised, resample
from pymc_mixbf._targets.target import Target

Generators = Sequence[np.random.Generator]


class Proposal(ABC):
    """Draws points whose importance ratios have the target's integral as their mean."""

    target: Target
    is_rounded = False  # whether part of the posterior is narrower than floating point can draw

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nominal seconds for one point with its ratio."""

    @property
    @abstractmethod
    def description(self) -> str: ...

    @property
    @abstractmethod
    def group(self) -> int:
        """How many neighbouring points share their work, and so their error."""

    @abstractmethod
    def draw(self, size: int, rngs: Generators) -> tuple[FloatArray, FloatArray]:
        """`size` (a power of two) points from each generator in turn, and their log ratios."""

    @abstractmethod
    def log_ratio_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The log ratios that posterior draws would have had, had they been proposed."""

    def mixed(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The points after any Markov moves that it knows to mix better than the pilot's."""
        return x

    @property
    def reversible(self) -> "Proposal":
        """The proposal whose ratios `log_ratio_at` gives."""
        return self

    @property
    def smooth_mixture(self) -> Mixture | None:
        """Its mixture over all the coordinates, which NUTS can use, if it has one."""
        return None

    def plan(self, points: float) -> None:
        """Announce so many points to come."""
        self.target.plan(1, points, gradient=False)

    def sample(self, size: int, rngs: Generators) -> "Sample":
        return Sample(self, *self.draw(size, rngs), len(rngs))


@dataclass(frozen=True)
class MixtureProposal(Proposal):
    """Antithetic Sobol points, transformed into draws from a mixture."""

    target: Target
    mixture: Mixture

    @property
    def cost(self) -> float:
        return self.target.cost + self.mixture.cost

    @property
    def description(self) -> str:
        return self.mixture.description

    @property
    def group(self) -> int:
        return 2

    @property
    def smooth_mixture(self) -> Mixture:
        return self.mixture

    def draw(self, size: int, rngs: Generators) -> tuple[FloatArray, FloatArray]:
        x, log_density = self.mixture.draw(size, rngs)
        return x, finite_or_impossible(self.target.logp(x) - log_density)

    def log_ratio_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.target.logp(x) - self.mixture.log_density(x)


@dataclass(frozen=True, eq=False)
class Sample:
    proposal: Proposal
    x: FloatArray
    log_ratio: FloatArray
    replicates: int  # independent runs of rows, of equal length

    @cached_property
    def efficiency(self) -> float:
        return efficiency(self.log_ratio)

    @property
    def variance(self) -> float:
        """Of the ratios, relative to their mean."""
        return max(1 / self.efficiency - 1, 1e-12)

    @cached_property
    def log_marginal(self) -> float:
        return float(log_mean(self.log_ratio))

    def resampled(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Rough posterior draws, in random order."""
        return self.x[resample(normalised(self.log_ratio), size, rng)]

    def log_weight_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The log of posterior over proposal density at other points."""
        return np.nan_to_num(self.proposal.log_ratio_at(x, rng) - self.log_marginal, nan=np.inf)
