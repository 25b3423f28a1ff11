"""What is known of PyMC's distributions without evaluating them."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.transforms import LogExpM1, _default_transform
from pymc.logprob.transforms import CircularTransform, IntervalTransform, LogTransform, Transform
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.elemwise import Elemwise

from pymc_mixbf._declare.graphs import (
    has_named_dims,
    is_discrete,
    is_random,
    op_name,
    random_op,
    value_ancestors,
)
from pymc_mixbf._declare.transforms import OneTurn, PartialCorrelations, ScalesAndPartials

# Their densities lack a constant, or have a wrong one, in some version of PyMC.
MISNORMALISED = {"LKJCorrRV", "_LKJCholeskyCovRV", "CARRV", "ICARRV"}
# Their densities are on a surface, which only their own transform traces.
ON_A_SURFACE = {"DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV", "WishartRV"}
_CLIPS = {"Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"}
_ROUNDINGS = {"Floor", "Ceil", "RoundHalfToEven", "RoundHalfAwayFromZero"}


@dataclass(frozen=True)
class Part:
    """One of the distributions, or of the operations on their draws, that make up another."""

    op: Any
    has_atoms: bool = False  # puts probability on single values of a continuous variable
    atoms: tuple[Variable, ...] = ()  # those values, where they are known
    rounds: bool = False

    @property
    def kind(self) -> str:
        return type(self.op).__name__


def _is_derived(op: Any) -> bool:
    """A CustomDist whose density PyMC derives from its `dist` function."""
    return isinstance(op, CustomSymbolicDistRV) and op.inline_logprob


def is_known(op: Any) -> bool:
    """Whether the density is PyMC's own work, or that of the epidemic models."""
    own = ("pymc.", "pytensor.", "pymc_mixbf.epidemics.")
    return _is_derived(op) or type(op).__module__.startswith(own)


def is_custom(rv: Variable, model: pm.Model) -> bool:
    """Whether any part of the variable's density is the user's own work."""
    return not all(is_known(part.op) for part in components(rv, model.basic_RVs))


def is_flat(op: Any) -> bool:
    return isinstance(op, pm.Flat | pm.HalfFlat)


def components(rv: Variable, named: Iterable[Variable]) -> list[Part]:
    """The distribution of `rv`, then the unnamed ones within it, such as a mixture's."""
    return list(_parts([rv], set(named) - {rv}, continuous=not is_discrete(rv)))


def _parts(
    outputs: list[Variable], named: set[Variable], *, continuous: bool, inner: bool = False
) -> Iterator[Part]:
    for variable in value_ancestors(outputs, named):
        if variable in named or not variable.owner:
            continue
        op, inputs = variable.owner.op, variable.owner.inputs
        if is_random(variable):
            op = random_op(variable)
            if continuous and isinstance(op, pm.Censored | pm.DiracDelta):
                atoms = () if inner else inputs[-2:] if isinstance(op, pm.Censored) else inputs[-1:]
                yield Part(op, has_atoms=True, atoms=tuple(atoms))
            else:
                yield Part(op)
            if hasattr(op, "base_rv_op"):
                yield Part(op.base_rv_op)
            if not _is_derived(op):
                continue
        elif inner and _clips_or_rounds(variable):
            clips = op_name(variable) in _CLIPS
            yield Part(op, has_atoms=clips and continuous, rounds=not clips)
        if isinstance(op, HasInnerGraph) and (inner or _is_derived(op)):
            yield from _parts(list(op.inner_outputs), set(), continuous=continuous, inner=True)


def _clips_or_rounds(variable: Variable) -> bool:
    return (
        isinstance(variable.owner.op, Elemwise)
        and op_name(variable) in _CLIPS | _ROUNDINGS
        and any(map(is_random, value_ancestors(variable.owner.inputs)))
    )


def default_transform(rv: Variable) -> Any:
    """The transform that PyMC would choose, or None."""
    with warnings.catch_warnings(action="ignore"):
        return _default_transform(random_op(rv), rv)


def is_default(rv: Variable, transform: Transform) -> bool:
    """Whether `transform` is the one that PyMC chose, or replaces it, to cover all the support."""
    if isinstance(transform, PartialCorrelations | ScalesAndPartials):
        return True
    default = default_transform(rv)
    if isinstance(default, CircularTransform):
        return isinstance(transform, OneTurn)
    if has_named_dims(rv):
        return default is not None and transform.name == default.name
    if isinstance(default, LogTransform) and isinstance(transform, LogExpM1):
        return True
    if type(transform) is not type(default) or default is None:
        return False
    if isinstance(default, IntervalTransform):
        if isinstance(rv.owner.op, pm.Mixture):
            return False  # PyMC takes the bounds of the first component for those of all
        bounds = zip(
            transform.args_fn(*rv.owner.inputs), default.args_fn(*rv.owner.inputs), strict=True
        )
        return all(_same_bound(ours, theirs) for ours, theirs in bounds)
    return getattr(transform, "zerosum_axes", None) == getattr(default, "zerosum_axes", None)


def _same_bound(a: Any, b: Any) -> bool:
    if isinstance(a, Variable) and isinstance(b, Variable):
        return a is b or equal_computations([a], [b])
    return not isinstance(a, Variable) and not isinstance(b, Variable) and bool(a == b)
