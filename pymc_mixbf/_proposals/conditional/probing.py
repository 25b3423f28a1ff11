"""Find a Hessian from a few gradients, as a combination of others that are known.

As the scales of a hierarchy change, the Hessian of its effects moves in a space of few matrices:
exactly so if the model is linear and normal. A matrix of that space is fixed by its products with a
few vectors, however dense it is. One more product says whether the Hessian was indeed of it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_mixbf._backend.tracing.linalg import cholesky, inverse, inverse_lower
from pymc_mixbf._proposals.sources import banded
from pymc_mixbf._proposals.sources.newton import STEP, Normals, Solver
from pymc_mixbf._records import BoolArray, FloatArray, IntArray

_EQUATIONS = 4  # for each unknown: random products then keep the distances between matrices
_FEWEST_PROBES = 2  # since a row of the head gives only one equation from each
_NEGLIGIBLE = 1e-7  # of the largest singular value: what differences leave of a normal density
_MOST_PASSES = 4  # from a near anchor; a point that needs more is far out
_MOST_MISFIT = 0.1  # squared error of the whitened Hessian; half of it adds to a ratio's variance
_TAIL_ROWS = 20  # as which a longer tail counts: its own skewness is then the larger error
_SHORT_STEP = 0.1  # squared standard deviations, over which a Hessian hardly changes


@dataclass(frozen=True)
class Probing:
    solver: Solver
    reference: Normals  # one, in whose standard deviations the probes are taken and read
    probes: FloatArray  # by (probe, head and then tail), with one more for the check
    reading: FloatArray  # from the standardised products to the coefficients
    basis: FloatArray  # a row for each matrix: its head, its cross terms and its band

    @staticmethod
    def count(solver: Solver, matrices: int) -> int:
        """The probes that tell so many matrices apart."""
        size = len(solver.structure.head) + len(solver.structure.tail)
        return max(_FEWEST_PROBES, -(-_EQUATIONS * matrices // size))

    @classmethod
    def pass_cost(cls, solver: Solver, matrices: int) -> float:
        """Nominal seconds for a step and its check, by a fit to timings."""
        s, target = solver.structure, solver.target
        h, t, w = len(s.head), len(s.tail), s.width + 1
        entries = (h * (h + t) + t * w) * (1.5e-8 + 2e-10 * matrices)
        algebra = 1e-5 + entries + 5e-11 * h * h * (h + 2 * t) + 1e-9 * t * w * (w / 2 + 2 * h)
        gradients = cls.count(solver, matrices) + 2
        return gradients * target.gradient_cost + 3 * target.call_cost + algebra

    @classmethod
    def of(cls, solver: Solver, known: Normals, rng: np.random.Generator) -> Self:
        head, cross, band = _hessians(known)
        (count, h), t = head.shape[:2], band.shape[1]
        probes = 2.0 * rng.integers(2, size=(cls.count(solver, count) + 1, h + t)) - 1
        sizes = known.log_det
        reference = known[[np.argmin(np.abs(sizes - np.median(sizes)))]]
        v = solver.offsets(reference, probes[None, :-1])
        u, v = v[..., solver.structure.head], v[..., solver.structure.tail]
        products = np.zeros((count, len(probes) - 1, solver.target.dimension))
        products[..., solver.structure.head] = u @ head + v @ cross.mT
        products[..., solver.structure.tail] = u @ cross + banded.times(band, v)
        read = _standardised(solver, reference, products)
        matrices = np.hstack([part.reshape(count, -1) for part in (head, cross, band)])
        # Scaled alike, or the sharpest would hide the others. One that overflows counts as zero.
        norms = np.linalg.norm(read, axis=1, keepdims=True)
        read, matrices = (np.nan_to_num(a / norms, posinf=0, neginf=0) for a in (read, matrices))
        left, values, right = np.linalg.svd(read, full_matrices=False)
        kept = values > _NEGLIGIBLE * values[0]
        basis = (left[:, kept] / values[kept]).T @ matrices
        return cls(solver, reference, probes, right[kept].T, basis)

    def solve(self, normals: Normals, tolerance: float) -> tuple[BoolArray, IntArray]:
        """Move `normals` to their modes. Returns which are sound there, and the passes of each."""
        solver = self.solver
        logp, gradient = solver.target.logp_and_gradient(normals.centre)
        sound, passes = np.zeros(len(logp), bool), np.zeros(len(logp), int)
        active = np.flatnonzero(np.isfinite(logp) & np.isfinite(gradient).all(axis=1))
        for _ in range(_MOST_PASSES):
            if not len(active):
                break
            passes[active] += 1
            current, definite = self._factored(normals.centre[active], gradient[active])
            if not definite.all():
                active, current = active[definite], current[definite]
                if not len(active):
                    break
            is_short = solver.decrement(current, gradient[active]) < _SHORT_STEP
            value, slope, _ = solver.stepped(current, logp[active], gradient[active])
            normals[active], logp[active], gradient[active] = current, value, slope
            arrived = solver.decrement(current, slope) < tolerance
            if arrived.any():
                there = current if arrived.all() else current[arrived]
                sound[active[arrived]] = self._misfit(there, slope[arrived]) < _MOST_MISFIT
            active = active[~sound[active] & ~is_short]
        return sound, passes

    def _products(self, x: FloatArray, gradient: FloatArray, offsets: FloatArray) -> FloatArray:
        return (gradient[:, None] - self.solver.gradients(x[:, None] + STEP * offsets)) / STEP

    def _factored(self, x: FloatArray, gradient: FloatArray) -> tuple[Normals, BoolArray]:
        """With the Hessians that the probes show at `x`, and which are those of a maximum."""
        solver, (n, h, t) = self.solver, (len(x), *self.reference.lean.shape[1:])
        products = self._products(
            x, gradient, solver.offsets(self.reference, self.probes[None, :-1])
        )
        read = _standardised(solver, self.reference, products)
        head, cross, band = np.split(read @ self.reading @ self.basis, [h * h, h * (h + t)], axis=1)
        band, definite = banded.cholesky(
            band.reshape(n, t, solver.structure.width + 1), np.zeros((n, t))
        )
        cross = banded.solve(band, cross.reshape(n, h, t))
        factor = inverse_lower(cholesky(head.reshape(n, h, h) - cross @ cross.mT))
        log_det = np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        lean = -factor @ banded.solve(band, cross, transposed=True)
        return Normals(x, factor, lean, band, log_det), definite & np.isfinite(log_det)

    def _misfit(self, normals: Normals, gradient: FloatArray) -> FloatArray:
        """An estimate of the squared distance from the whitened Hessian to the identity."""
        w = np.tile(self.probes[-1], (len(normals), 1, 1))
        products = self._products(normals.centre, gradient, self.solver.offsets(normals, w))
        errors = np.square(self.solver.pull_back(normals, products) - w)[:, 0]
        head, tail = np.split(errors, [len(self.solver.structure.head)], axis=1)
        return head.sum(axis=1) + tail.sum(axis=1) * _TAIL_ROWS / max(_TAIL_ROWS, tail.shape[1])


def _standardised(solver: Solver, reference: Normals, products: FloatArray) -> FloatArray:
    """A row for each matrix, from its products by (matrix, probe, coordinate)."""
    flat = products.reshape(1, -1, products.shape[2])
    return solver.pull_back(reference, flat).reshape(len(products), -1)


def _hessians(normals: Normals) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The precision within the head, between it and the tail, and within the tail."""
    root, band = inverse(normals.factor), banded.product(normals.band)
    slope = root @ normals.lean
    cross = -banded.times(band, slope)
    return root @ root.mT - cross @ slope.mT, cross, band
