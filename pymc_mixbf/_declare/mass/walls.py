"""Coordinates in which the inequalities that a factor requires always hold.

An order on 12 values leaves one part in 479 million of a prior, which no draw would find. In a
model's free coordinates each of its inequalities is nearly always a flat wall, even for shares of
a simplex. The distances from the walls then serve as coordinates, and the integrand has no edge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special, stats

from pymc_mixbf._declare.probe import fixed_rng
from pymc_mixbf._records import FloatArray

_MOST_WALLS = 256  # every pair of 23 values; the work of finding them grows as the square
_HALVINGS = 50  # of a segment that crosses a wall, which leaves only rounding
_FLAT = 1e-8  # the relative error of a plane that counts as rounding
_TAIL = 3.0  # the index of the distances: it suits priors from the normal to the Cauchy


@dataclass(frozen=True)
class Interior:
    """Maps all of space to the side of some walls, `normals @ z > offsets`, that is allowed."""

    normals: FloatArray  # one row for each wall, then enough axes to make it square
    offsets: FloatArray
    scales: FloatArray  # the usual distance from each wall

    def points(self, free: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With their log Jacobians. A standard normal gives a distance that is Pareto."""
        ranks, along = np.split(free, [len(self.offsets)], axis=1)
        log_tails = special.log_ndtr(-ranks)
        distances = self.scales * _TAIL * np.expm1(-log_tails / _TAIL)
        slopes = np.log(self.scales) + stats.norm.logpdf(ranks) - (1 + 1 / _TAIL) * log_tails
        heights = np.hstack([self.offsets + distances, along])
        volume = np.linalg.slogdet(self.normals)[1]
        return heights @ linalg.inv(self.normals).T, slopes.sum(axis=1) - volume

    def seeds(self, draws: FloatArray) -> FloatArray:
        """Free coordinates on the scale of draws that took no account of the walls."""
        ranks = fixed_rng().normal(size=(len(draws), len(self.offsets)))
        return np.hstack([ranks, draws @ self.normals[len(self.offsets) :].T])


def find_walls(margin: Callable[[FloatArray], FloatArray], draws: FloatArray) -> FloatArray:
    """Rows w with w @ (z, 1) > 0, for each margin (points, margins) that is zero on a plane."""
    return _binding(_flat_walls(margin, draws))


def confined_to(walls: FloatArray, columns: np.ndarray) -> FloatArray:
    """Those that involve no other coordinates than these, in terms of these."""
    others = np.delete(walls[:, :-1], columns, axis=1)
    return walls[np.abs(others).sum(axis=1) < _FLAT][:, [*columns, -1]]


def interior(walls: FloatArray, draws: FloatArray) -> Interior:
    """Walls that cannot be coordinates beside the others stay as edges of the density."""
    walls = walls[_independent(walls[:, :-1])]
    normals, offsets = walls[:, :-1], -walls[:, -1]
    spread = np.median(np.abs(draws @ normals.T - offsets), axis=0)
    # The gaps between n sorted draws are about 3 / n times the distance between any two.
    scales = spread * min(1, 3 / len(walls))
    # The other coordinates are those that the distances move least, such as an order's middle.
    axes = np.eye(draws.shape[1])[np.argsort(linalg.norm(linalg.pinv(normals), axis=1))]
    rows = np.vstack([normals, axes])
    return Interior(rows[_independent(rows)], offsets, scales)


def _flat_walls(margin: Callable[[FloatArray], FloatArray], draws: FloatArray) -> FloatArray:
    """Each is fitted to points at which its margin changes sign."""
    at_draws, size = margin(draws), draws.shape[1]
    inside, outside, count = at_draws > 0, at_draws < 0, 2 * size + 8
    crossed = np.flatnonzero(inside.any(axis=0) & outside.any(axis=0))
    if not 0 < len(crossed) <= _MOST_WALLS:
        return np.empty((0, size + 1))
    rng, own = fixed_rng(), np.repeat(crossed, count)
    near, far = (
        np.vstack([rng.choice(draws[side[:, k]], count) for k in crossed])
        for side in (inside, outside)
    )
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        allowed = (margin(middle)[np.arange(len(own)), own] > 0)[:, None]
        near, far = np.where(allowed, middle, near), np.where(allowed, far, middle)
    walls, extended = [], np.c_[draws, np.ones(len(draws))]
    units = np.median(np.abs(extended), axis=0) + np.finfo(float).tiny
    on_walls = np.c_[near, np.ones(len(own))] / units
    on_walls /= linalg.norm(on_walls, axis=1, keepdims=True)  # or a far point would drown the rest
    for k, points in zip(crossed, np.split(on_walls, len(crossed)), strict=True):
        _, extents, axes = linalg.svd(points)
        if extents[-1] < _FLAT * extents[-2]:
            wall = axes[-1] / units / linalg.norm((axes[-1] / units)[:-1])
            sides = np.sign(extended @ wall) * np.sign(at_draws[:, k])
            if np.nanmin(sides) >= 0 or np.nanmax(sides) <= 0:  # or else there is a second wall
                walls.append(wall * np.sign(np.nansum(sides)))
    return np.reshape(walls, (-1, size + 1))


def _binding(walls: FloatArray) -> FloatArray:
    """Without those that the others imply, as a < b and b < c imply a < c."""
    kept, always = np.ones(len(walls), bool), np.eye(walls.shape[1])[-1]
    for k, wall in enumerate(walls):
        kept[k] = False
        kept[k] = optimize.nnls(np.vstack([walls[kept], always]).T, wall)[1] > _FLAT**0.5
    return walls[kept]


def _independent(rows: FloatArray) -> list[int]:
    """Those that are no combination of earlier ones."""
    kept: list[int] = []
    for k in range(len(rows)):
        if np.linalg.matrix_rank(rows[[*kept, k]], tol=_FLAT**0.5) > len(kept):
            kept.append(k)
    return kept
