"""A proposal for models, which takes the terms one by one, each given those before it.

A term's chance is linear in the earlier ones, so it can follow predictors that stand in for one
another, and priors on the size of a model (Schäfer and Chopin 2013).
"""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.points import uniform_points
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._terms.space import Space

Fit = tuple[FloatArray, FloatArray]  # the intercepts and slopes of one component

_DEFIANT = 0.2  # terms in each draw that go against a near certainty, so every model can be drawn
_SIGNIFICANT = (
    3.5  # standard errors of a correlation; chance gives under one in a space of 60 terms
)
_SHRINKAGE = 0.95  # of the slopes, so that a combination that was not seen is still proposed


@dataclass(frozen=True)
class Conditionals:
    """A mixture of such proposals. Arrays are by component, and then by term."""

    space: Space
    intercepts: FloatArray
    slopes: FloatArray  # by (component, earlier term, term)
    shares: FloatArray

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def _least(self) -> float:
        return _DEFIANT / len(self.space)

    def draw(self, replicates: int, size: int, rng: np.random.Generator) -> BoolArray:
        """One replicate after another. `size` is a power of two."""
        space = self.space
        pick, *u = (
            uniform_points(replicates, size, 1 + len(space), rng).reshape(-1, 1 + len(space)).T
        )
        component = np.cumsum(self.shares)[:-1].searchsorted(pick)
        models = np.zeros((len(pick), len(space)), bool)
        for j in space.order:
            chance = self.intercepts[component, j] + (models * self.slopes[component, :, j]).sum(1)
            is_ready = models[:, space.needs[j]].all(axis=1)
            models[:, j] = is_ready & (u[j] < chance.clip(self._least, 1 - self._least))
        return models

    def log_parts(self, models: BoolArray) -> FloatArray:
        """The log chance of each model under each component."""
        is_ready = (~models).astype(float) @ self.space.needs.T == 0
        arrays = self.intercepts, self.slopes, self.space.order
        return _log_chances(models, is_ready, *arrays, self._least)

    def log_density(self, models: BoolArray) -> FloatArray:
        return log_sum(self.log_parts(models) + np.log(self.shares), axis=1)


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


def fit_conditionals(space: Space, models: BoolArray, weight: FloatArray, guess: Fit) -> Fit:
    """One component, from models whose weights sum to one.

    It departs from the `guess` where they clearly do. Otherwise that counts as twice as many draws
    as there are terms, which bounds what the noise in their means can cost.
    """
    x, (intercepts, slopes) = models.astype(float), (array.copy() for array in guess)
    for position, j in enumerate(space.order):
        own = weight * models[:, space.needs[j]].all(axis=1)
        if not own @ own > 0:
            continue
        count, own = float(own.sum() ** 2 / (own @ own)), own / own.sum()
        earlier = space.order[:position]
        # The size of the model so far is a feature too.
        features = np.column_stack([x[:, earlier], x[:, earlier].sum(axis=1)])
        centre, guessed = own @ features, intercepts[j] + x @ slopes[:, j]
        features -= centre
        residual = np.where(models[:, j], np.maximum(1 - guessed, 0), np.minimum(-guessed, 0))
        bias = own @ residual
        fitted, noise = _stepwise(features, residual - bias, own, count)
        if bias**2 < _SIGNIFICANT**2 * noise:
            bias *= count / (count + 2 * len(space))
        intercepts[j] += bias - fitted @ centre
        slopes[earlier, j] += fitted[:-1] + fitted[-1]
    return intercepts, slopes


def _stepwise(
    features: FloatArray, y: FloatArray, weight: FloatArray, count: float
) -> tuple[FloatArray, float]:
    """Slopes on the significant features, taken best first, and the variance of a mean residual."""
    fitted, used, left = np.zeros(features.shape[1]), list[int](), y
    variance = weight @ np.square(features) + 1 / (4 * count)
    while True:
        noise = (weight @ np.square(left) + 1 / (count + 2)) / count
        gains = np.square((weight * left) @ features) / variance
        gains[used] = 0
        if gains.max() < _SIGNIFICANT**2 * noise:
            return _SHRINKAGE * fitted, float(noise)
        own = features[:, (used := [*used, int(gains.argmax())])]
        gram = (own.T * weight) @ own + np.eye(len(used)) / (4 * count)
        fitted[used] = np.linalg.solve(gram, (weight * y) @ own)
        left = y - own @ fitted[used]


def any_size(space: Space) -> Fit:
    """Pólya's urn, which makes all sizes alike. Such a prior can give a mode at each end."""
    position = np.argsort(space.order)
    return 1 / (position + 2.0), (position[:, None] < position) / (position + 2.0)
