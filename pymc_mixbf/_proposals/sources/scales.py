"""Find the coordinates along which the others' curvature changes: a hierarchy's scales."""

from collections.abc import Iterator

import numpy as np

from pymc_mixbf._mixtures.density import FEW_DIMENSIONS
from pymc_mixbf._proposals.sources.hamiltonian import States
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.target import Target

SMALL_VARIABLE = 8  # coordinates; a larger variable is moved, and made outer, as a whole
MOST_OUTER = 128  # a mixture cannot follow a skewed posterior in more
_MOST_PROBED = 48
_BASES = 4
_FEWEST_INNER = 3  # coordinates; fewer, or fewer than the outer ones, gain nothing over a mixture
_NOTICEABLE = 0.01  # squared relative change of the Hessian, summed over its rows
# In the same measure. On the benchmark's models, a mixture was never best where the scales had
# more than the first, and no outer set was the best that left out more than the second.
_FUNNEL, _HOPELESS = 2.0, 10.0


def influence(target: Target, draws: States, rng: np.random.Generator) -> FloatArray:
    """For each coordinate, how much of the Hessian of the others changes along it."""
    d, sizes = target.dimension, target.variable_sizes
    unit = np.where(
        (sizes > SMALL_VARIABLE) & (d > _MOST_PROBED), d + target.variable_of, np.arange(d)
    )
    units = list(dict.fromkeys(unit[np.lexsort((sizes, ~target.constrained))].tolist()))
    own = (unit == np.array(units[:_MOST_PROBED])[:, None])[:, None]
    base = draws.x[rng.choice(len(draws.x), _BASES)]
    probes = 1e-3 * rng.standard_normal(base.shape) * draws.conditional_scale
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
    """Whether the curvature changes too much along the scales for a mixture.

    In few dimensions a mixture follows the bends of a regression, and conditioning on some of its
    coefficients leaves the rest as bent. So there a scale must have a bound, or stand out.
    """
    if target.dimension <= FEW_DIMENSIONS:
        scales = target.constrained | (influence > influence.sum() / 2)
    else:
        scales = (target.variable_sizes <= SMALL_VARIABLE) | (target.dimension <= _MOST_PROBED)
    return bool(influence[scales].sum() > _FUNNEL)


def outer_choices(
    target: Target, influence: FloatArray, kept: IntArray | None = None
) -> Iterator[IntArray]:
    """Sets of outer coordinates: all the scales if they are few, and then the smallest first.

    Each has those that are to be `kept` as well.
    """
    sizes = target.variable_sizes
    order = np.argsort(-influence, kind="stable")[: np.count_nonzero(influence)]
    small = order[sizes[order] <= SMALL_VARIABLE]
    scales, others = small[target.constrained[small]], small[~target.constrained[small]]
    sets = [
        order[: int(len(order) > 0 and influence[order[0]] > influence.sum() / 2)],
        scales[sizes[scales] == 1],
        scales,
        order[target.constrained[order]],
        *(np.append(scales, others[:k]) for k in (1, 2)),
        small,
        np.flatnonzero(sizes <= SMALL_VARIABLE),
    ]
    every_scale = np.flatnonzero(target.constrained & (sizes <= SMALL_VARIABLE))
    first = [every_scale] * (0 < len(every_scale) <= SMALL_VARIABLE)
    choices = [{*s, *([] if kept is None else kept)} for s in [*first, *sorted(sets, key=len)]]
    for choice in dict.fromkeys(tuple(sorted(s)) for s in choices):
        inner = target.dimension - len(choice)
        fits = len(choice) <= MOST_OUTER and inner >= max(_FEWEST_INNER, 0.75 * len(choice))
        fits &= bool(len(choice) or influence.sum() < _FUNNEL)
        if fits and np.delete(_of_scales(target, influence), choice).sum() < _HOPELESS:
            yield np.array(choice, int)
