"""Gamma infectious periods that begin in one interval and end in another.

Everything is in units of 1 / rate, and is computed from the nearer tail to keep its precision.
"""

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, gammaln

from pymc_mixbf._records import FloatArray

FAR = 1e300  # stands for infinity, where that would give inf - inf


def density(shape: float, x: FloatArray) -> FloatArray:
    return np.exp((shape - 1) * np.log(x) - x - gammaln(shape))


def between(shape: float, least: FloatArray, most: FloatArray) -> FloatArray:
    """The chance of a period in (least, most)."""
    least, most = np.broadcast_arrays(np.maximum(least, 0.0), np.maximum(most, 0.0))
    far, near = least > shape, (least <= shape) & (most > 0)
    chance = np.zeros(least.shape)
    chance[far] = gammaincc(shape, least[far]) - gammaincc(shape, most[far])
    chance[near] = gammainc(shape, most[near]) - gammainc(shape, least[near])
    return np.maximum(chance, 0.0)


def excess(shape: float, x: FloatArray) -> FloatArray:
    """The mean of ``max(period - x, 0)``."""
    positive = np.maximum(x, 0.0)
    return shape * gammaincc(shape + 1, positive) - x * gammaincc(shape, positive)


def _shortfall(shape: float, x: FloatArray) -> FloatArray:
    x = np.maximum(x, 0.0)
    return x * gammainc(shape, x) - shape * gammainc(shape + 1, x)


def into_interval(shape: float, to_lower: FloatArray, to_upper: FloatArray) -> FloatArray:
    """The integral, over infection in each cell, of the chance of removal in an interval.

    The arguments are the times from the cells' edges (last axis) to the ends of the interval.
    """
    far = excess(shape, to_lower) - excess(shape, to_upper)
    near = _shortfall(shape, to_upper) - _shortfall(shape, to_lower)
    return np.maximum(np.where(to_upper[..., :-1] > 2 * shape, np.diff(far), -np.diff(near)), 0.0)


def draw_between(
    shape: float, least: FloatArray, most: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Periods in (least, most), by inversion."""
    least = np.maximum(least, 0.0)
    part = rng.random(least.shape) * between(shape, least, most)
    if shape == 1:
        return least - np.log1p(rng.random(least.shape) * np.expm1(least - most))
    far = least > shape
    period = np.empty(least.shape)
    period[far] = gammainccinv(shape, gammaincc(shape, least[far]) - part[far])
    period[~far] = gammaincinv(shape, gammainc(shape, least[~far]) + part[~far])
    return np.clip(period, least, most)


def draw_spells(
    shape: float,
    begins: tuple[FloatArray, FloatArray],
    ends: tuple[FloatArray, FloatArray],
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """Infection and removal times, each in its interval, with the density of the period between.

    The period is drawn first, and kept in proportion to the room that it leaves for the infection.
    """
    infection, removal = np.empty((2, begins[0].size))
    todo = np.arange(infection.size)
    while todo.size:
        a, b, c, d = (edge[todo] for edge in (*begins, *ends))
        period = draw_between(shape, c - b, d - a, rng)
        first, last = np.maximum(a, c - period), np.minimum(b, d - period)
        height = rng.random(todo.size) * np.minimum(b - a, d - c)
        kept = height <= last - first
        infection[todo[kept]] = (first + height)[kept]
        removal[todo[kept]] = (first + height + period)[kept]
        todo = todo[~kept]
    return infection, removal
