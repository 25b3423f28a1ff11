"""Which outputs of a function depend on which inputs, from few calls."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._targets.target import Target

_BRANCHES = 16  # into which a group of inputs is split at each level
_CHUNK_ELEMENTS = 1 << 21
_ROUNDING = 1e-10  # relative; BLAS may sum in another order at another row of a batch
_NUDGE = 0.03  # of a coordinate's scale: well above rounding, and seldom out of the support
_MOST_NEIGHBOURS = 64  # a coordinate with more is treated as coupled to all


def colouring(pattern: sparse.sparray) -> IntArray:
    """Greedy colours for the columns, such that no row has two of one colour."""
    conflicts = sparse.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for j in range(len(colours)):
        taken = set(
            colours[conflicts.indices[conflicts.indptr[j] : conflicts.indptr[j + 1]]].tolist()
        )
        colours[j] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours


def dependence(
    moves: Callable[[BoolArray], BoolArray], outputs: int, inputs: int, most: int
) -> tuple[sparse.csr_array, BoolArray]:
    """The pattern by (output, input), and the outputs left out for having over `most` inputs.

    `moves` takes rows that each mark some inputs, and says which outputs changing them changes.
    Groups of inputs are split level by level, and those that share no output are probed together.
    """
    width = _BRANCHES ** max(1, int(np.ceil(np.log2(max(inputs, 2)) / np.log2(_BRANCHES))))
    pattern, dense = sparse.csr_array(np.ones((outputs, 1), int)), np.zeros(outputs, bool)
    while width > 1 and pattern.nnz:
        width //= _BRANCHES
        colours, (rows, groups) = colouring(pattern), pattern.nonzero()
        part = np.arange(inputs) // width
        probe_of = colours[part // _BRANCHES] * _BRANCHES + part % _BRANCHES
        probes, seen = np.unique(probe_of), np.zeros((len(rows), _BRANCHES), bool)
        for chunk in np.array_split(
            probes, min(len(probes), 1 + len(probes) * (outputs + inputs) // _CHUNK_ELEMENTS)
        ):
            for probe, moved in zip(chunk, moves(probe_of == chunk[:, None]), strict=True):
                seen[:, probe % _BRANCHES] |= moved[rows] & (colours[groups] == probe // _BRANCHES)
        # An output that a group moves, though none of its parts does, may depend on any of them.
        seen[~seen.any(axis=1)] = pattern.shape[1] > 1
        entries, branches = seen.nonzero()
        rows, columns = rows[entries], groups[entries] * _BRANCHES + branches
        dense |= np.bincount(rows[columns <= part[-1]], minlength=outputs) > most
        kept = ~dense[rows] & (columns <= part[-1])
        where = rows[kept], columns[kept]
        pattern = sparse.csr_array((np.ones(kept.sum(), int), where), (outputs, part[-1] + 1))
    return (pattern if width == 1 else sparse.csr_array((outputs, inputs), dtype=int)), dense


def nudging(
    function: Callable[[FloatArray], FloatArray], x: FloatArray, scale: FloatArray
) -> tuple[Callable[[BoolArray], BoolArray], int]:
    """What `dependence` needs of a smooth function at `x`: its moves, and its number of outputs."""
    (base,) = function(x[None])
    # Uneven, so that two changes do not cancel.
    nudge = _NUDGE * scale * np.random.default_rng(0).uniform(0.5, 1.5, len(x))

    def moves(marked: BoolArray) -> BoolArray:
        return ~(np.abs(function(x + marked * nudge) - base) <= _ROUNDING * np.abs(base))

    return moves, len(base)


def hessian_pattern(
    target: Target, x: FloatArray, scale: FloatArray
) -> tuple[sparse.csr_array, BoolArray]:
    """The pattern at `x`, and the coordinates that are coupled to too many others to list."""
    moves, d = nudging(lambda points: target.logp_and_gradient(points)[1], x, scale)
    pattern, dense = dependence(moves, d, d, _MOST_NEIGHBOURS)
    return sparse.csr_array(pattern + pattern.T + sparse.eye_array(d) > 0, dtype=int), dense
