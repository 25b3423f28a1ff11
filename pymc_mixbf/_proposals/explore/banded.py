"""Cholesky factors of band matrices, many at once. ``band[n, i, k]`` is entry ``(i, i - k)``.

Independent groups give a diagonal, blocks and time series a narrow band, and a map's neighbours a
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


def times_transposed(factor: FloatArray, x: FloatArray) -> FloatArray:
    product = x * factor[:, None, :, 0]
    for k in range(1, factor.shape[2]):
        product[..., :-k] += x[..., k:] * factor[:, None, k:, k]
    return product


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
                elif total > least[n, i]:
                    band[i, 0] = np.sqrt(total)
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
