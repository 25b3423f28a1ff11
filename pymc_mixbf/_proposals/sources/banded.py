"""Cholesky factors of band matrices, many at once. ``band[n, i, k]`` is entry ``(i, i - k)``.

Independent groups give a diagonal, blocks and time series a narrow band, and spatial neighbours a
wider one. A diagonal needs no kernel, and so no compiling.
"""

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import BoolArray, FloatArray


def cholesky(band: FloatArray, least: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Lower factors, with pivots below `least` raised; and which matrices needed none of that."""
    if band.shape[2] == 1:
        factor = np.sqrt(np.maximum(np.abs(band), least[..., None]))
        return factor, np.asarray((band[..., 0] > least).all(axis=1))
    factor, definite = band.copy(), np.ones(len(band), bool)
    _cholesky(factor, np.ascontiguousarray(least), definite)
    return factor, definite


def solve(factor: FloatArray, b: FloatArray, transposed: bool = False) -> FloatArray:
    """For right-hand sides `b` by (matrix, side, row)."""
    if factor.shape[2] == 1:
        return b / factor[:, None, :, 0]
    x = np.array(np.broadcast_to(b, (len(factor), *b.shape[1:])), order="C")
    (_solve_upper if transposed else _solve_lower)(np.ascontiguousarray(factor), x)
    return x


def variances(factor: FloatArray) -> FloatArray:
    """The diagonal of each matrix's inverse."""
    if factor.shape[2] == 1:
        return factor[..., 0] ** -2
    inverses = np.zeros(factor.shape)
    _invert(np.ascontiguousarray(factor), inverses)
    return inverses[..., 0]


def product(factor: FloatArray) -> FloatArray:
    """The matrices that these are the factors of."""
    band, width = np.zeros(factor.shape), factor.shape[2]
    for k in range(width):
        earlier = factor[:, : factor.shape[1] - k, : width - k]
        band[:, k:, k] = (factor[:, k:, k:] * earlier).sum(axis=2)
    return band


def times(band: FloatArray, x: FloatArray) -> FloatArray:
    """Symmetric matrices times `x`, which is by (matrix, side, row)."""
    result = times_transposed(band, x)
    for k in range(1, band.shape[2]):
        result[..., k:] += x[..., :-k] * band[:, None, k:, k]
    return result


def times_transposed(factor: FloatArray, x: FloatArray) -> FloatArray:
    result = x * factor[:, None, :, 0]
    for k in range(1, factor.shape[2]):
        result[..., :-k] += x[..., k:] * factor[:, None, k:, k]
    return result


@kernel
def _cholesky(bands: FloatArray, least: FloatArray, definite: BoolArray) -> None:
    for n in range(len(bands)):
        band = bands[n]
        for i in range(len(band)):
            width = min(i, band.shape[1] - 1)
            diagonal = band[i, 0]
            for k in range(width, -1, -1):
                total = band[i, k]
                for m in range(1, width - k + 1):
                    total -= band[i, k + m] * band[i - k, m]
                if k:
                    band[i, k] = total / band[i - k, 0]
                elif total > 0:  # a stiff random walk's last pivot is far below its diagonal
                    band[i, 0] = np.sqrt(max(total, least[n, i]))
                    definite[n] &= total > least[n, i]
                else:  # large enough that the rows below do not blow up
                    band[i, 0] = np.sqrt(max(-total, abs(diagonal), least[n, i]))
                    definite[n] = False


@kernel
def _solve_lower(factors: FloatArray, b: FloatArray) -> None:
    for n in range(len(factors)):
        for i in range(b.shape[2]):
            row, reciprocal = factors[n, i], 1 / factors[n, i, 0]
            for side in range(b.shape[1]):
                total = b[n, side, i]
                for k in range(1, min(i + 1, len(row))):
                    total -= row[k] * b[n, side, i - k]
                b[n, side, i] = total * reciprocal


@kernel
def _solve_upper(factors: FloatArray, b: FloatArray) -> None:
    for n in range(len(factors)):
        for i in range(b.shape[2] - 1, -1, -1):
            row, reciprocal = factors[n, i], 1 / factors[n, i, 0]
            for side in range(b.shape[1]):
                value = b[n, side, i] = b[n, side, i] * reciprocal
                for k in range(1, min(i + 1, len(row))):
                    b[n, side, i - k] -= row[k] * value


@kernel
def _invert(factors: FloatArray, inverses: FloatArray) -> None:
    """The entries of the inverse that lie in the band, by Takahashi's recursion."""
    for n in range(len(factors)):
        factor, out = factors[n], inverses[n]
        for i in range(len(factor) - 1, -1, -1):
            width = min(len(factor) - 1 - i, factor.shape[1] - 1)
            for j in range(width, -1, -1):
                total = 0.0 if j else 1 / factor[i, 0]
                for k in range(1, width + 1):
                    total -= factor[i + k, k] * out[i + max(j, k), abs(j - k)]
                out[i + j, j] = total / factor[i, 0]
