"""Laplace's approximation of the inner coordinates, at any value of the outer ones.

Each outer point gets its own, and nothing is interpolated, so the neck of a funnel is served as
well as its mouth. It is a fixed function of the outer point, as exact importance ratios need.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import hadamard

from pymc_mixbf._proposals.explore.newton import Normals, Solver
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.points import power_of_two

_TOLERANCE = 0.01  # squared standard deviations from the mode
_MOST_PASSES = 15
MOST_ANCHORS, _ANCHOR_ELEMENTS = 32, 4_000_000
_COSTLY_HESSIAN = 8  # gradients, from which steps with an anchor's curvature pay
_MOST_SIGMA_POINTS = 8
_LONGEST_SHIFT = 10.0  # standard deviations
# Floats in a standard deviation: the fewest that give a smooth sum, and half way to that in digits.
_LEAST_RESOLUTION, _SAFE_RESOLUTION = 16.0, 1e8
_FUNNEL_SPAN = 1e4  # between the anchors' scales; with less, the data are merely far from zero


@dataclass(frozen=True)
class Laplace:
    solver: Solver
    outer: IntArray
    anchors: Normals  # solved points, from the nearest of which Newton's method starts
    is_exact: bool = False  # whether the inner coordinates are normal, so that one pass serves
    recentred: bool = False

    @classmethod
    def anchored(
        cls, solver: Solver, outer: IntArray, x: FloatArray, scale: FloatArray
    ) -> Self | None:
        """Starting from the points `x`, if most of their modes can be found."""
        x = x[: max(2, _ANCHOR_ELEMENTS // solver.elements)]
        anchors, _, converged = solver.climb(x, scale, 2 * _MOST_PASSES, _TOLERANCE)
        return cls(solver, outer, anchors[converged]) if converged.mean() >= 0.5 else None

    def reanchored(self, s: FloatArray) -> Self:
        s = s[: max(2, _ANCHOR_ELEMENTS // self.solver.elements)]
        plain = replace(self, recentred=False)
        pieces = self.solver.target.pieces(len(s), plain.cost)
        return replace(self, anchors=Normals(*pieces.run(lambda rows: plain.at(s[rows]).arrays)))

    @property
    def dimension(self) -> int:
        return self.solver.target.dimension - len(self.outer)

    @property
    def cost(self) -> float:
        """Nominal seconds for one outer point."""
        target = self.solver.target
        gradients = 1 + self._first_steps + self.recentred * len(self._sigma_points)
        each = target.gradient_cost + 1e-8 * target.dimension
        return (
            (1.0 if self.is_exact else 1.5) * self.solver.pass_cost
            + gradients * each
            + 4 * target.call_cost
        )

    @property
    def _first_steps(self) -> int:
        return 2 * (self.solver.gradients_per_pass >= _COSTLY_HESSIAN and not self.is_exact)

    def at(self, s: FloatArray) -> Normals:
        known = self.anchors.centre[:, self.outer]
        spread = np.maximum(known.std(axis=0), 1e-12)
        a, b = (s - known[0]) / spread, (known - known[0]) / spread
        distance = np.square(b).sum(axis=1) - 2 * a @ b.T
        normals = self.anchors[np.argmin(np.nan_to_num(distance), axis=1)]
        normals.centre[:, self.outer] = s
        start = normals[np.arange(len(s))]
        self.solver.solve(normals, _MOST_PASSES, _TOLERANCE, self._first_steps)
        failed = ~np.isfinite(normals.log_det + normals.centre.sum(axis=1))
        normals[failed] = start[failed]
        if self.recentred:
            self._recentre(normals)
        return normals

    def is_rounded(self, normals: Normals) -> BoolArray:
        """Whether draws would round onto the mode, as they do deep in the neck of a funnel.

        Their ratios could then be too large by any amount.
        """
        return self.solver.resolution(normals) < _LEAST_RESOLUTION

    @property
    def is_nearly_rounded(self) -> bool:
        """Whether the anchors go so far that way that part of the posterior may lie beyond."""
        resolution = self.solver.resolution(self.anchors)
        return bool(resolution.min() < min(_SAFE_RESOLUTION, resolution.max() / _FUNNEL_SPAN))

    @property
    def _sigma_points(self) -> FloatArray:
        """Points of the tail whose first two moments, within each small block, are normal ones."""
        structure = self.solver.structure
        count = power_of_two(
            1.41 * (structure.positions.max(initial=0) + 1), 1, _MOST_SIGMA_POINTS // 2
        )
        signs = hadamard(count)[:, structure.positions % count]
        return np.pad(np.concatenate([signs, -signs]), [(0, 0), (len(structure.head), 0)]).astype(
            float
        )

    def _recentre(self, normals: Normals) -> None:
        """Move from the mode towards the mean, by a step along the mean gradient around it.

        With many skewed groups, their common intercept has its mean far from the joint mode.
        """
        solver, structure = self.solver, self.solver.structure
        around = solver.gradients(solver.place(normals, self._sigma_points[None]))
        step = np.nan_to_num(solver.pull_back(normals, around.mean(axis=1, keepdims=True)))
        step = np.clip(step, -_LONGEST_SHIFT, _LONGEST_SHIFT)
        # In a long band, so few points would give the tail's own step more noise than signal.
        short = np.bincount(structure.blocks) <= _MOST_SIGMA_POINTS // 2
        tail = step[..., len(structure.head) :]
        tail[:] = np.clip(tail, -1, 1) * short[structure.blocks]
        normals.centre[:] = solver.place(normals, step)[:, 0]
