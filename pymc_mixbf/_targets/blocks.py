"""A density as a sum over blocks of coordinates that are independent given the others."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.sparsity import dependence, nudging
from pymc_mixbf._targets.target import Target

_DISTANCES = np.array([1.0, 2.0, 4.0, 8.0])  # standard deviations at which the sum is checked
_CHUNK_ELEMENTS = 1 << 18  # of the terms, which then stay in the cache until they are summed


@dataclass(frozen=True)
class Blocks:
    totals: sparse.csr_array  # by (term, block), with a last column for the terms of no block
    reach: int  # a term of a block may also hold so many of the blocks before it

    @classmethod
    def of(
        cls,
        target: Target,
        x: FloatArray,
        scale: FloatArray,
        block_of: IntArray,
        rng: np.random.Generator,
        reach: int = 0,
    ) -> "Blocks | None":
        """Near the point `x`. `block_of` is -1 outside them. None if a term reaches further."""
        moves, terms = nudging(target.terms, x, scale)
        count = int(block_of.max()) + 1
        pattern, many = dependence(
            lambda marked: moves(marked[:, block_of] & (block_of >= 0)), terms, count, reach + 1
        )
        (rows, columns), last = pattern.nonzero(), np.full(terms, -1)
        np.maximum.at(last, rows, columns)
        if many.any() or (last[rows] - columns > reach).any():
            return None
        where = np.arange(terms), last % (count + 1)
        blocks = cls(sparse.csr_array((np.ones(terms), where), (terms, count + 1)), reach)
        return blocks if blocks._are_independent(target, x, scale, block_of, rng) else None

    def logp(self, target: Target, x: FloatArray) -> FloatArray:
        """The log density of each block and of the rest, along the last axis."""
        rows, (terms, blocks) = x.reshape(-1, x.shape[-1]), self.totals.shape
        each, logp = max(1, _CHUNK_ELEMENTS // terms), np.empty((len(rows), blocks))
        for i in range(0, len(rows), each):
            logp[i : i + each] = target.terms(rows[i : i + each]) @ self.totals
        return logp.reshape(*x.shape[:-1], blocks)

    def ending_at(
        self, target: Target, x: FloatArray, points: FloatArray, log_estimate: FloatArray
    ) -> FloatArray:
        """The estimates that ended at `points`, had they ended at `x` among the same nodes.

        They differ only if the blocks are not independent, which this lets a check see.
        """
        both = np.concatenate([x, points.reshape(x.shape)])
        rest = target.logp(both) - self.logp(target, both)[:, :-1].sum(axis=1)
        return log_estimate.ravel() + np.nan_to_num(rest[: len(x)] - rest[len(x) :])

    def _are_independent(
        self,
        target: Target,
        x: FloatArray,
        scale: FloatArray,
        block_of: IntArray,
        rng: np.random.Generator,
    ) -> bool:
        """Whether moving half of the blocks far leaves the others alone, and all add up.

        A threshold may couple blocks far from `x`, and PyMC makes every element of a term
        impossible if one has an invalid parameter.
        """
        moved = rng.random((2 * len(_DISTANCES), block_of.max() + 1)) < 0.5
        moved = np.pad(np.concatenate([moved, ~moved]), [(0, 0), (0, 1)])
        noise = (
            rng.standard_normal((len(moved), len(x))) * np.resize(_DISTANCES, len(moved))[:, None]
        )
        points = np.vstack([x, x + moved[:, block_of] * noise * scale])
        parts, whole = self.logp(target, points), target.logp(points)
        for _ in range(self.reach):
            moved[:, 1:-1] |= moved[:, :-2].copy()
        alone = np.isclose(parts[1:], parts[0], rtol=1e-9, atol=1e-9) | moved
        return bool(alone.all() and np.allclose(parts.sum(axis=1), whole, rtol=1e-9, atol=1e-6))
