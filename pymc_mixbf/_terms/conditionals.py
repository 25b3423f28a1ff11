"""A proposal for models, which takes the terms one by one, each given those before it.

A term's chance is linear in the earlier ones, so it can follow predictors that stand in for one
another, and priors on the size of a model (Schäfer and Chopin 2013).
"""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.points import uniform_points
from pymc_mixbf._stats.ratios import log_mean
from pymc_mixbf._terms.space import Space

_DEFIANT = 0.2  # terms in each draw that go against a near certainty, so every model can be drawn
_SIGNIFICANT = (
    3.5  # standard errors of a correlation; chance gives under one in a space of 60 terms
)
_SHRINKAGE = 0.95  # of the slopes, so that a combination that was not seen is still proposed


@dataclass(frozen=True)
class Conditionals:
    """An equal mixture of such proposals. Arrays are by component, and then by term."""

    space: Space
    intercepts: FloatArray
    slopes: FloatArray  # by (component, earlier term, term)

    def __len__(self) -> int:
        return len(self.intercepts)

    @property
    def _least(self) -> float:
        return _DEFIANT / len(self.space)

    def draw(self, size: int, replicates: int, rng: np.random.Generator) -> BoolArray:
        """`size` from each component in each replicate, by (replicate, draw, term)."""
        space, shape = self.space, (len(self), replicates * size, len(self.space))
        u = uniform_points(len(self) * replicates, size, len(space), rng).reshape(shape)
        models = np.zeros(shape)
        for j in space.order:
            chance = self.intercepts[:, j, None] + (models @ self.slopes[:, :, j, None])[..., 0]
            is_ready = models[..., space.needs[j]].all(axis=2)
            models[..., j] = is_ready & (u[..., j] < chance.clip(self._least, 1 - self._least))
        by_replicate = models.astype(bool).reshape(len(self), replicates, size, -1).swapaxes(0, 1)
        return by_replicate.reshape(replicates, -1, len(space))

    def log_density(self, models: BoolArray) -> FloatArray:
        is_ready = (~models).astype(float) @ self.space.needs.T == 0
        arrays = self.intercepts, self.slopes, self.space.order
        return log_mean(_log_chances(models, is_ready, *arrays, self._least), axis=1)


@kernel
def _log_chances(
    models: BoolArray,
    is_ready: BoolArray,
    intercepts: FloatArray,
    slopes: FloatArray,
    order: IntArray,
    least: float,
) -> FloatArray:
    result, chance = np.empty((len(models), len(intercepts))), np.empty(len(order))
    for i in range(len(models)):
        for c in range(len(intercepts)):
            product = 1.0
            for j in order:
                chance[j] = intercepts[c, j]
            for j in order:
                own = min(max(chance[j], least), 1 - least)
                if models[i, j]:
                    product *= own
                    for later in range(len(order)):
                        chance[later] += slopes[c, j, later]
                elif is_ready[i, j]:
                    product *= 1 - own
            result[i, c] = np.log(product)
    return result


def fit_conditionals(
    space: Space, models: BoolArray, weight: FloatArray, guess: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """One component's intercepts and slopes, from models whose weights sum to one.

    `guess` has each term's chance. It counts as twice as many draws as there are terms, which
    bounds what the noise in their means can cost.
    """
    x, p = models.astype(float), len(space)
    intercepts, slopes = guess.copy(), np.zeros((p, p))
    for position, j in enumerate(space.order):
        own = weight * models[:, space.needs[j]].all(axis=1)
        if not own @ own > 0:
            continue
        count, own, earlier = own.sum() ** 2 / (own @ own), own / own.sum(), space.order[:position]
        features = np.column_stack([x[:, earlier], x[:, earlier].sum(axis=1)])
        centre, mean = own @ features, own @ x[:, j]
        features -= centre
        covariance, variance = (own * x[:, j]) @ features, own @ np.square(features)
        used = count * covariance**2 > _SIGNIFICANT**2 * variance * mean * (1 - mean) + 1e-9
        gram = (features[:, used].T * own) @ features[:, used] + np.eye(used.sum()) / (4 * count)
        fitted = np.zeros(position + 1)
        fitted[used] = _SHRINKAGE * np.linalg.solve(gram, covariance[used])
        # A guess that the draws contradict is dropped.
        chance = np.clip((mean + guess[j]) / 2, 1 / (count + 2), 1 - 1 / (count + 2))
        if count * (mean - guess[j]) ** 2 < _SIGNIFICANT**2 * chance * (1 - chance):
            mean = (count * mean + 2 * p * guess[j]) / (count + 2 * p)
        intercepts[j], slopes[earlier, j] = mean - fitted @ centre, fitted[:-1] + fitted[-1]
    return intercepts, slopes
