"""Normal approximations at many modes at once, by Newton's method on the gradient alone.

The coordinates are split into a *tail*, whose members are independent given the rest (the groups
of a hierarchical model), and a dense *head*. A Hessian then costs one gradient for each head
coordinate and one for the whole tail. Differences are taken along the axes of the current
approximation, so that each pass refines the last, however badly the problem is scaled.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from pymc_mixbf._backend.tracing.linalg import cholesky, inverse
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._targets.target import Target

_STEP = 1e-3  # of the differences, in standard deviations
_LENGTHS = np.array([10.0, 3.0, 0.4, 0.1, 1e-2, 1e-3, 1e-5])
_MOST_GROWTH = 30.0  # of a standard deviation in one pass


@dataclass
class Normals:
    """``x[head] = centre[head] + factor u``, ``x[tail] = centre[tail] + lean u + scale v``."""

    centre: FloatArray  # (n, d), with the coordinates that are held fixed
    factor: FloatArray  # (n, head, head)
    lean: FloatArray  # (n, tail, head)
    scale: FloatArray  # (n, tail)

    def __getitem__(self, rows: Any) -> "Normals":
        return Normals(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __setitem__(self, rows: Any, other: "Normals") -> None:
        for f in fields(self):
            getattr(self, f.name)[rows] = getattr(other, f.name)

    @property
    def log_det(self) -> FloatArray:
        return np.linalg.slogdet(self.factor)[1] + np.log(self.scale).sum(axis=1)


@dataclass(frozen=True)
class Solver:
    target: Target
    head: IntArray
    tail: IntArray

    @property
    def pass_cost(self) -> float:
        """Nominal seconds for one Newton step at one point."""
        h, t = len(self.head), len(self.tail)
        algebra = 1e-5 + 6e-8 * (h + 2) * (h + t) + 1e-9 * h * h * (h + t)
        return (h + 2) * self.target.gradient_cost + algebra

    @property
    def elements(self) -> int:
        """Numbers held for one point."""
        return (len(self.head) + 2) * self.target.dimension

    def start(self, x: FloatArray, scale: FloatArray) -> Normals:
        n, h = len(x), len(self.head)
        factor = np.tile(np.diag(scale[self.head]), (n, 1, 1))
        lean = np.zeros((n, len(self.tail), h))
        return Normals(x.copy(), factor, lean, np.tile(scale[self.tail], (n, 1)))

    def place(self, normals: Normals, u: FloatArray, v: FloatArray) -> FloatArray:
        """Points for standardised heads `u` and tails `v`, each (n, points, coordinates)."""
        x = np.repeat(normals.centre[:, None], u.shape[1], axis=1)
        x[..., self.head] += u @ normals.factor.mT
        x[..., self.tail] += u @ normals.lean.mT + v * normals.scale[:, None]
        return x

    def standardise(self, normals: Normals, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The inverse of `place`."""
        offset = x - normals.centre[:, None]
        u = offset[..., self.head] @ inverse(normals.factor).mT
        return u, (offset[..., self.tail] - u @ normals.lean.mT) / normals.scale[:, None]

    def pull_back(self, normals: Normals, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Gradients, (n, points, d), in the standardised coordinates."""
        tail = gradient[..., self.tail]
        head = gradient[..., self.head] @ normals.factor + tail @ normals.lean
        return head, tail * normals.scale[:, None]

    def gradients(self, x: FloatArray) -> FloatArray:
        return self.target.logp_and_gradient(x.reshape(-1, x.shape[-1]))[1].reshape(x.shape)

    def solve(
        self, normals: Normals, passes: int, tolerance: float
    ) -> tuple[FloatArray, BoolArray]:
        """Move `normals` to their modes. Returns the log density there, and which got there."""
        logp, gradient = self.target.logp_and_gradient(normals.centre)
        converged = np.zeros(len(logp), dtype=bool)
        active = np.flatnonzero(np.isfinite(logp) & np.isfinite(gradient).all(axis=1))
        failures = np.zeros(len(logp), dtype=int)
        for _ in range(passes):
            if not len(active):
                break
            current, settled = self._refactored(normals[active], gradient[active])
            before = self._decrement(current, gradient[active])
            value, slope, moved = self._stepped(current, logp[active], gradient[active])
            normals[active], logp[active], gradient[active] = current, value, slope
            after = self._decrement(current, slope)
            # The Hessian is from before the step: good if that was short or the density normal.
            done = settled & (after < tolerance) & ((before < 50 * tolerance) | (after < 1e-7))
            converged[active] = done
            failures[active] = np.where(moved, 0, failures[active] + 1)
            active = active[~done & (failures[active] < 4) & np.isfinite(after)]
        return logp, converged

    def _decrement(self, normals: Normals, gradient: FloatArray) -> FloatArray:
        """The largest squared distance to the mode along any axis, in standard deviations."""
        return np.square(np.concatenate(self.pull_back(normals, gradient[:, None]), 2)).max((1, 2))

    def _refactored(self, normals: Normals, gradient: FloatArray) -> tuple[Normals, BoolArray]:
        """With the Hessian at the centre, and whether that was well measured and a maximum's."""
        n, h, t = len(gradient), len(self.head), len(self.tail)
        steps = _STEP * np.eye(h + 1)
        u, v = steps[None, :, :h], np.broadcast_to(steps[None, :, h:], (1, h + 1, t))
        change = gradient[:, None] - self.gradients(self.place(normals, u, v))
        head, tail = self.pull_back(normals, change / _STEP)
        broken = ~(np.isfinite(head).all(axis=(1, 2)) & np.isfinite(tail).all(axis=(1, 2)))
        # A step that overflowed or left the support was too long: shrink all axes.
        head[broken], tail[broken] = 1e3 * np.eye(h + 1, h), 1e3 * np.eye(h + 1)[:, h:]

        least = _MOST_GROWTH**-2
        curvature = np.maximum(np.abs(tail[:, h]), least)
        response = -tail[:, :h].mT / curvature[..., None]
        schur = head[:, :h] + tail[:, :h] @ response
        schur = (schur + schur.mT) / 2
        root = inverse(cholesky(schur)).mT
        odd = ~(np.abs(root).max(axis=(1, 2), initial=0) < _MOST_GROWTH)
        if odd.any():
            values, vectors = np.linalg.eigh(np.nan_to_num(schur[odd], posinf=0, neginf=0))
            root[odd] = vectors / np.sqrt(np.maximum(np.abs(values), least))[:, None]
        sharpest = np.maximum(curvature.max(axis=1), np.abs(schur).reshape(n, -1).max(1, initial=0))
        settled = ~broken & ~odd & (tail[:, h] > least).all(axis=1) & (sharpest < 1e3)
        lean = (normals.lean + normals.scale[..., None] * response) @ root
        scale = normals.scale / np.sqrt(curvature)
        return Normals(normals.centre, normals.factor @ root, lean, scale), settled

    def _stepped(
        self, normals: Normals, logp: FloatArray, gradient: FloatArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Take Newton's step in place, or another length of it where that goes astray."""
        u, v = self.pull_back(normals, gradient[:, None])
        expected = (np.square(u).sum(axis=(1, 2)) + np.square(v).sum(axis=(1, 2))) / 2
        x = self.place(normals, u, v)[:, 0]
        value, slope = self.target.logp_and_gradient(x)
        slack = 1e-9 * (1 + np.abs(logp))
        astray = np.flatnonzero(~(np.abs(value - logp - expected) < 0.2 * expected + slack))
        if len(astray):
            lengths = _LENGTHS[:, None]
            tried = self.place(normals[astray], lengths * u[astray], lengths * v[astray])
            values = self.target.logp(tried.reshape(-1, x.shape[1])).reshape(len(astray), -1)
            better = values.max(axis=1) > value[astray]
            rows = astray[better]
            x[rows] = tried[better, values.argmax(axis=1)[better]]
            value[rows], slope[rows] = self.target.logp_and_gradient(x[rows])
        moved = (value > logp - slack) & np.isfinite(slope).all(axis=1)
        normals.centre[moved] = x[moved]
        return np.where(moved, value, logp), np.where(moved[:, None], slope, gradient), moved


def coupling(target: Target, x: FloatArray, scale: FloatArray) -> Any:
    """The sparsity pattern of the Hessian at `x`, or None if it is too dense to be of use."""
    d, blocks = target.dimension, []
    chunk = max(1, min(d, 1_000_000 // d))
    for first in range(0, d, chunk):
        moved = np.arange(first, min(d, first + chunk))
        points = np.tile(x, (len(moved) + 1, 1))
        points[np.arange(len(moved)), moved] += 1e-2 * scale[moved]
        gradient = target.logp_and_gradient(points)[1]
        change = np.abs(gradient[:-1] - gradient[-1])
        blocks.append(sparse.csr_array(~(change <= 1e-10 * np.abs(gradient[-1]))))
        if sum(block.nnz for block in blocks) > 10_000_000:
            return None
    pattern = sparse.vstack(blocks).tocsr()
    return (pattern + pattern.T).tocsr()


def solver_for(target: Target, free: BoolArray, pattern: Any) -> Solver:
    """A solver for the `free` coordinates, with as many of them in the tail as is easily found."""
    candidates = np.flatnonzero(free)
    if pattern is None:
        return Solver(target, candidates[:-1], candidates[-1:])
    available, tail = free.copy(), []
    for j in candidates[np.argsort((pattern @ free.astype(int))[candidates], kind="stable")]:
        if available[j]:
            tail.append(j)
            available[pattern.indices[pattern.indptr[j] : pattern.indptr[j + 1]]] = False
    return Solver(target, np.setdiff1d(candidates, tail), np.sort(tail))
