"""A quick fit of a small model on new data, by Newton's method from the fits of related ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._mixtures.profiles import Profiles
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._related.likeness import Evaluated
from pymc_mixbf._stats.points import uniform_points
from pymc_mixbf._stats.ratios import normalised, resample

MOST_DIMENSIONS = 20  # a step takes half the square of this many values
_APART = 3.0  # standard deviations, from which two starts have ended in different modes
_OVERSAMPLING = 8  # proposals for each posterior draw
Place = tuple[FloatArray, FloatArray]  # a centre, and a scale for each coordinate


@dataclass(frozen=True)
class Refitted:
    density: Evaluated
    profile: Profiles

    @classmethod
    def of(cls, density: Evaluated, starts: Sequence[Place]) -> "Refitted | None":
        """None unless all the starts lead to one mode."""

        def logp(_: IntArray, x: FloatArray) -> FloatArray:
            return density(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])

        centres, scales = map(np.array, zip(*starts, strict=True))
        fits = Profiles.fit(logp, np.ones(centres.shape, bool), centres, scales)
        gaps = (fits.centre - fits.centre[0])[:, None] @ np.linalg.inv(fits.axes[0])
        return cls(density, fits[:1]) if (np.abs(gaps) < _APART).all() else None

    @property
    def place(self) -> Place:
        return self.profile.centre[0], np.linalg.norm(self.profile.axes[0], axis=0)

    @property
    def cost(self) -> float:
        return self.density.cost + 2e-7 * self.profile.centre.size

    def weighted(
        self, replicates: int, size: int, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        u = uniform_points(replicates, size, 1 + self.profile.centre.size, rng)
        (x,), (log_density,) = self.profile.at(u.reshape(1, replicates * size, -1))
        return x, finite_or_impossible(self.density(x) - log_density).reshape(replicates, size)

    def draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        x, log_ratio = self.weighted(1, 1 << (_OVERSAMPLING * count).bit_length() - 1, rng)
        return x[resample(normalised(log_ratio[0]), count, rng)]
