"""Linear algebra on stacks of matrices, where a bad matrix gives NaN and spares the rest."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from pymc_mixbf._backend.tracing.elementwise import Kernel

_LARGE = 12  # rows, from which a call for each matrix is quicker than ignoring its zeros


def _sparing(function: Kernel, a: Any) -> Any:
    """`function` of each matrix, for a function that keeps the shape."""
    try:
        return function(a)
    except np.linalg.LinAlgError:
        stack = a.reshape(-1, *a.shape[-2:])
        if len(stack) == 1:
            return np.full(a.shape, np.nan)
        halves = [_sparing(function, half) for half in np.array_split(stack, 2)]
        return np.concatenate(halves).reshape(a.shape)


def cholesky(a: Any) -> Any:
    return _sparing(np.linalg.cholesky, a)


def inverse(a: Any) -> Any:
    return _sparing(np.linalg.inv, a)


def inverse_lower(a: Any) -> Any:
    """Of lower triangular matrices."""
    if a.shape[-1] < _LARGE:
        return inverse(a)
    out = np.empty(a.shape)
    for at in np.ndindex(a.shape[:-2]):
        transposed, failed = dtrtri(a[at].T)
        out[at] = np.nan if failed else transposed.T
    return out


def matmul(a: Any, b: Any) -> Any:
    """``a @ b``, as one large product where a factor is common to the whole stack."""
    if a.ndim == b.ndim and a.size and b.size:
        if b.size == b.shape[-2] * b.shape[-1]:
            product = a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])
            return product.reshape(*a.shape[:-1], -1)
        if a.size == a.shape[-2] * a.shape[-1]:
            return matmul(b.mT, a.mT).mT
    return a @ b


def solve_lower(a: Any, b: Any) -> Any:
    """Solve ``tril(a) @ x = b`` for matrices `b`."""
    n = a.shape[-1]
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a = np.where(np.eye(n, dtype=bool) & (a == 0), np.nan, a)
    if np.prod(stack) * b.shape[-1] > 4 * a.size / n:  # many right-hand sides to a matrix
        return matmul(inverse_lower(np.tril(a)), b)
    x = np.array(np.broadcast_to(b, stack + b.shape[-2:]), dtype=float)
    if n <= np.prod(stack) and n * b.shape[-1] <= 400:
        for i in range(n):
            x[..., i, :] -= (a[..., i : i + 1, :i] @ x[..., :i, :])[..., 0, :]
            x[..., i, :] /= a[..., i, i, None]
        return x
    a = np.broadcast_to(a, (*stack, n, n))
    for at in np.ndindex(stack):
        x[at] = solve_triangular(a[at], x[at], lower=True, check_finite=False)
    return x


def solve_upper(a: Any, b: Any) -> Any:
    return solve_lower(a[..., ::-1, ::-1], b[..., ::-1, :])[..., ::-1, :]


def _solver(op: Any, solve: Kernel) -> Kernel:
    def for_vectors(a: Any, b: Any) -> Any:
        if a.ndim > 3 and a.shape[-3] == 1:  # many observations with one covariance, say
            return solve(a[..., 0, :, :], b.mT).mT
        return solve(a, b[..., None])[..., 0]

    return solve if op.b_ndim == 2 else for_vectors


def _solve_from_cholesky(factor: Any, b: Any) -> Any:
    return solve_upper(factor.mT, solve_lower(factor, b))


def stack_kernel(op: Any, ndims: list[int]) -> Kernel | None:
    """A function that applies `op`, whose inputs have `ndims` dimensions, along leading axes."""
    match type(op).__name__:
        case "Dot" if ndims == [2, 2]:
            return matmul
        case "Cholesky":
            return cholesky if op.lower else lambda a: cholesky(a.mT).mT
        case "SolveTriangular" if not op.unit_diagonal:
            return _solver(op, solve_lower if op.lower else solve_upper)
        case "CholeskySolve":
            return _solver(op, lambda a, b: _solve_from_cholesky(a if op.lower else a.mT, b))
        case "Solve":
            return _solver(op, lambda a, b: matmul(inverse(a), b))
        case "AllocDiag" if ndims == [1] and not op.offset:  # in every normal density's gradient
            return lambda a: np.where(np.eye(a.shape[-1], dtype=bool), a[..., None], 0)
        case "MatrixInverse":
            return inverse
        case "Det":
            return np.linalg.det
        case "SLogDet":
            return lambda a: tuple(np.linalg.slogdet(a))
    return None
