"""For each of many coordinates, its own mixture of logistic densities in equal shares."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import log_mean, normalised

_SCALE = 0.9  # for each standard deviation of what it covers: 1.6 times as wide, as suits a lattice
_SPIKE_SHARE = 0.1  # of the prior draws, whose densest run marks a spike
_MOST_SHRINKING = 4.0  # of a scale in one refit, so that one heavy point does not collapse it
_LEAST_SHARE = 1e-4  # of the mass; a density with less has nothing to learn from


@dataclass(frozen=True)
class Logistics:
    location: FloatArray  # (density, coordinate)
    scale: FloatArray

    @classmethod
    def covering(cls, prior: FloatArray, draws: FloatArray) -> "Logistics":
        """Two for the prior, one for any spike in it, and one for rough posterior draws."""
        prior = np.sort(np.where(np.isfinite(prior), prior, draws.mean(axis=0)), axis=0)
        run, columns = max(2, int(_SPIKE_SHARE * len(prior))), np.arange(prior.shape[1])
        lengths = prior[run:] - prior[:-run]
        densest = lengths.argmin(axis=0)
        low, middle, high = np.quantile(prior, [0.05, 0.5, 0.95], axis=0)
        location = middle, middle, prior[densest + run // 2, columns], draws.mean(axis=0)
        spread = np.array(
            [*[(high - low) / 3.3] * 2, 2 * lengths[densest, columns], draws.std(axis=0)]
        )
        return cls(np.array(location), _SCALE * np.where(spread > 0, spread, 1.0))

    @property
    def count(self) -> int:
        return len(self.location)

    def at(self, standard: FloatArray) -> FloatArray:
        """From standard logistic values by (..., density, node, coordinate)."""
        return self.location[:, None] + self.scale[:, None] * standard

    def standardised(self, x: FloatArray) -> FloatArray:
        return (x[..., None, :] - self.location) / self.scale

    def parts(self, x: FloatArray) -> FloatArray:
        """Each log density, by (..., density, coordinate)."""
        distance = np.abs(self.standardised(x))
        return -distance - 2 * np.log1p(np.exp(-distance)) - np.log(self.scale)

    def log_density(self, x: FloatArray) -> FloatArray:
        return log_mean(self.parts(x), axis=-2)

    def refitted(self, x: FloatArray, weight: FloatArray) -> "Logistics":
        """One step of EM, on points and weights by (point, coordinate)."""
        sharper = Logistics(self.location, self.scale / 1.6)
        own = normalised(sharper.parts(x), axis=1) * (weight / weight.sum(axis=0))[:, None]
        mass = np.maximum(own.sum(axis=0), 1e-300)
        mean = (own * x[:, None]).sum(axis=0) / mass
        spread = np.sqrt((own * np.square(x[:, None] - mean)).sum(axis=0) / mass)
        scale = np.maximum(_SCALE * spread, self.scale / _MOST_SHRINKING)
        # The first stays on the prior, so that no peak is lost for having been missed once.
        used = (mass > _LEAST_SHARE) & (np.arange(self.count) > 0)[:, None]
        return Logistics(np.where(used, mean, self.location), np.where(used, scale, self.scale))
