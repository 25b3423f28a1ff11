"""Signs that a density, as floating point evaluates it, is not the one that was meant."""

import numpy as np
from pytensor.graph.traversal import ancestors, toposort

from pymc_mixbf._backend.density import EXTREME
from pymc_mixbf._backend.tracing.indexing import strict_indexing
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._targets.model import ModelTarget

_ENDLESS, _ENDLESS_SHARE = 1e50, 0.05  # no proper posterior has so many points so far out
_UNDEFINED_SHARE = 0.02  # fewer NaNs may be overflow in the proposal's far tails
_NEGLIGIBLE = 10.0  # log density below the peak, beyond which under 1e-4 of the mass lies
_STILL_FLAT = 2.0  # change in log density, over a fifth of the way back from an extreme point
_FAR = 4.0  # posterior standard deviations
_FEW = 16  # points of a black box beside the extremes, which may be impossible
_LINE_POINTS = 256  # steps of about 0.05 in a log or logit
_HALVINGS, _LONGEST = 16, 2000.0  # a log or logit has overflowed long before that


def check_indices(name: str, target: ModelTarget, x: FloatArray) -> None:
    """Refuse a model that indexes out of range at one of the points `x` that is possible."""
    layout, free = target.layout, target.model.free_RVs
    indexing = [n for n in toposort([target.density.total]) if "Subtensor" in type(n.op).__name__]
    first = [1 + ("Inc" in type(node.op).__name__) for node in indexing]
    used = set(ancestors([i for n, k in zip(indexing, first, strict=True) for i in n.inputs[k:]]))
    names = [rv.name for rv, v in zip(free, layout.variables, strict=True) if v in used]
    if not names and not target.discrete.any():
        return
    if target.density.black_box:  # its calls are costly, and an index goes furthest at an extreme
        x = np.unique(x[np.r_[x.argmin(axis=0), x.argmax(axis=0), : min(len(x), _FEW)]], axis=0)
    x = x[np.isfinite(target.logp(x))]
    try:
        with strict_indexing():
            target.logp(x)
    except IndexError as error:
        names = names or [variable.name for variable in target.variables if variable.discrete]
        raise ModelError(
            f"In model {name!r}, {error}, at a value of {', '.join(map(repr, names))} that the "
            "prior allows. Narrow the prior to the range of what it indexes, which starts at 0."
        ) from None


def density_warnings(target: ModelTarget, x: FloatArray, bulk: FloatArray) -> list[str]:
    """From proposed points `x`, and some posterior draws."""
    logp = target.density.raw_logp(x)
    # A whole number outside its prior's range is impossible, whatever the other terms make of it.
    whole, drawn = x[:, target.discrete], target.prior[:, target.discrete]
    inside = ((whole >= drawn.min(axis=0)) & (whole <= drawn.max(axis=0))).all(axis=1)
    possible = x[np.isfinite(logp)]
    return (
        _endless(target, possible)
        or _overflowing(target, possible)
        or _rounded(target, np.concatenate([bulk, possible]), bulk)
        or _infinite(target, bulk)
        or _undefined(logp[inside])
    )


def _name(target: ModelTarget, marked: BoolArray) -> str:
    """The variable with the coordinate that is marked in most rows."""
    return target.variables[target.variable_of[marked.sum(axis=0).argmax()]].name


def _endless(target: ModelTarget, x: FloatArray) -> list[str]:
    far = np.abs(x) > _ENDLESS
    if far.any(axis=1).sum() <= _ENDLESS_SHARE * len(x):
        return []
    return [
        f"the posterior of {_name(target, far)!r} has no end, so it seems to be improper and the "
        "Bayes factor undefined. Give the variable a proper prior."
    ]


def _undefined(logp: FloatArray) -> list[str]:
    share = np.isnan(logp).sum() / max(1, len(logp))
    if share < _UNDEFINED_SHARE:
        return []
    return [
        f"the density is NaN at {share:.0%} of the points near its posterior, which were "
        "counted as impossible. Look for a log or root of a negative number, and constrain "
        "the variable or return -inf there."
    ]


def _infinite(target: ModelTarget, bulk: FloatArray) -> list[str]:
    """+inf is harmless overflow only if the density has died out on the way there."""
    if not target.density.infinite:
        return []
    outer = np.array(target.density.infinite)
    # Only the coordinates that are far out move: the others may be at a mode, and hide the fall.
    start = np.where(np.abs(outer - bulk.mean(axis=0)) > _FAR * bulk.std(axis=0), bulk[0], outer)
    inner = start = np.where(np.isfinite(target.density.raw_logp(start))[:, None], start, bulk[0])
    # A wild step of Newton's method is shortened, so that the halvings can resolve the edge.
    length = np.abs(outer - start).max(axis=1, keepdims=True)
    outer = np.where(length > _LONGEST, start + (outer - start) * _LONGEST / length, outer)
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        middle[:, target.discrete] = np.round(middle[:, target.discrete])
        finite = np.isfinite(target.density.raw_logp(middle))[:, None]
        inner, outer = np.where(finite, middle, inner), np.where(finite, outer, middle)
    at_edge = np.isposinf(target.density.raw_logp(outer))
    way = (start + np.linspace(0, 1, _HALVINGS)[:, None, None] * (inner - start))[:, at_edge]
    way[..., target.discrete] = np.round(way[..., target.discrete])
    logp = target.logp(way.reshape(-1, outer.shape[1])).reshape(way.shape[:2])
    if all(_falls_alone(target, edge, bulk) for edge in inner[at_edge][~_falls(logp)]):
        return []
    return [
        "the density is infinite at points next to its posterior, so the marginal likelihood may "
        "be too. Look for an overflow, a log of zero or a division by zero."
    ]


def _falls(logp: FloatArray) -> BoolArray:
    """Whether the density dies out along each column."""
    return np.asarray((logp < np.maximum.accumulate(logp) - _NEGLIGIBLE).any(axis=0))


def _falls_alone(target: ModelTarget, edge: FloatArray, bulk: FloatArray) -> bool:
    """From a draw, along the coordinate that is furthest out: the others may rise as it falls."""
    furthest = np.nan_to_num(np.abs(edge - bulk.mean(axis=0)) / bulk.std(axis=0)).argmax()
    x = np.tile(bulk[0], (_HALVINGS, 1))
    x[:, furthest] = np.linspace(np.median(bulk[:, furthest]), edge[furthest], _HALVINGS)
    x[:, target.discrete] = np.round(x[:, target.discrete])
    logp = target.density.raw_logp(x)
    return bool(_falls(logp[np.isfinite(logp)]))


def _rounded(target: ModelTarget, x: FloatArray, bulk: FloatArray) -> list[str]:
    """Whether the density is high next to a variable's bound, and jumps about there."""
    x = x[(np.abs(x[:, target.constrained]) > EXTREME).any(axis=1)]
    if not len(x) or (logp := target.logp(x)).max() < target.logp(bulk).min():
        return []
    best = x[logp.argmax()]
    column = np.argmax(np.abs(best) * target.constrained)
    line = np.tile(best, (_LINE_POINTS, 1))
    line[:, column] = np.linspace(np.sign(best[column]) * EXTREME, best[column], _LINE_POINTS)
    logp = target.logp(line)
    # Where a density is smooth, its second differences are 16 times smaller at a quarter the step.
    fine, coarse = (np.abs(np.diff(v[np.isfinite(v)], 2)).max(initial=0) for v in (logp, logp[::4]))
    if fine < max(1.0, coarse / 4):
        return []
    name = target.variables[target.variable_of[column]].name
    return [
        f"rounding makes a false peak where {name!r} is extremely close to a bound: the density "
        "jumps about there. Write it with log1p and expm1, or keep the prior away from the bound."
    ]


def _overflowing(target: ModelTarget, x: FloatArray) -> list[str]:
    """Whether the posterior runs on to where a transform rounds onto its variable's bound."""
    flat = np.ptp(target.prior, axis=0) == 0  # which users often pass through exp themselves
    extreme = (np.abs(x) > EXTREME) & (target.constrained | flat) & ~target.discrete
    rows = np.flatnonzero(extreme.any(axis=1))[:256]
    if not len(rows):
        return []
    inwards, here, further = (
        target.logp(np.where(extreme, factor * x, x)[rows]) for factor in (0.8, 1.0, 1.5)
    )
    cut = np.isinf(further) & (np.abs(inwards - here) < _STILL_FLAT)
    if not cut.any():
        return []
    return [
        f"part of the posterior of {_name(target, extreme[rows[cut]])!r} is closer to a bound "
        "than floating point can tell, and was not counted. Use a proper prior with less mass "
        "there: Gamma(0.001, 0.001), for one, has half of its own below 1e-300."
    ]
