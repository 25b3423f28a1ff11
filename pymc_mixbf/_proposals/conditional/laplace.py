"""Laplace's approximation of the inner coordinates, at any value of the outer ones.

Each outer point gets its own, from the gradients there, so the neck of a funnel is served as well
as its mouth. It is a fixed function of the outer point, as exact importance ratios need.
"""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

import numpy as np
from scipy.linalg import hadamard

from pymc_mixbf._proposals.conditional.probing import Probing
from pymc_mixbf._proposals.sources import banded
from pymc_mixbf._proposals.sources.newton import Normals, Solver
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.points import power_of_two

_TOLERANCE = 0.01  # squared standard deviations from the mode
_MOST_PASSES = 15
_TESTED = 8  # points at which a basis of Hessians is priced
_BASIS_SIZES = 12, 24, 56  # two crossed effects need 7, and with correlated slopes 29
_LEAST_GAIN = 2.0  # that a basis must promise, since a point seldom needs only one pass
MOST_ANCHORS, _USUAL_ANCHORS, _ANCHOR_ELEMENTS = _TESTED + _BASIS_SIZES[-1], 24, 6_000_000
_MODE_COST = attrgetter("_mode_cost")
_COSTLY_HESSIAN = 8  # gradients, from which steps with an anchor's curvature pay
_SMALL_BLOCK = 4  # coordinates, which twice as many points match in mean and covariance
_LONGEST_SHIFT = 10.0  # standard deviations, for the head; 1 for the tail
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
    held: int = 0  # of the outer coordinates: so many are given, and no proposal draws them
    probing: Probing | None = None  # tried first at each point
    probed_cost: float = 0.0  # nominal seconds for a mode by it, with the points that it leaves

    @classmethod
    def anchored(
        cls, solver: Solver, outer: IntArray, x: FloatArray, scale: FloatArray
    ) -> Self | None:
        """Starting from the points `x`, if most of their modes can be found."""
        x = x[: max(2, _ANCHOR_ELEMENTS // solver.elements)]
        anchors, _, converged = solver.optimise(x, scale, 2 * _MOST_PASSES, _TOLERANCE)
        return cls(solver, outer, anchors[converged]) if converged.mean() >= 0.5 else None

    def reanchored(self, s: FloatArray, rng: np.random.Generator) -> Self:
        """At the first of the points `s`, and with their Hessians as a basis if that saves work."""
        s = s[: max(2, _ANCHOR_ELEMENTS // self.solver.elements)]
        tested, others = s[:_TESTED], s[_TESTED:]
        best, anchors = self._plain, self.anchors[:0]
        if self.probing:
            best = min(best, self._tested(self.probing, tested), key=_MODE_COST)
        for count in _BASIS_SIZES:
            least = Probing.pass_cost(self.solver, count)
            if len(others) < count or not _LEAST_GAIN * least < best._mode_cost:
                break
            anchors = Normals.joined(anchors, self._plain._solved(others[len(anchors) : count]))
            probing = Probing.of(self.solver, anchors, rng)
            best = min(
                best, replace(self, anchors=anchors)._tested(probing, tested), key=_MODE_COST
            )
        # Those that were tested come first, as fair ones by which to judge an integrator.
        rest = best._solved(np.concatenate([tested, others[len(anchors) : _USUAL_ANCHORS]]))
        return replace(best, anchors=Normals.joined(rest, anchors))

    @property
    def _plain(self) -> Self:
        return replace(self, probing=None)

    def _tested(self, probing: Probing, s: FloatArray) -> Self:
        sound, passes = probing.solve(self._starts(s), _TOLERANCE)
        cost = passes.mean() * Probing.pass_cost(self.solver, len(probing.basis))
        cost += (~sound).mean() * self._plain._mode_cost
        return replace(self, probing=probing, probed_cost=float(cost))

    @property
    def drawn(self) -> int:
        return len(self.outer) - self.held

    @property
    def dimension(self) -> int:
        return self.solver.target.dimension - len(self.outer)

    @property
    def cost(self) -> float:
        """Nominal seconds for one outer point."""
        return self._mode_cost + self.recentred * len(self._sigma_points) * self._gradient_cost

    @property
    def gradients(self) -> float:
        """Roughly how many one outer point takes."""
        hessian = len(self.probing.probes) + 1 if self.probing else self.solver.gradients_per_pass
        return 2 * hessian

    @property
    def _gradient_cost(self) -> float:
        return self.solver.target.gradient_cost + 1e-8 * self.solver.target.dimension

    @property
    def _mode_cost(self) -> float:
        fixed = self._gradient_cost + 4 * self.solver.target.call_cost
        if self.probing:
            return fixed + self.probed_cost
        passes = 1.0 if self.is_exact else 1.5
        return fixed + self._first_steps * self._gradient_cost + passes * self.solver.pass_cost

    @property
    def _first_steps(self) -> int:
        return 2 * (self.solver.gradients_per_pass >= _COSTLY_HESSIAN and not self.is_exact)

    def at(self, s: FloatArray) -> Normals:
        # With no outer coordinate there is one approximation, and the anchors are at it.
        normals = self._solved(s) if len(self.outer) else self.anchors[np.zeros(len(s), int)]
        return self.finished(normals)

    def finished(self, normals: Normals) -> Normals:
        """From approximations at the modes, which it may change in place."""
        if self.recentred:
            self._recentre(normals)
        return normals

    def _starts(self, s: FloatArray) -> Normals:
        known = self.anchors.centre[:, self.outer]
        spread = np.maximum(known.std(axis=0), 1e-12)
        a, b = (s - known[0]) / spread, (known - known[0]) / spread
        distance = np.square(b).sum(axis=1) - 2 * a @ b.T
        normals = self.anchors[np.argmin(np.nan_to_num(distance), axis=1)]
        normals.centre[:, self.outer] = s
        return normals

    def _solved(self, s: FloatArray) -> Normals:
        normals = self._starts(s)
        if self.probing:
            if (left := ~self.probing.solve(normals, _TOLERANCE)[0]).any():
                normals[left] = self._plain._solved(s[left])
            return normals
        return self.solved_from(normals)

    def solved_from(self, starts: Normals) -> Normals:
        """At their modes, or where Newton's method breaks down, as they are."""
        normals = starts[np.arange(len(starts))]
        self.solver.solve(normals, _MOST_PASSES, _TOLERANCE, self._first_steps)
        failed = ~np.isfinite(normals.log_det + normals.centre.sum(axis=1))
        normals[failed] = starts[failed]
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
        positions = structure.positions * self._in_small_block
        count = power_of_two(1.41 * (positions.max(initial=0) + 1), 1, _SMALL_BLOCK)
        signs = hadamard(count)[:, positions]
        return np.concatenate([signs, -signs]).astype(float)

    @property
    def _in_small_block(self) -> BoolArray:
        blocks = self.solver.structure.blocks
        return np.bincount(blocks)[blocks] <= _SMALL_BLOCK

    def _recentre(self, normals: Normals) -> None:
        """Move from the mode towards the mean, by a step along the mean gradient around it.

        With many skewed groups, their common intercept has its mean far from the joint mode. Along
        a series or over areas, the gap between them is most of the variance of a ratio.
        """
        solver, structure, signs = self.solver, self.solver.structure, self._sigma_points[None]
        offsets, small = banded.solve(normals.band, signs, transposed=True), self._in_small_block
        if not small.all():  # their skewness is mostly each one's own, so they may move together
            offsets = np.where(
                small, offsets, signs * banded.variances(normals.band)[:, None] ** 0.5
            )
        x = np.repeat(normals.centre[:, None], signs.shape[1], axis=1)
        x[..., structure.tail] += offsets
        step = solver.pull_back(normals, solver.gradients(x).mean(axis=1, keepdims=True))
        longest = np.append(np.full(len(structure.head), _LONGEST_SHIFT), np.ones(len(small)))
        normals.centre[:] = solver.place(normals, np.clip(np.nan_to_num(step), -longest, longest))[
            :, 0
        ]
