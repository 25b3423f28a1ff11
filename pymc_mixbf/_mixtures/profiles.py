"""Quick proposals in a few coordinates, such as log variances, for many models at once.

Newton's method on the values finds each model's centre and axes. The density is then measured along
each axis, which follows the long tail that the log of a scale has on one side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.ratios import log_sum

# For some of the models, and points by (model, point, coordinate).
LogDensity = Callable[[IntArray, FloatArray], FloatArray]

# Standard deviations from the centre: where the density is measured, and where it is interpolated.
# Between the second, the log density is linear. The far ones find where a likelihood levels off.
_MEASURED = np.array([0.0, 1.0, 2.0, 3.5, 6.0, 12.0, 24.0])
_NODES = np.interp(np.arange(19) / 3, np.arange(7), _MEASURED)
_MOST_STEPS = 30
_SETTLED_STEP, _SETTLED_CURVATURE = 0.6, 0.8  # in standard deviations, and as a log
_CURVATURES = 0.25, 400.0  # so an axis may double in one step, or shrink to a twentieth
_LONGEST_STEP = 2.0, 4.0  # in the coordinate, usually a log, or in standard deviations if more
_SETBACK = 0.7  # a step that lowers the log density by more is halved
_DEEP = 200.0  # log density below the centre, which stands for none
# With several axes some points are drawn wider, to reach the corners of a funnel: their shares, and
# by how much, over the root of the number of axes. Without them, a mean and a scale from 12 values
# were too low by their own error on average.
_SHARES, _WIDENINGS = np.array([0.75, 0.1875, 0.0625]), np.array([0.0, 1.0, 3.0])
# The slope of the last piece, which has no end: its least, and its share of the one before.
_LEAST_SLOPE, _TAIL = 0.05, 0.9


@dataclass(frozen=True)
class Profiles:
    """Arrays by model. A coordinate that a model lacks has an axis of zeros."""

    centre: FloatArray
    axes: FloatArray  # by (model, axis, coordinate)
    heights: FloatArray  # log density by (model, axis, side, node)

    def __getitem__(self, rows: IntArray | slice) -> "Profiles":
        return Profiles(self.centre[rows], self.axes[rows], self.heights[rows])

    @property
    def arrays(self) -> tuple[FloatArray, ...]:
        return self.centre, self.axes, self.heights

    @staticmethod
    def evaluations(dimension: int) -> int:
        """About how many a fit takes."""
        return (3 * len(_stencil(dimension)) + 2 * (len(_MEASURED) - 1) * dimension) * bool(
            dimension
        )

    @classmethod
    def fit(
        cls, logp: LogDensity, present: BoolArray, start: FloatArray, scale: FloatArray
    ) -> "Profiles":
        """`present` says which coordinates each model has. `start` and `scale` may be by model."""
        n, d = present.shape
        start, scale = (np.broadcast_to(x, (n, d)) for x in (start, scale))
        fits = cls(start.copy(), np.zeros((n, d, d)), np.zeros((n, d, 2, len(_NODES))))
        counts = present.sum(axis=1)
        for k in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == k)
            own = present[rows].nonzero()[1].reshape(-1, k)
            part = partial(_in_own_coordinates, logp, start, rows, own)
            centre, axes = _modes(
                part, start[rows[:, None], own], np.eye(k) * scale[rows[:, None], own][:, None]
            )
            fits.centre[rows[:, None], own] = centre
            fits.axes[rows[:, None], own] = axes @ np.eye(d)[own]
            fits.heights[rows[:, None], own] = _heights(part, centre, axes)
        return fits

    def at(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Points and their log density, for uniform `u` by (model, point, 1 + axis)."""
        present, pieces = np.asarray(self.axes.any(axis=2)), _Pieces.of(self.heights)
        counts = present.sum(axis=1)[:, None, None]
        widths = 1 + _WIDENINGS * (counts > 1) / np.sqrt(np.maximum(counts, 1))
        chosen = np.cumsum(_SHARES)[:-1].searchsorted(u[..., :1])
        z = pieces.quantiles(u[..., 1:]) * np.take_along_axis(widths, chosen, axis=2)
        parts = [
            ((pieces.log_density(z / width) - np.log(width)) * present[:, None]).sum(axis=2)
            for width in np.split(widths, len(_SHARES), axis=2)
        ]
        log_density = log_sum(np.array(parts) + np.log(_SHARES)[:, None, None], axis=0)
        log_det = np.linalg.slogdet(self.axes + np.eye(z.shape[2]) * ~present[:, None])[1]
        return self.centre[:, None] + z @ self.axes, log_density - log_det[:, None]


@dataclass(frozen=True)
class _Pieces:
    """Densities that are exponential outwards from each node, by (model, axis, side, node)."""

    heights: FloatArray  # normalised
    slopes: FloatArray
    rises: FloatArray  # of the density over each piece, relative to its start

    @classmethod
    def of(cls, heights: FloatArray) -> "_Pieces":
        slopes = np.diff(heights) / np.diff(_NODES)
        last = np.minimum(_TAIL * slopes[..., -1:], -_LEAST_SLOPE)
        slopes = np.concatenate([np.where(np.abs(slopes) < 1e-9, 1e-9, slopes), last], axis=3)
        rises = np.expm1(slopes * np.append(np.diff(_NODES), np.inf))
        total = (np.exp(heights) * rises / slopes).sum(axis=(2, 3), keepdims=True)
        return cls(heights - np.log(total), slopes, rises)

    def _flat(self, is_right: BoolArray, node: IntArray) -> IntArray:
        """Positions in the arrays, of pieces by (model, point, axis)."""
        n, k = self.heights.shape[:2]
        return (2 * np.arange(n * k).reshape(n, 1, k) + is_right) * len(_NODES) + node

    def quantiles(self, u: FloatArray) -> FloatArray:
        mass = np.exp(self.heights) * self.rises / self.slopes
        left = mass[:, None, :, 0].sum(axis=3)
        is_right, outwards = u > left, np.abs(u - left)
        inner = np.cumsum(mass, axis=3) - mass  # between the centre and each node
        first, node = self._flat(is_right, np.zeros(1, int)), np.zeros(u.shape, int)
        for i in range(1, len(_NODES)):
            node += outwards > inner.take(first + i)
        at = first + node
        share = np.minimum((outwards - inner.take(at)) / mass.take(at), 1 - 2.0**-53)
        distance = _NODES[node] + np.log1p(share * self.rises.take(at)) / self.slopes.take(at)
        return np.where(is_right, distance, -distance)

    def log_density(self, z: FloatArray) -> FloatArray:
        node = _NODES.searchsorted(np.abs(z), "right") - 1
        at = self._flat(z > 0, node)
        return self.heights.take(at) + self.slopes.take(at) * (np.abs(z) - _NODES[node])


def _in_own_coordinates(
    logp: LogDensity,
    start: FloatArray,
    rows: IntArray,
    own: IntArray,
    some: IntArray,
    x: FloatArray,
) -> FloatArray:
    points = np.repeat(start[rows[some], None], x.shape[1], axis=1)
    np.put_along_axis(points, own[some, None], x, axis=2)
    return logp(rows[some], points)


def _stencil(k: int) -> FloatArray:
    """The centre, a step to each side along each axis, and one along each pair of axes."""
    steps = np.eye(k)
    return np.vstack([np.zeros(k), steps, -steps, *(a + b for a, b in combinations(steps, 2))])


def _modes(logp: LogDensity, centre: FloatArray, axes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The centres and their axes. Differences span a whole axis, so noise does little harm."""
    n, k = centre.shape
    stencil, active = _stencil(k), np.arange(n)
    before, top = centre.copy(), np.full(n, -np.inf)
    for _ in range(_MOST_STEPS):
        values = logp(active, centre[active, None] + stencil @ axes[active])
        fell = ~(values[:, 0] > top[active] - _SETBACK)
        back, rows, values = active[fell], active[~fell], values[~fell]
        centre[back] = (centre[back] + before[back]) / 2
        before[rows], top[rows] = centre[rows], values[:, 0]
        step, root, curvatures = _newton(np.maximum(values - values[:, :1], -_DEEP), k)
        move = (step[:, None] @ axes[rows])[:, 0]
        longest = np.maximum(
            _LONGEST_STEP[0], _LONGEST_STEP[1] * np.linalg.norm(axes[rows], axis=1)
        )
        centre[rows] += move / np.maximum(np.abs(move) / longest, 1).max(axis=1, keepdims=True)
        axes[rows] = _nearest_to_coordinates(root @ axes[rows])
        unsettled = (np.abs(step) > _SETTLED_STEP) | (
            np.abs(np.log(curvatures)) > _SETTLED_CURVATURE
        )
        if not len(active := np.append(back, rows[unsettled.any(axis=1)])):
            break
    return centre, axes


def _newton(values: FloatArray, k: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """From values on the stencil, less that at its centre: the step, new axes and curvatures."""
    _, ahead, behind, pairs = np.split(values, [1, 1 + k, 1 + 2 * k], axis=1)
    precision, (i, j) = np.eye(k) * -(ahead + behind)[:, None], np.triu_indices(k, 1)
    precision[:, i, j] = precision[:, j, i] = ahead[:, i] + ahead[:, j] - pairs
    curvatures, vectors = np.linalg.eigh(precision)
    curvatures = np.maximum(np.abs(curvatures), _CURVATURES[0])
    step = (((ahead - behind)[:, None] / 2 @ vectors) / curvatures[:, None]) @ vectors.mT
    return (
        step[:, 0],
        vectors.mT / np.sqrt(np.minimum(curvatures, _CURVATURES[1]))[..., None],
        curvatures,
    )


def _nearest_to_coordinates(axes: FloatArray) -> FloatArray:
    """Axes with the same covariance. A long tail lies along a coordinate, and so should an axis."""
    scale = np.linalg.norm(axes, axis=1, keepdims=True)
    _, stretch, turn = np.linalg.svd(axes / scale)
    return (turn.mT * stretch[:, None]) @ turn * scale


def _heights(logp: LogDensity, centre: FloatArray, axes: FloatArray) -> FloatArray:
    n, k = centre.shape
    z = (np.eye(k)[:, None, None] * np.outer([-1, 1], _MEASURED[1:])[..., None]).reshape(-1, k)
    values = logp(np.arange(n), centre[:, None] + np.vstack([np.zeros(k), z]) @ axes)
    heights = np.empty((n, k, 2, len(_MEASURED)))
    heights[..., 0], heights[..., 1:] = values[:, :1, None], values[:, 1:].reshape(n, k, 2, -1)
    heights = np.maximum(heights, -1e300)
    heights = np.maximum(heights - heights.max(axis=(2, 3), keepdims=True), -_DEEP)
    # The root of the fall in log density is linear for a normal density, and nearly so for others.
    weights = [np.interp(_NODES, _MEASURED, one) for one in np.eye(len(_MEASURED))]
    return -np.square(np.sqrt(-heights) @ weights)
