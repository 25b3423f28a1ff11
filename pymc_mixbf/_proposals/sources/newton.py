"""Normal approximations at many modes at once, by Newton's method on the gradient alone.

Differences are taken along the axes of the current approximation, so that each pass refines the
last, however badly the problem is scaled.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pymc_mixbf._backend.tracing.linalg import cholesky, inverse, inverse_lower
from pymc_mixbf._proposals.sources import banded
from pymc_mixbf._proposals.sources.structure import Structure
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._targets.target import Target

STEP = 1e-3  # of the differences, in standard deviations
# Multiples of Newton's step that are tried where it goes astray.
_LENGTHS = np.array([10.0, 3.0, 0.4, 0.1, 1e-2, 1e-3, 1e-5])
_MOST_GROWTH = 30.0  # of a standard deviation in one pass; as much shrinking needs another pass
_TYPICAL_PASSES = 12  # from a draw of the prior
_MOST_FAILURES = 4  # steps in a row that find nothing higher
# Down an exponential tail each pass gains one factor of e, so passes that gain this much are free.
_FAR_GAIN, _MOST_EXTENSION = 1e3, 6
_EXPLODED = 1e50  # a change of gradient that is as good as an overflow, and would soon make one
_EXACT = 1e-7  # squared distance left after a step, which shows that the density is normal


@dataclass
class Normals:
    """``x[head] = centre[head] + u factor``, ``x[tail] = centre[tail] + u lean + v / band``."""

    centre: FloatArray  # (n, d), with the coordinates that are held fixed
    factor: FloatArray  # (n, head, head)
    lean: FloatArray  # (n, head, tail)
    band: FloatArray  # (n, tail, width + 1): the Cholesky factor of the tail's precision
    head_log_det: FloatArray  # (n,), of `factor`

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, rows: Any) -> "Normals":
        return Normals(*(array[rows] for array in self.arrays))

    def __setitem__(self, rows: Any, other: "Normals") -> None:
        for array, new in zip(self.arrays, other.arrays, strict=True):
            array[rows] = new

    @classmethod
    def joined(cls, *parts: "Normals") -> "Normals":
        return cls(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))

    @property
    def arrays(self) -> list[FloatArray]:
        return [getattr(self, f.name) for f in fields(self)]

    @property
    def log_det(self) -> FloatArray:
        return self.head_log_det - np.log(self.band[..., 0]).sum(axis=1)


@dataclass(frozen=True)
class Solver:
    target: Target
    structure: Structure

    @property
    def pass_cost(self) -> float:
        """Nominal seconds for one Newton step at one point."""
        return self.structure.seconds(self.target.gradient_cost) + 2 * self.target.call_cost

    @property
    def gradients_per_pass(self) -> int:
        return len(self.structure.head) + self.structure.colour_count + 1

    @property
    def elements(self) -> int:
        """Numbers held for one point."""
        return (self.gradients_per_pass + self.structure.width + 1) * self.target.dimension

    @property
    def optimisation_cost(self) -> float:
        return _TYPICAL_PASSES * self.pass_cost

    def optimise(
        self, x: FloatArray, scale: FloatArray, passes: int, tolerance: float
    ) -> tuple[Normals, FloatArray, BoolArray]:
        """`solve` from points that may be far from any mode."""
        normals = self._start(x, scale)
        return normals, *self.solve(normals, passes, tolerance)

    def _start(self, x: FloatArray, scale: FloatArray) -> Normals:
        head, tail, n = self.structure.head, self.structure.tail, len(x)
        band = np.zeros((n, len(tail), self.structure.width + 1))
        band[..., 0] = 1 / scale[tail]
        factor = np.tile(np.diag(scale[head]), (n, 1, 1))
        lean, log_det = np.zeros((n, len(head), len(tail))), np.full(n, np.log(scale[head]).sum())
        return Normals(x.copy(), factor, lean, band, log_det)

    def place(self, normals: Normals, w: FloatArray) -> FloatArray:
        """Points for standardised coordinates `w`, by (n, points, head and then tail)."""
        return self._moved(np.repeat(normals.centre[:, None], w.shape[1], axis=1), normals, w)

    def offsets(self, normals: Normals, w: FloatArray) -> FloatArray:
        """The same, from the centres."""
        return self._moved(np.zeros((*w.shape[:2], self.target.dimension)), normals, w)

    def _moved(self, x: FloatArray, normals: Normals, w: FloatArray) -> FloatArray:
        head, tail = self.structure.head, self.structure.tail
        u, v = w[..., : len(head)], w[..., len(head) :]
        offset = banded.solve(normals.band, v, transposed=True)
        if len(head):
            x[..., head] += u @ normals.factor
            offset += u @ normals.lean
        x[..., tail] += offset
        return x

    def standardise(self, normals: Normals, x: FloatArray) -> FloatArray:
        """The inverse of `place`."""
        offset = x - normals.centre[:, None]
        u = offset[..., self.structure.head] @ inverse(normals.factor)
        v = banded.times_transposed(
            normals.band, offset[..., self.structure.tail] - u @ normals.lean
        )
        return np.concatenate([u, v], axis=2)

    def resolution(self, normals: Normals) -> FloatArray:
        """How many floating-point numbers there are in the least standard deviation of each."""
        head, tail = self.structure.head, self.structure.tail
        spacing = np.spacing(np.abs(normals.centre))
        along_head = (np.abs(normals.factor) / spacing[:, None, head]).max(axis=2, initial=0)
        along_tail = 1 / (normals.band[..., 0] * spacing[:, tail])
        return np.hstack([along_head, along_tail]).min(axis=1, initial=np.inf)

    def _along_head(self, normals: Normals, gradient: FloatArray) -> FloatArray:
        head, tail = gradient[..., self.structure.head], gradient[..., self.structure.tail]
        return head @ normals.factor.mT + tail @ normals.lean.mT

    def pull_back(self, normals: Normals, gradient: FloatArray) -> FloatArray:
        """Gradients, (n, points, d), in the standardised coordinates."""
        tail = banded.solve(normals.band, gradient[..., self.structure.tail])
        return np.concatenate([self._along_head(normals, gradient), tail], axis=2)

    def gradients(self, x: FloatArray) -> FloatArray:
        return self.target.logp_and_gradient(x.reshape(-1, x.shape[-1]))[1].reshape(x.shape)

    def solve(
        self, normals: Normals, passes: int, tolerance: float, first_steps: int = 0
    ) -> tuple[FloatArray, BoolArray]:
        """Move `normals` to their modes. Returns the log density there, and which got there.

        `first_steps` are taken with the curvature that `normals` have, at one gradient each.
        """
        logp, gradient = self.target.logp_and_gradient(normals.centre)
        for _ in range(first_steps):
            logp, gradient, _ = self.stepped(normals, logp, gradient)
        converged = np.zeros(len(logp), dtype=bool)
        active = np.flatnonzero(np.isfinite(logp) & np.isfinite(gradient).all(axis=1))
        failures = np.zeros(len(logp), dtype=int)
        passes_left = np.full(len(logp), passes)
        for _ in range(_MOST_EXTENSION * passes):
            if not len(active := active[passes_left[active] > 0]):
                break
            current, settled = self.refactored(normals[active], gradient[active])
            before = self.decrement(current, gradient[active])
            value, slope, moved = self.stepped(current, logp[active], gradient[active])
            passes_left[active] -= value - logp[active] < _FAR_GAIN
            normals[active], logp[active], gradient[active] = current, value, slope
            after = self.decrement(current, slope)
            # The Hessian is from before the step: good if that was short or the density normal.
            done = settled & (after < tolerance) & ((before < 50 * tolerance) | (after < _EXACT))
            converged[active] = done
            failures[active] = np.where(moved, 0, failures[active] + 1)
            active = active[~done & (failures[active] < _MOST_FAILURES) & np.isfinite(after)]
        return logp, converged

    def decrement(self, normals: Normals, gradient: FloatArray) -> FloatArray:
        """The largest squared distance to the mode along any axis, in standard deviations."""
        return np.square(self.pull_back(normals, gradient[:, None])).max((1, 2), initial=0)

    def refactored(self, normals: Normals, gradient: FloatArray) -> tuple[Normals, BoolArray]:
        """With the Hessian at the centre, and whether that was well measured and a maximum's."""
        s, h = self.structure, len(self.structure.head)
        diagonal = np.square(normals.band).sum(axis=2)
        steps = STEP / np.sqrt(diagonal)
        x = np.repeat(normals.centre[:, None], h + s.colour_count, axis=1)
        x[:, :h, s.head] += STEP * normals.factor
        x[:, :h, s.tail] += STEP * normals.lean
        x[:, h + s.colours, s.tail] += steps
        change = gradient[:, None] - self.gradients(x)
        broken = ~(np.abs(change) < _EXPLODED).all(axis=(1, 2))
        change[broken] = 0

        band = np.zeros_like(normals.band)
        entries = change[:, h + s.colours[s.columns], s.tail[s.rows]] / steps[:, s.columns]
        band[:, s.rows, s.rows - s.columns] = entries
        head = self._along_head(normals, change[:, :h]) / STEP
        # A step that overflowed or left the support was too long: shrink all axes.
        band[broken, :, 0], head[broken] = (
            _MOST_GROWTH**2 * diagonal[broken],
            _MOST_GROWTH**2 * np.eye(h),
        )
        band, definite = banded.cholesky(band, np.square(normals.band[..., 0] / _MOST_GROWTH))
        cross = banded.solve(band, change[:, :h, s.tail] / STEP)
        schur = (head + head.mT) / 2 - cross @ cross.mT
        root = inverse_lower(cholesky(schur))
        log_det = np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        odd = ~(np.abs(root).max(axis=(1, 2), initial=0) < _MOST_GROWTH)
        if odd.any():
            values, vectors = np.linalg.eigh(np.nan_to_num(schur[odd], posinf=0, neginf=0))
            sds = np.maximum(np.abs(values), _MOST_GROWTH**-2) ** -0.5
            root[odd], log_det[odd] = vectors.mT * sds[..., None], np.log(sds).sum(axis=1)
        sharper = np.maximum(
            (band[..., 0] / normals.band[..., 0]).max(axis=1, initial=0),
            np.sqrt(np.abs(schur).max(axis=(1, 2), initial=0)),
        )
        lean = root @ (normals.lean - banded.solve(band, cross, transposed=True))
        settled = ~broken & ~odd & definite & (sharper < _MOST_GROWTH)
        log_det += normals.head_log_det
        return Normals(normals.centre, root @ normals.factor, lean, band, log_det), settled

    def stepped(
        self, normals: Normals, logp: FloatArray, gradient: FloatArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Take Newton's step in place, or another length of it where that goes astray."""
        w = self.pull_back(normals, gradient[:, None])
        expected = np.square(w).sum(axis=(1, 2)) / 2
        x = self.place(normals, w)[:, 0]
        value, slope = self.target.logp_and_gradient(x)
        slack = 1e-9 * (1 + np.abs(logp))
        astray = np.flatnonzero(~(np.abs(value - logp - expected) < 0.2 * expected + slack))
        if len(astray):
            tried = (
                normals.centre[astray, None]
                + _LENGTHS[:, None] * (x - normals.centre)[astray, None]
            )
            values = self.target.logp(tried.reshape(-1, x.shape[1])).reshape(len(astray), -1)
            better = values.max(axis=1) > value[astray]
            rows = astray[better]
            x[rows] = tried[better, values.argmax(axis=1)[better]]
            value[rows], slope[rows] = self.target.logp_and_gradient(x[rows])
        moved = (value > logp - slack) & np.isfinite(slope).all(axis=1)
        normals.centre[moved] = x[moved]
        return np.where(moved, value, logp), np.where(moved[:, None], slope, gradient), moved
