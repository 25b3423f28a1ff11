"""Count the equal modes that relabelling the components of a mixture gives, and keep one.

If a density is the same under every permutation, and weights ``w(permuted x)`` add up to 1 over the
permutations, then the density times ``w`` has one k!-th of its integral. Any such weights are
exact. Those here favour the labelling of one mode, so that the others fade away smoothly.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice, permutations, product

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import log_sum, normalised
from pymc_mixbf._targets.target import Derived, Target, Variable

_COMPONENTS = range(6, 1, -1)  # seven would have 5,040 weights at each point
_MOST_DIMENSIONS = 100  # there is a matrix for each permutation
_MOST_CHOICES = 256  # of the axes that run over the components
_LEAST_SEPARATION = 3.0  # squared standard deviations from a mode to its mean under relabelling
_REACHES = np.linspace(0, 3, 32)  # standard deviations from a mode, at which symmetry is checked

Axes = Sequence[tuple[int, ...]]  # for each variable


def _own_shape(variable: Variable) -> tuple[int, ...]:
    if variable.transform != "simplex":
        return variable.shape
    return (*variable.shape[:-1], variable.shape[-1] + 1)


def _permuted(target: Target, x: FloatArray, axes: Axes, order: Sequence[int]) -> FloatArray:
    """A linear map that keeps volumes, since a simplex's coordinates are its centred logs."""
    parts = []
    for i, variable in enumerate(target.variables):
        part = x[:, target.variable_of == i].reshape(len(x), *variable.shape)
        if simplex := variable.transform == "simplex":
            part = np.concatenate([part, -part.sum(axis=-1, keepdims=True)], axis=-1)
        for axis in axes[i]:
            part = part.take(order, axis + 1)
        parts.append((part[..., :-1] if simplex else part).reshape(len(x), -1))
    return np.hstack(parts)


def _choices(target: Target, count: int) -> Iterator[Axes]:
    each = []
    for variable in target.variables:
        axes = [i for i, length in enumerate(_own_shape(variable)) if length == count]
        each.append([c for n in range(len(axes), -1, -1) for c in combinations(axes, n)])
    return islice(filter(any, product(*each)), _MOST_CHOICES)


def symmetries(target: Target, x: FloatArray) -> FloatArray | None:
    """The matrices of all the relabellings that leave the density at generic points `x` alone."""
    if target.dimension > _MOST_DIMENSIONS:
        return None
    logp = target.logp(x)
    for count in _COMPONENTS:
        # A swap and a cycle generate every permutation.
        generators = [1, 0, *range(2, count)], [*range(1, count), 0]
        for axes in _choices(target, count):
            images = (target.logp(_permuted(target, x, axes, order)) for order in generators)
            if all(np.allclose(image, logp, rtol=1e-10, atol=1e-9) for image in images):
                unit = np.eye(target.dimension)
                return np.array(
                    [_permuted(target, unit, axes, o) for o in permutations(range(count))]
                )
    return None


class Relabelled(Derived):
    def __init__(self, target: Target, matrices: FloatArray, score: FloatArray) -> None:
        """The weight of a point is in proportion to ``exp(x @ score)``."""
        super().__init__(target)
        self._matrices, self._scores = matrices, matrices @ score
        self.remark += f", one of {len(matrices)} labellings"

    @classmethod
    def around(
        cls,
        target: Target,
        generic: FloatArray,
        mode: FloatArray,
        spread: FloatArray,
        rng: np.random.Generator,
    ) -> "Relabelled | None":
        """With the labelling of `mode`, unless its components are hardly apart.

        The symmetry must hold there too, since a threshold in the prior's tail may break it.
        """
        near = mode + spread * _REACHES[:, None] * rng.standard_normal((len(_REACHES), len(mode)))
        if (matrices := symmetries(target, np.vstack([generic, near]))) is None:
            return None
        plain = np.array([v.transform != "simplex" for v in target.variables])[target.variable_of]
        offset = mode - (mode @ matrices).mean(axis=0)
        score = plain * offset / np.maximum((spread**2 @ np.square(matrices)).mean(axis=0), 1e-300)
        return cls(target, matrices, score) if score @ offset > _LEAST_SEPARATION else None

    @property
    def cost(self) -> float:
        return self.base.cost + 1e-8 * len(self._scores)

    def _log_weight(self, levels: FloatArray) -> FloatArray:
        log_weight = levels[:, 0] - log_sum(levels, axis=1) + np.log(len(self._scores))
        return np.nan_to_num(log_weight, nan=-np.inf, neginf=-np.inf)

    def sorted(self, x: FloatArray, noise: FloatArray | float = 0.0) -> FloatArray:
        """Each point in the labelling that has the most weight."""
        best = np.nan_to_num(x @ self._scores.T + noise).argmax(axis=1)
        return np.array([row @ self._matrices[i] for row, i in zip(x, best, strict=True)])

    def logp(self, x: FloatArray) -> FloatArray:
        return self.base.logp(x) + self._log_weight(x @ self._scores.T)

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        (logp, gradient), levels = self.base.logp_and_gradient(x), x @ self._scores.T
        slope = self._scores[0] - normalised(levels) @ self._scores
        return logp + self._log_weight(levels), gradient + slope

    def locate(self, points: FloatArray, rng: np.random.Generator) -> FloatArray:
        noise = rng.gumbel(size=(len(points), len(self._scores)))  # picks in proportion to weight
        return self.sorted(self.base.locate(points, rng), noise)

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        chosen = rng.integers(len(self._matrices), size=len(x))
        shuffled = np.array([row @ self._matrices[i] for row, i in zip(x, chosen, strict=True)])
        return self.base.complete(shuffled, rng)
