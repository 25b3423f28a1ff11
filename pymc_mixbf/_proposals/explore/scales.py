"""Find the coordinates along which the others' curvature changes: a hierarchy's scales."""

from collections.abc import Iterator

import numpy as np

from pymc_mixbf._proposals.explore.hamiltonian import States
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.target import Target

SMALL_VARIABLE = 8  # coordinates; a larger variable is moved, and made outer, as a whole
MOST_OUTER = 128  # an affine map cannot follow a skewed posterior in more
_MOST_PROBED = 48
_BASES = 4
_NOTICEABLE = 0.01  # squared relative change of the Hessian, summed over its rows
# In the same measure. On the benchmark's models, one map was never the best where the scales had
# more than the first, and no outer set was the best that left out more than the second.
_FUNNEL, _HOPELESS = 2.0, 10.0


def conditional_scale(draws: States) -> FloatArray:
    """Each coordinate's standard deviation given the others, roughly."""
    scale = 1 / np.maximum(draws.gradient.std(axis=0), 1e-12)
    return np.minimum(scale, np.maximum(draws.x.std(axis=0), 1e-3 * scale))


def influence(target: Target, draws: States, rng: np.random.Generator) -> FloatArray:
    """For each coordinate, how much of the Hessian of the others changes along it."""
    d, sizes = target.dimension, target.variable_sizes
    unit = np.where(sizes > SMALL_VARIABLE, d + target.variable_of, np.arange(d))
    units = list(dict.fromkeys(unit[np.lexsort((sizes, ~target.constrained))].tolist()))
    own = (unit == np.array(units[:_MOST_PROBED])[:, None])[:, None]
    base = draws.x[rng.choice(len(draws.x), _BASES)]
    probes = 1e-3 * rng.standard_normal(base.shape) * conditional_scale(draws)
    shifts = np.array([-1, 1])[:, None, None, None] * own * draws.x.std(axis=0)
    points = np.array([base + shifts, base + shifts + probes * ~own])
    gradient = target.logp_and_gradient(points.reshape(-1, d))[1].reshape(points.shape)
    low, high = np.nan_to_num((gradient[1] - gradient[0]) * ~own)
    change = np.square(high - low).sum(axis=1) / (np.square(high) + np.square(low) + 1e-300).sum(1)
    found = np.nan_to_num(change).sum(axis=1) @ own[:, 0]
    return np.where(found > _NOTICEABLE, found, 0.0)


def _of_scales(target: Target, influence: FloatArray) -> FloatArray:
    return influence * (target.constrained & (target.variable_sizes <= SMALL_VARIABLE))


def is_funnel(target: Target, influence: FloatArray) -> bool:
    """Whether the curvature changes too much along the scales for one affine map."""
    return bool(_of_scales(target, influence).sum() > _FUNNEL)


def outer_choices(target: Target, influence: FloatArray) -> Iterator[IntArray]:
    """Sets of outer coordinates, the smallest first."""
    sizes = target.variable_sizes
    order = np.argsort(-influence, kind="stable")[: np.count_nonzero(influence)]
    small = order[sizes[order] <= SMALL_VARIABLE]
    scales, others = small[target.constrained[small]], small[~target.constrained[small]]
    sets = [
        scales[sizes[scales] == 1],
        scales,
        order[target.constrained[order]],
        *(np.append(scales, others[:k]) for k in (1, 2)),
        small,
        np.flatnonzero(sizes <= SMALL_VARIABLE),
    ]
    distinct = dict.fromkeys(tuple(sorted(s)) for s in sets)
    for choice in sorted(distinct, key=len):
        fits = 0 < len(choice) <= min(MOST_OUTER, target.dimension - 1)
        if fits and np.delete(_of_scales(target, influence), choice).sum() < _HOPELESS:
            yield np.array(choice)
