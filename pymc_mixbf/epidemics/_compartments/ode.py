"""The likelihood when the flows follow their differential equations.

They are solved by extrapolating Euler steps, which are linearly implicit where the rates are fast.
SciPy's solvers would call Python at each step, which is too slow for thousands of likelihoods. The
tolerance is lowered until the log-likelihood stops changing.
"""

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import (
    OUTSIDE,
    Chain,
    Layout,
    Legs,
    hazard,
    make_chain,
    make_move,
)
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel
from pymc_mixbf.epidemics._compartments.reports import close, log_constant

TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)  # of the relative error in one step
# Between the log-likelihoods at two tolerances: absolute, and relative for hopeless fits. The error
# at the lower is then about a hundred times less.
_AGREEMENT, _RELATIVE_AGREEMENT = 1e-3, 1e-6
_ORDER = 6  # a step is cut in 1 to so many parts; at these tolerances, more are no quicker
_NOBODY = 1e-40  # people. Down to this, small numbers are relatively precise, for their logarithms.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.8, 4.0, 0.1  # of the step: the textbook's rule
_STIFF = 2.0  # the fastest rate times the step, above which explicit Euler steps are unstable
_MOVE_WORK = 8  # for one move in one slope, in the units of the forward filter's work
_NOW, _SLOPE, _TRIAL, _CHANGE, _TABLE = range(5)  # the rows of the scratch space


@inline_kernel
def _slope(chain: Chain, era: int, rows: FloatArray, state: int, slope: int) -> float:
    """From one of the `rows` into another. Returns the fastest rate at which anybody moves."""
    fastest = 0.0
    for i in range(rows.shape[1]):
        rows[slope, i] = 0.0
    for j in range(chain.source.size):
        rate = hazard(chain, era, j, rows, state, 0)
        make_move(chain, era, j, rate * rows[state, chain.source[j]], rows, slope)
        fastest = max(fastest, rate)
    return fastest


@loop_kernel
def _factorise(chain: Chain, era: int, rows: FloatArray, step: float, matrix: FloatArray) -> None:
    """The LU factors of the transpose of I - step * Jacobian.

    There is no pivoting: a small pivot gives a large error, and so a shorter step.
    """
    n = len(matrix)
    for a in range(n):
        for b in range(n):
            matrix[a, b] = a == b
    for j in range(chain.source.size):
        source, rate = chain.source[j], hazard(chain, era, j, rows, _NOW, 0)
        for i in range(chain.relevant.size):
            rise = chain.contact[era, j, i] * rows[_NOW, source] + rate * (i == source)
            if rise and rows[_NOW, i] < OUTSIDE:
                make_move(chain, era, j, -step * rise, matrix, i)
    for k in range(n):
        for a in range(k + 1, n):
            matrix[a, k] /= matrix[k, k]
            for b in range(k + 1, n if matrix[a, k] else 0):
                matrix[a, b] -= matrix[a, k] * matrix[k, b]


@inline_kernel
def _solve(matrix: FloatArray, rows: FloatArray, row: int) -> None:
    n = len(matrix)
    for a in range(n):
        for b in range(a):
            rows[row, a] -= matrix[b, a] * rows[row, b]
        rows[row, a] /= matrix[a, a]
    for a in range(n - 1, -1, -1):
        for b in range(a + 1, n):
            rows[row, a] -= matrix[b, a] * rows[row, b]


@loop_kernel
def _try_step(chain: Chain, era: int, step: float, rows: FloatArray, matrix: FloatArray) -> float:
    """Leave the state's change in the row `_TABLE`. Returns its relative error."""
    n, is_stiff = rows.shape[1], _slope(chain, era, rows, _NOW, _SLOPE) * step > _STIFF
    for parts in range(1, _ORDER + 1):
        row = _TABLE + parts - 1
        if is_stiff:
            _factorise(chain, era, rows, step / parts, matrix)
        for i in range(n):
            rows[row, i], rows[_CHANGE, i] = 0.0, rows[_SLOPE, i]
        for part in range(parts):
            if part:
                _slope(chain, era, rows, _TRIAL, _CHANGE)
            if is_stiff:
                _solve(matrix, rows, _CHANGE)
            for i in range(n):
                rows[row, i] += step / parts * rows[_CHANGE, i]
                rows[_TRIAL, i] = rows[_NOW, i] + rows[row, i]
        for fewer in range(parts - 1, 0, -1):  # Aitken and Neville's scheme
            row, weight = _TABLE + fewer - 1, fewer / (parts - fewer)
            for i in range(n):
                rows[row, i] = rows[row + 1, i] + weight * (rows[row + 1, i] - rows[row, i])
    error = 0.0
    for i in range(n):
        scale = max(abs(rows[_NOW, i]), abs(rows[_NOW, i] + rows[_TABLE, i])) + _NOBODY
        own = abs(rows[_TABLE, i] - rows[_TABLE + 1, i]) / scale
        error = max(error, own) if own < np.inf else np.inf
    return error


@inner_kernel
def solve(
    chain: Chain, legs: Legs, outbreak: int, tolerance: float, budget: float
) -> tuple[FloatArray, float]:
    """The state as each leg ends, before its reports; and the work, infinite if over `budget`."""
    first, n = legs.first[outbreak], chain.initial.shape[1]
    ends = np.zeros((legs.first[outbreak + 1] - first, n))
    rows, matrix = np.zeros((_TABLE + _ORDER, n)), np.empty((n, n))
    for i in range(n):
        rows[_NOW, i] = chain.initial[outbreak, i]
    wanted, work = np.inf, 0.0
    for leg in range(first, first + len(ends)):
        left = legs.duration[leg]
        while left > 0:
            step = left / max(np.ceil(left / wanted), 1.0)
            error = _try_step(chain, legs.era[leg], step, rows, matrix) / tolerance
            work += _MOVE_WORK * chain.source.size * _ORDER**2
            if work > budget or not step > 0:
                return ends, np.inf
            factor = min(max(_SAFETY * error ** (-1 / _ORDER), _MOST_SHRINKAGE), _MOST_GROWTH)
            wanted = max(step * factor, wanted if factor > 1 and step == left else 0.0)
            if error <= 1:
                left -= step
                for i in range(n):
                    if rows[_NOW, i] != OUTSIDE:
                        rows[_NOW, i] = max(rows[_NOW, i] + rows[_TABLE, i], 0.0)
        for i in range(n):
            ends[leg - first, i] = rows[_NOW, i]
        for s in range(legs.kind.size):
            rows[_NOW, chain.relevant.size + s] *= not legs.closes[leg, s]
    return ends, work


@kernel
def ode_likelihood(
    layout: Layout, legs: Legs, values: FloatArray, budget: float, levels: IntArray
) -> tuple[float, float]:
    """As `forward_filter`, with `levels` the positions in `TOLERANCES`."""
    chain, log_like, work = make_chain(layout, legs, values), 0.0, 0.0
    for outbreak in range(levels.size):
        level, before, first = max(levels[outbreak], 0), np.nan, legs.first[outbreak]
        while True:
            ends, more = solve(chain, legs, outbreak, TOLERANCES[level], budget - work)
            value, work = 0.0, work + more
            if work == np.inf:
                return np.nan, work
            for row in range(len(ends)):
                if legs.stops[first + row]:
                    value += close(chain, legs, first + row, ends, row)
                    value += log_constant(chain, legs, first + row)
            near = max(_AGREEMENT, _RELATIVE_AGREEMENT * min(abs(value), abs(before)))
            agrees = value == before or abs(value - before) < near
            if levels[outbreak] >= 0 or agrees or level == len(TOLERANCES) - 1:
                break
            level, before = level + 1, value
        levels[outbreak], log_like = level, log_like + value
    return log_like, work
