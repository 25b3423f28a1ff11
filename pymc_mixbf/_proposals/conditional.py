"""A proposal for hierarchical models: a few outer coordinates, and the rest given those.

Given its scale parameters a hierarchical model is nearly normal, centred or not. Each outer point
gets its own Laplace approximation, with a warp for each independent group, and several inner
points share it. Nothing is interpolated, so the neck of a funnel is served as well as its mouth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_mixbf._proposals.newton import Normals, Solver
from pymc_mixbf._proposals.points import log_normal, mirrored_points
from pymc_mixbf._proposals.warp import Warp, hermite
from pymc_mixbf._records import FloatArray, IntArray

_NODES, _NODE_WEIGHTS = hermegauss(4)
_PROJECTION = np.array(hermite(_NODES, 0)) * _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
_CHUNK_ELEMENTS = 1_000_000


class Outer(Protocol):
    def draw(
        self, size: int, rngs: Sequence[np.random.Generator], mirror: bool = True
    ) -> tuple[FloatArray, FloatArray]: ...

    def log_density(self, x: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class Inner:
    """Approximates the other coordinates given the `outer` ones, starting from solved anchors."""

    solver: Solver
    outer: IntArray
    anchors: Normals
    warp_steps: int

    @property
    def cost(self) -> float:
        """Nominal seconds for one outer point."""
        warping = 4 * (self.solver.target.gradient_cost + 1e-7 * len(self.solver.tail))
        return self.solver.pass_cost * (2.5 if self.warp_steps else 1.5) + self.warp_steps * warping

    def solve(self, s: FloatArray, passes: int = 15) -> tuple[Normals, Warp]:
        known = self.anchors.centre[:, self.outer]
        spread = np.maximum(known.std(axis=0), 1e-12)
        a, b = s / spread, known / spread
        distance = np.square(b - b[0]).sum(axis=1) - 2 * (a - b[0]) @ (b - b[0]).T
        normals = self.anchors[np.argmin(np.nan_to_num(distance), axis=1)]
        normals.centre[:, self.outer] = s
        start = normals[np.arange(len(s))]
        self.solver.solve(normals, passes, tolerance=0.01)
        failed = ~np.isfinite(normals.log_det + normals.centre.sum(axis=1))
        normals[failed] = start[failed]
        warp = Warp.identity((len(s), 1, len(self.solver.tail)))
        for _ in range(self.warp_steps):
            warp = self._warp_step(normals, warp)
        return normals, warp

    def _warp_step(self, normals: Normals, warp: Warp) -> Warp:
        """Fit each group's skewness by quadrature, all at once, and recentre the head to match."""
        nodes = _NODES[None, :, None]
        still = np.zeros((1, len(_NODES), len(self.solver.head)))
        x = self.solver.place(normals, still, warp.forward(nodes)[0])
        head, tail = self.solver.pull_back(normals, self.solver.gradients(x))
        shift = np.clip(np.nan_to_num(_PROJECTION[:1] @ head), -10, 10)
        normals.centre[:] = self.solver.place(normals, shift, np.zeros_like(warp.shift))[:, 0]
        misfit = _PROJECTION @ np.clip(warp.residual(nodes, tail), -8, 8)
        return warp.improved(misfit.transpose(1, 0, 2)[:, :, None], 0.9)

    def chunks(self, count: int, points: int) -> list[slice]:
        each = self.solver.elements + points * self.solver.target.dimension
        rows = max(1, _CHUNK_ELEMENTS // each)
        return [slice(i, i + rows) for i in range(0, count, rows)]

    def forward(self, s: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Points and their conditional log density, for `u` of shape (outer, inner, ...)."""
        h = len(self.solver.head)
        x, log_density = np.empty((*u.shape[:2], self.solver.target.dimension)), log_normal(u)
        for rows in self.chunks(*u.shape[:2]):
            normals, warp = self.solve(s[rows])
            v, warped = warp.forward(u[rows, :, h:])
            x[rows] = self.solver.place(normals, u[rows, :, :h], v)
            log_density[rows] -= warped + normals.log_det[:, None]
        return x, log_density

    def log_density(self, x: FloatArray) -> FloatArray:
        result = np.empty(len(x))
        for rows in self.chunks(len(x), 1):
            normals, warp = self.solve(x[rows, self.outer])
            u, v = self.solver.standardise(normals, x[rows, None])
            w, warped = warp.inverse(v)
            result[rows] = (log_normal(u) + log_normal(w) - warped)[:, 0] - normals.log_det
        return np.where(np.isnan(result), -np.inf, result)


@dataclass(frozen=True)
class Conditional:
    outer: Outer
    inner: Inner
    group: int  # points that share one outer point

    @property
    def cost(self) -> float:
        solver = self.inner.solver
        return (
            self.inner.cost / self.group + 8e-8 * solver.target.dimension + 2e-10 * solver.elements
        )

    @property
    def description(self) -> str:
        count = len(self.inner.outer)
        return f"conditional on {count} coordinate{'s' * (count > 1)}"

    def draw(self, size: int, rngs: Sequence[np.random.Generator]) -> tuple[FloatArray, FloatArray]:
        group, solver = min(self.group, size), self.inner.solver
        s, outer_density = self.outer.draw(size // group, rngs, mirror=False)
        u = mirrored_points(size, len(solver.head) + len(solver.tail), rngs)
        x, inner_density = self.inner.forward(s, u.reshape(len(s), group, -1))
        return x.reshape(len(u), -1), (inner_density + outer_density[:, None]).ravel()

    def log_density(self, x: FloatArray) -> FloatArray:
        return self.outer.log_density(x[:, self.inner.outer]) + self.inner.log_density(x)
