"""One component's part of a model's density at one point, with its gradient, for NUTS.

A component is given as `table` (`Warp.table`, centre and scale), `axes` and `stretch`. It is number
`k` of the `normals`, each of which has a row for its level, one for its centre, and its whitening
matrix. A lone component has no `normals`.
"""

import numpy as np

from pymc_mixbf._backend.compiled import call_graph
from pymc_mixbf._jit import kernel
from pymc_mixbf._mixtures.warp import curve
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.target import Target


def traced_term(
    target: Target,
    table: FloatArray,
    axes: FloatArray,
    stretch: FloatArray,
    log_det: float,
    normals: FloatArray,
    k: int,
    u: FloatArray,
    row: FloatArray,
) -> None:
    x = _push(u, table, axes, stretch)
    try:
        with np.errstate(all="ignore"):
            density = np.append(*target.logp_and_gradient(x[None]))
    except (ValueError, ArithmeticError):  # as from a matrix that is singular
        row[0] = np.nan
    else:
        _pull_back(u, table, axes, stretch, log_det, _claimed(normals, k, x, density), row)


@kernel
def compiled_term(
    address: int,
    table: FloatArray,
    axes: FloatArray,
    stretch: FloatArray,
    log_det: float,
    normals: FloatArray,
    k: int,
    u: FloatArray,
    row: FloatArray,
) -> None:
    x = _push(u, table, axes, stretch)
    raised, density = call_graph(address, x)
    if raised:
        row[0] = np.nan
    else:
        _pull_back(u, table, axes, stretch, log_det, _claimed(normals, k, x, density.copy()), row)


@kernel
def _claimed(normals: FloatArray, k: int, x: FloatArray, density: FloatArray) -> FloatArray:
    """Component `k`'s part of the log density and its gradient, in their place."""
    if not len(normals):
        return density
    claims, slopes, top = np.empty(len(normals)), np.zeros((len(normals), len(x))), -np.inf
    for m in range(len(normals)):
        claims[m] = normals[m, 0, 0]
        for j in range(len(x)):
            white = 0.0
            for i in range(len(x)):
                white += (x[i] - normals[m, 1, i]) * normals[m, 2 + i, j]
            claims[m] -= white * white / 2
            for i in range(len(x)):
                slopes[m, i] -= white * normals[m, 2 + i, j]
        top = max(top, claims[m])
    total = 0.0
    for m in range(len(normals)):
        total += np.exp(claims[m] - top)
    density[0] += claims[k] - top - np.log(total)
    for m in range(len(normals)):
        share = (m == k) - np.exp(claims[m] - top) / total
        for i in range(len(x)):
            density[1 + i] += share * slopes[m, i]
    return density


@kernel
def _stretched(v: FloatArray, axes: FloatArray, stretch: FloatArray) -> FloatArray:
    result = v.copy()
    for k in range(len(axes)):
        along = 0.0
        for j in range(len(v)):
            along += axes[k, j] * v[j]
        for j in range(len(v)):
            result[j] += along * stretch[k] * axes[k, j]
    return result


@kernel
def _push(u: FloatArray, table: FloatArray, axes: FloatArray, stretch: FloatArray) -> FloatArray:
    v = np.empty(table.shape[1])
    for j in range(len(v)):
        v[j] = table[0, j] + table[1, j] * curve(u[j], table[2, j], table[3, j])[0]
    return table[4] + table[5] * _stretched(v, axes, stretch)


@kernel
def _pull_back(
    u: FloatArray,
    table: FloatArray,
    axes: FloatArray,
    stretch: FloatArray,
    log_det: float,
    density: FloatArray,
    row: FloatArray,
) -> None:
    score = _stretched(density[1:] * table[5], axes, stretch)
    row[0] = density[0] + log_det
    for j in range(len(score)):
        _, slope, bend = curve(u[j], table[2, j], table[3, j])
        row[0] += np.log(table[1, j] * slope) + 0.5 * (u[j] ** 2 + np.log(2 * np.pi))
        row[1 + j] = score[j] * table[1, j] * slope + bend / slope + u[j]
