"""Standard normal points that fill their space evenly."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_mixbf._records import FloatArray

_SOBOL_DIMENSIONS = 48  # beyond these, Sobol points are no better than random ones and cost more


@lru_cache(maxsize=64)
def _sobol_cells(size: int, dimension: int) -> NDArray[np.uint32]:
    """Which of `size` equal cells each of as many Sobol points is in, along each axis."""
    sobol = qmc.Sobol(dimension, rng=np.random.default_rng(0))
    return (sobol.random_base2(size.bit_length() - 1) * size).astype(np.uint32)


def normal_points(size: int, dimension: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
    """`size` (a power of two) randomised Sobol points from each generator, one after another.

    Each gives the cells a digital shift, and places every point at random within its own. That
    makes each point uniform, at a small part of the cost of a new scrambling.
    """
    even = min(dimension, _SOBOL_DIMENSIONS) if size >= 4 else 0
    points = np.empty((len(rngs), size, dimension))
    for block, rng in zip(points, rngs, strict=True):
        if even:
            cells = _sobol_cells(size, even) ^ (size * rng.random(even)).astype(np.uint32)
            uniform = (cells + rng.random(cells.shape)) / size
            block[:, :even] = ndtri(uniform.clip(1e-300, 1 - 2.0**-53))
        if even < dimension:
            block[:, even:] = rng.standard_normal((size, dimension - even))
    return points.reshape(len(rngs) * size, dimension)


def uniform_points(count: int, size: int, dimension: int, rng: np.random.Generator) -> FloatArray:
    """Uniform points, randomised in the same way, in `count` independent sets of `size`."""
    points, even = rng.random((count, size, dimension)), min(dimension, _SOBOL_DIMENSIONS)
    if even:
        shifts = rng.integers(size, size=(count, 1, even), dtype=np.uint32)
        points[..., :even] = ((_sobol_cells(size, even) ^ shifts) + points[..., :even]) / size
    return points.clip(1e-300, 1 - 2.0**-53)


def antithetic_points(size: int, dimension: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
    """As `normal_points`, in neighbouring pairs u and -u, over which skewness cancels."""
    if size == 1:
        return normal_points(size, dimension, rngs)
    half = normal_points(size // 2, dimension, rngs)
    return np.stack([half, -half], axis=1).reshape(2 * len(half), dimension)


def log_normal(u: FloatArray) -> FloatArray:
    return -0.5 * (np.einsum("...i,...i->...", u, u) + u.shape[-1] * np.log(2 * np.pi))


def power_of_two(wanted: float, least: float, most: float) -> int:
    """The power of two nearest to `wanted`, once that is brought within the bounds."""
    return int(2 ** np.round(np.log2(max(1, least, min(wanted, most)))))


def evenly(rows: NDArray[Any], count: int) -> NDArray[Any]:
    """At most `count` of the rows, evenly spaced and in their order."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


@cache
def lattice(size: int, dimension: int) -> FloatArray:
    """Korobov's lattice in the unit cube, which suits smooth periodic integrands."""

    def points(multiplier: int) -> FloatArray:
        generator = [pow(multiplier, power, size) for power in range(dimension)]
        return np.outer(np.arange(size), generator) % size / size

    def worst_error(x: FloatArray) -> float:
        return float(np.prod(1 + 2 * np.pi**2 * (x * x - x + 1 / 6), axis=1).mean())

    return min(map(points, range(1, size // 2 + 1, 2)), key=worst_error)
