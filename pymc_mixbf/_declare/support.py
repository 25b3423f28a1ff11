"""Read the bounds of missing data from the term that gives their density.

A sampler that knows them works on an unconstrained scale, and never meets the edge. Only bounds
that certainly hold are found, so the integral is unchanged.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import evaluate
from pymc_mixbf._declare.graphs import conjuncts, is_discrete, is_random, op_name, value_ancestors
from pymc_mixbf._declare.markers import is_missing_data
from pymc_mixbf._declare.private import PrivateModel

Inequality = tuple[Variable, Variable]  # (smaller, larger)
_SUMS = {"Add", "DimShuffle", "Cast", "Identity", "DeepCopyOp", "SpecifyShape"}


def bound_missing_data(models: Iterable[PrivateModel]) -> None:
    """Give an interval transform to missing data that have the same bounds in all their models."""
    holders: dict[str, list[tuple[PrivateModel, Variable]]] = {}
    for model in models:
        for rv in filter(is_missing_data, model.free_RVs):
            holders.setdefault(rv.name, []).append((model, rv))
            if is_discrete(rv) and model.rvs_to_initial_values[rv] is None:
                _start_inside(model, rv)
    for pairs in holders.values():
        if any(is_discrete(rv) or model.rvs_to_transforms[rv] for model, rv in pairs):
            continue
        first, *others = (_bounds(model, rv) for model, rv in pairs)
        agreed = all(np.array_equal(first, other) for other in others)
        if agreed and np.all(first[0] < first[1]) and np.isfinite(first).any():
            for model, rv in pairs:
                model.set_transform(rv, _Between(*first))


def _start_inside(model: PrivateModel, rv: Variable) -> None:
    """Whole numbers take no transform, but a search for them needs a possible value."""
    lower, upper = _bounds(model, rv)
    start = fixed_value(support_point(rv))
    if start is not None and np.any((start < lower) | (start > upper)):
        inside = np.clip(start, np.floor(lower) + 1, np.ceil(upper) - 1)
        model.rvs_to_initial_values[rv] = inside.astype(rv.dtype)


def _bounds(model: PrivateModel, rv: Variable) -> np.ndarray:
    lower, upper = np.full([1] * rv.ndim, -np.inf), np.full([1] * rv.ndim, np.inf)
    for smaller, larger in (pair for term in model.potentials for pair in _required(term)):
        if (bound := _solved(rv, larger, smaller)) is not None:
            lower = np.maximum(lower, bound)
        if (bound := _solved(rv, smaller, larger)) is not None:
            upper = np.minimum(upper, bound)
    return np.array(np.broadcast_arrays(lower, upper))


class _Between(IntervalTransform):
    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._bounds = lower, upper
        super().__init__(self._tensors)

    def _tensors(self, *inputs: Variable) -> list[Variable | None]:
        return [pt.as_tensor(x) if np.isfinite(x).any() else None for x in self._bounds]


def _required(term: Variable) -> Iterator[Inequality]:
    """Inequalities, any failure of which leaves the sum of `term` at -inf or NaN."""
    pending, seen = [term], set()
    while pending:
        if (term := pending.pop()) in seen or term.owner is None:
            continue
        seen.add(term)
        kind, inputs = op_name(term), term.owner.inputs
        if is_random(term):
            continue
        if kind in _SUMS:
            pending += inputs
        elif kind == "Sub" or isinstance(term.owner.op, CheckParameterValue):
            pending.append(inputs[0])
        elif kind == "Log":
            yield pt.as_tensor(0.0), inputs[0]
        elif kind == "Switch" and _is_impossible(inputs[2]):
            pending.append(inputs[1])
            yield from (pair for test in conjuncts(inputs[0]) for pair in _inequality(test))
        elif kind == "Switch" and _is_impossible(inputs[1]):
            pending.append(inputs[2])
            tests = conjuncts(inputs[0], negated=True)
            yield from (pair[::-1] for test in tests for pair in _inequality(test))


def _inequality(test: Variable) -> Iterator[Inequality]:
    if op_name(test) in ("LT", "LE", "GT", "GE"):
        a, b = test.owner.inputs
        yield (a, b) if op_name(test)[0] == "L" else (b, a)


def fixed_value(variable: Variable) -> np.ndarray | None:
    """None if it depends on a random variable."""
    if any(map(is_random, value_ancestors([variable]))):
        return None
    try:
        return np.asarray(evaluate([variable])[0], dtype=float)
    except Exception:  # the check of the density says what is wrong
        return None


def _is_impossible(variable: Variable) -> bool:
    value = fixed_value(variable)
    return value is not None and bool(np.isneginf(value).all())


def _solved(rv: Variable, side: Variable, other: Variable) -> np.ndarray | None:
    """The value of `rv` at which the sides are equal, if one is `rv` plus a constant."""
    if side is not rv and op_name(side) in ("Add", "Sub") and len(side.owner.inputs) == 2:
        first, second = side.owner.inputs
        if op_name(side) == "Sub":
            return _solved(rv, first, other + second)
        first, second = (first, second) if first is rv else (second, first)
        return _solved(rv, first, other - second)
    bound = fixed_value(other) if side is rv else None
    if bound is None or np.isnan(bound).any():
        return None
    sizes = zip(bound.shape, rv.type.shape, strict=False)
    return bound if bound.ndim <= rv.ndim and all(a == 1 or b != 1 for a, b in sizes) else None
