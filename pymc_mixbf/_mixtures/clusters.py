"""Fit a mixture of many components at once to draws from a posterior, by EM."""

import numpy as np

from pymc_mixbf._mixtures.component import CovarianceFactor, MixtureComponent
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import normalised

_STEPS = 8  # of EM after each split; the likelihood has all but stopped rising by then
_PRIOR_DRAWS = 2.0  # by which a cluster leans on its parent's covariance, so that none collapses
_DRAWS_PER_DIMENSION = 6  # that a cluster needs, for it to be split


class Clusters:
    """Normal densities, which start as one and are split in two along their longest axes."""

    def __init__(self, x: FloatArray, weight: FloatArray) -> None:
        """The weights sum to one."""
        self._centre = weight @ x
        self._scale = np.sqrt(weight @ np.square(x - self._centre)) + 1e-300
        self._x, self._counts = (x - self._centre) / self._scale, weight / (weight @ weight)
        self._member, self._parents = np.ones((1, len(x))), np.eye(x.shape[1])[None] * 1e-9
        self._fit()

    def _fit(self) -> None:
        counts = self._member * self._counts
        self._masses = counts.sum(axis=1) + 1e-9
        self._means = counts @ self._x / self._masses[:, None]
        offset = self._x - self._means[:, None]
        squares = (offset * counts[..., None]).mT @ offset + _PRIOR_DRAWS * self._parents
        self._roots = np.linalg.cholesky(squares / (self._masses + _PRIOR_DRAWS)[:, None, None])
        white = offset @ np.linalg.inv(self._roots).mT
        level = np.log(self._masses) - np.log(np.diagonal(self._roots, 0, 1, 2)).sum(axis=1)
        self._member = normalised(level[:, None] - np.einsum("kni,kni->kn", white, white) / 2, 0)

    def split(self) -> None:
        covariances = self._roots @ self._roots.mT
        axes = np.linalg.eigh(covariances)[1][..., -1]
        side = np.einsum("kni,ki->kn", self._x - self._means[:, None], axes) > 0
        large = self._masses > 2 * _DRAWS_PER_DIMENSION * (self._x.shape[1] + 1)
        side &= large[:, None]
        self._member = np.concatenate([self._member * ~side, (self._member * side)[large]])
        self._parents = np.concatenate([covariances, covariances[large]]) / 4
        for _ in range(_STEPS):
            self._fit()

    def mixture(self) -> Mixture:
        components = [
            MixtureComponent.normal(
                self._centre + self._scale * mean, CovarianceFactor.of(self._scale[:, None] * root)
            )
            for mean, root in zip(self._means, self._roots, strict=True)
        ]
        return Mixture.of(components, self._masses)


def clustered(x: FloatArray, weight: FloatArray, most: int) -> Mixture:
    """Of up to `most` components, which is a power of two. The weights sum to one."""
    clusters = Clusters(x, weight)
    for _ in range(most.bit_length() - 1):
        clusters.split()
    return clusters.mixture()
