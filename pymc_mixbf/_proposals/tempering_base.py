"""A simple density with a gradient, from which tempering starts."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._mixtures.component import CovarianceFactor, fit_factor
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.points import log_normal
from pymc_mixbf._stats.ratios import log_sum, normalised

_KERNELS = 32  # enough to follow the histogram of a change point


@dataclass(frozen=True)
class Integers:
    """Independent whole numbers, each from Cauchy kernels that are rounded: none is left out."""

    centres: FloatArray  # (coordinate, kernel)
    shares: FloatArray
    widths: FloatArray  # (coordinate, 1)

    @classmethod
    def fitted(cls, draws: FloatArray) -> "Integers":
        picked = np.quantile(draws, (np.arange(_KERNELS) + 0.5) / _KERNELS, axis=0, method="lower")
        counted = [np.unique(column, return_counts=True) for column in picked.T]
        centres, shares = np.zeros((2, len(counted), max([1, *(len(v) for v, _ in counted)])))
        for j, (values, counts) in enumerate(counted):
            centres[j, : len(values)], shares[j, : len(values)] = values, counts / _KERNELS
        least = min(0.05, 0.3 / max(1, len(counted)))
        return cls(centres, shares, np.maximum(least, 0.1 * (draws.std(axis=0) - 1))[:, None])

    def draw(self, size: int, rng: np.random.Generator) -> FloatArray:
        count = len(self.centres)
        chosen = (np.cumsum(self.shares, axis=1)[:, :-1] < rng.random((size, count, 1))).sum(axis=2)
        noise = self.widths[:, 0] * rng.standard_cauchy((size, count))
        return np.round(self.centres[np.arange(count), chosen] + noise)

    def log_density(self, z: FloatArray) -> FloatArray:
        square = np.square(z[..., None] - self.centres) + self.widths**2 - 0.25
        mass = (self.shares * np.arctan2(self.widths, square)).sum(axis=2) / np.pi
        return np.log(mass).sum(axis=1)


@dataclass(frozen=True)
class Base:
    """A mixture of normal densities for the continuous coordinates, and `Integers` for the rest."""

    normals: tuple[tuple[FloatArray, CovarianceFactor], ...]
    shares: FloatArray
    integers: Integers
    discrete: BoolArray

    @classmethod
    def fitted(cls, x: FloatArray, score: FloatArray | None, discrete: BoolArray) -> "Base":
        smooth = x[:, ~discrete]
        centre, factor = (
            smooth.mean(axis=0),
            CovarianceFactor.diagonal(np.maximum(smooth.std(axis=0), 1e-9)),
        )
        if len(centre):
            centre, factor = fit_factor(smooth, np.full(len(x), 1 / len(x)), score, factor)
        return cls(((centre, factor),), np.ones(1), Integers.fitted(x[:, discrete]), discrete)

    def draw(self, size: int, rng: np.random.Generator) -> FloatArray:
        x = np.empty((size, len(self.discrete)))
        x[:, self.discrete] = self.integers.draw(size, rng)
        smooth = rng.standard_normal((size, (~self.discrete).sum()))
        chosen = rng.choice(len(self.shares), size, p=self.shares)
        for k, (centre, factor) in enumerate(self.normals):
            smooth[chosen == k] = centre + factor.times(smooth[chosen == k])
        x[:, ~self.discrete] = smooth
        return x

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        white = [factor.solve(x[:, ~self.discrete] - centre) for centre, factor in self.normals]
        factors = [factor for _, factor in self.normals]
        parts = np.array([log_normal(u) - s.log_det for u, s in zip(white, factors, strict=True)])
        parts += np.log(self.shares)[:, None]
        gradient = np.zeros(x.shape)
        for member, u, factor in zip(normalised(parts, axis=0), white, factors, strict=True):
            gradient[:, ~self.discrete] -= member[:, None] * factor.push_forward(u)
        return log_sum(parts, axis=0) + self.integers.log_density(x[:, self.discrete]), gradient
