"""Integrals of densities on the line, many at once, by adaptive Clenshaw-Curtis quadrature.

A log density takes an array (points, columns) and gives one of the same shape. Each column is a
separate density with its own panels.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from pymc_mixbf._records import Estimate, FloatArray

LogDensity = Callable[[FloatArray], FloatArray]

REACH = 8.0**33  # panels extend this far from the centre
_NODES = -np.cos(np.linspace(0, np.pi, 13))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, 12))
_CUMULATIVE = chebyshev.chebvander(_NODES, 13) @ chebyshev.chebint(_TO_SERIES, lbnd=-1) / 2
_TOLERANCE = 1e-9
_SPLITS = 8


def first_breaks(centre: FloatArray, draws: FloatArray) -> FloatArray:
    """Panels that widen geometrically from the centre, with more breaks at some draws."""
    offsets = 8.0 ** np.arange(-6, 34)
    offsets = np.concatenate([-offsets, [0], offsets])[:, None]
    draws = np.where(np.abs(draws) < REACH, draws, centre)
    return np.sort(np.vstack([centre + offsets, draws, np.zeros_like(centre)]), axis=0)


def _nodes(left: FloatArray, right: FloatArray) -> FloatArray:
    share = (_NODES[:, None] + 1) / 2
    return left[:, None] * (1 - share) + right[:, None] * share


def _at(density: LogDensity, nodes: FloatArray) -> FloatArray:
    values = density(nodes.reshape(-1, nodes.shape[-1]))
    values = values.reshape(*nodes.shape[:2], -1)
    return np.where(np.isfinite(values), values, -np.inf)


class Panels:
    """Each density, resolved. Arrays run over (panel, node, column)."""

    def __init__(self, density: LogDensity, breaks: FloatArray) -> None:
        self.left, self.right = breaks[:-1], breaks[1:]
        self.values = _at(density, self.nodes)
        with np.errstate(all="ignore"):
            for _ in range(80):
                need = self._errors() + self._hidden_peaks()
                if need.sum(axis=0).max() < _TOLERANCE:
                    break
                self._split(density, np.argsort(-need, axis=0)[:_SPLITS])
            self.error = self._errors().sum(axis=0)  # relative
            self.log_mass = np.log(self._masses().sum(axis=(0, 1))) + self._top
            self.shares = self._masses() / self._masses().sum(axis=(0, 1))

    @property
    def nodes(self) -> FloatArray:
        return _nodes(self.left, self.right)

    @property
    def _top(self) -> FloatArray:
        return np.nan_to_num(self.values.max(axis=(0, 1)), neginf=0.0)

    def _heights(self) -> FloatArray:
        return np.exp(self.values - self._top) * (self.right - self.left)[:, None]

    def _masses(self) -> FloatArray:
        return self._heights() * _CUMULATIVE[-1][:, None]

    def _errors(self) -> FloatArray:
        heights = self._heights()
        last_terms = np.abs(_TO_SERIES[-2:] @ heights).sum(axis=1)
        return np.nan_to_num(last_terms / (_CUMULATIVE[-1] @ heights).sum(axis=0))

    def _hidden_peaks(self) -> FloatArray:
        """Panels beside a node far above its neighbours, where a narrow mode may lie."""
        line = self.values[:, :-1].reshape(-1, self.values.shape[-1])
        before, after = line[1:-1] - line[:-2], line[1:-1] - line[2:]
        drop = np.maximum(before, after)
        steep = np.isfinite(drop) & (drop > 2 + 1e-6 * np.abs(line[1:-1]))
        peaks = np.pad((before > 0) & (after > 0) & steep, ((1, 1), (0, 0)))
        peaks[:-1] |= peaks[1:]
        wide = self.right - self.left > 1e-12 * np.abs(self.left)
        return np.where(peaks.reshape(len(wide), -1, line.shape[-1]).any(axis=1) & wide, 1e-3, 0.0)

    def _split(self, density: LogDensity, chosen: np.ndarray) -> None:
        left, right = (np.take_along_axis(x, chosen, axis=0) for x in (self.left, self.right))
        middle = (left + right) / 2
        halves = _at(density, _nodes(np.vstack([left, middle]), np.vstack([middle, right])))
        np.put_along_axis(self.values, chosen[:, None], halves[: len(chosen)], axis=0)
        self.right = self.right.copy()
        np.put_along_axis(self.right, chosen, middle, axis=0)
        lefts, rights = np.vstack([self.left, middle]), np.vstack([self.right, right])
        order = np.argsort(lefts + rights, axis=0, kind="stable")
        self.left, self.right = (np.take_along_axis(x, order, axis=0) for x in (lefts, rights))
        values = np.concatenate([self.values, halves[len(chosen) :]])
        self.values = np.take_along_axis(values, order[:, None], axis=0)


def log_mass_in_order(density: LogDensity, breaks: FloatArray) -> Estimate:
    """The integral over increasing sequences of a product of densities.

    `density` takes points (points, 1), gives (points, length), and is resolved by `breaks`.
    """
    previous = np.inf
    for _ in range(6):
        values = _at(density, _nodes(breaks[:-1, None], breaks[1:, None]))
        below, total = np.ones(values.shape[:2]), 0.0
        with np.errstate(all="ignore"):
            for column in np.moveaxis(values, -1, 0):
                heights = column + np.log(below) + np.log(np.diff(breaks))[:, None]
                within = np.exp(heights - heights.max()) @ _CUMULATIVE.T
                earlier = np.concatenate([[0.0], np.cumsum(within[:-1, -1])])
                below = np.maximum(within + earlier[:, None], 0)
                total += heights.max()
            total += np.log(below[-1, -1])
        error, previous = abs(float(total) - previous), float(total)
        if not error > 1e-7 or values.size > 1e7:
            break
        breaks = np.sort(np.concatenate([breaks, (breaks[1:] + breaks[:-1]) / 2]))
    return Estimate(previous, error)
