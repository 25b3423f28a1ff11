"""Rewrite a model that uses `pymc.dims` in PyMC's plain classes, which are all that checks know."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_mixbf._declare.forms import Built
from pymc_mixbf._declare.graphs import has_named_dims, op_name
from pymc_mixbf._declare.private import VARIABLE_LISTS
from pymc_mixbf._declare.transforms import chained, links
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Groups

Dims = tuple[str, ...]
_SAME_TRANSFORM = {
    "log": transforms.log,
    "logodds": transforms.logodds,
    "circular": transforms.circular,
}


def without_named_dims(name: str, written: Built) -> Built:
    """The same model under the same names. Its draws are shown with their axes as declared."""
    model = written.model
    if not any(map(has_named_dims, ancestors([*model.named_vars.values(), *model.values_to_rvs]))):
        return written
    try:
        plain = _plain_model(model)
    except Exception as error:
        raise ModelError(
            f"Model '{name}' uses pymc.dims in a way that cannot be checked. Write it with PyMC's "
            f"plain distributions. {type(error).__name__}: {error}"
        ) from error
    declared = model.named_vars_to_dims
    moved = {k: dims for k, dims in declared.items() if dims != plain.named_vars_to_dims.get(k)}
    present = partial(_as_declared, moved) if moved else written.present
    return replace(written, model=plain, present=present)


def _as_declared(moved: Mapping[str, Dims], groups: Groups) -> Groups:
    return {
        label: group.assign({k: group[k].transpose(..., *moved[k]) for k in moved if k in group})
        for label, group in groups.items()
    }


def _plain_model(model: pm.Model) -> pm.Model:
    plain, lower, own = pm.Model(model=None), _Lowering(), {}
    plain._coords.update(model.coords)
    plain._dim_lengths.update({dim: lower(size) for dim, size in model.dim_lengths.items()})
    for name, old in model.named_vars.items():
        new, dims = lower(old), model.named_vars_to_dims.get(name)
        if old in model.basic_RVs and has_named_dims(old):
            # A plain distribution cannot be transposed, so it keeps the order of its parameters.
            new, dims = _beneath_axes(new), _beneath_axes(old).type.dims
        elif old in model.deterministics or old in model.potentials:
            new = lower.done[old] = new.copy()
        new.name, own[old] = name, new
        new.tag.__update__(old.tag)
        plain.add_named_variable(new, dims)
    for kind in VARIABLE_LISTS:
        getattr(plain, kind).extend(own[old] for old in getattr(model, kind))
    for old in model.basic_RVs:
        new, transform, data = own[old], model.rvs_to_transforms[old], None
        if old in model.observed_RVs:
            data = new.tag.observations = _in_own_order(old, lower(model.rvs_to_values[old]))
        else:
            start = model.rvs_to_initial_values.get(old)
            start = lower(start) if isinstance(start, Variable) else start
            given = start is not None and not isinstance(start, str)
            plain.rvs_to_initial_values[new] = _in_own_order(old, start) if given else start
        if has_named_dims(old):
            dims = _beneath_axes(old).type.dims
            transform = chained([_plain_transform(link, dims) for link in links(transform)])
        plain.create_value_var(new, default_transform=None, transform=transform, value_var=data)
    return plain


def _beneath_axes(rv: Variable) -> Variable:
    while op_name(rv) in ("Transpose", "DimShuffle", "SpecifyShape"):
        rv = rv.owner.inputs[0]
    return rv


def _in_own_order(rv: Variable, value: Any) -> Any:
    if not has_named_dims(rv) or (dims := _beneath_axes(rv).type.dims) == rv.type.dims:
        return value
    axes = [rv.type.dims.index(dim) for dim in dims]
    return pt.atleast_Nd(value, n=len(axes)).transpose(axes)


def _named(tensor: Variable, dims: Dims) -> Variable:
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, dims=dims)


def _like(old: Variable, tensor: Variable) -> Variable:
    return _named(tensor, old.type.dims) if has_named_dims(old) else tensor


def _aligned(old: Variable, tensor: Variable, dims: Dims) -> Variable:
    """With an axis for each of `dims`, as NumPy's broadcasting needs."""
    own = old.type.dims
    return tensor.dimshuffle([own.index(d) if d in own else "x" for d in dims]) if own else tensor


class _Lowering:
    """Gives a plain copy of any graph, and of each variable always the same copy."""

    def __init__(self, done: Mapping[Variable, Variable] | None = None) -> None:
        self.done = dict(done or {})

    def __call__(self, variable: Variable) -> Variable:
        for node in list(toposort([variable], blockers=self.done)):
            outputs = _plain_outputs(node, [self._leaf(x) for x in node.inputs])
            self.done.update(zip(node.outputs, outputs, strict=True))
        return self._leaf(variable)

    def _leaf(self, variable: Variable) -> Variable:
        if variable in self.done:
            return self.done[variable]
        new = variable
        if isinstance(variable.type, RandomType):
            new = _new_generator()
        elif has_named_dims(variable) and isinstance(variable, Constant):
            new = pt.constant(variable.data)
        elif has_named_dims(variable) and isinstance(variable, SharedVariable):
            new = pytensor.shared(variable.get_value(), shape=variable.type.shape)
        return self.done.setdefault(variable, new)


def _new_generator() -> Variable:
    return pytensor.shared(np.random.default_rng(0))


def _plain_outputs(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    kind = type(node.op).__name__
    if kind in ("TensorFromXTensor", "XTensorFromTensor", "RNGToXRNG", "XRNGToRNG", "ViewOp"):
        return inputs
    if not any(map(has_named_dims, [*node.inputs, *node.outputs])):
        if all(x.type == y.type for x, y in zip(node.inputs, inputs, strict=True)):
            return Apply(node.op, inputs, [y.type(name=y.name) for y in node.outputs]).outputs
        return node.op.make_node(*inputs).outputs
    if not _draws(node):
        return _rewritten(node, inputs)
    (old,) = filter(has_named_dims, node.outputs)
    if kind == "DimCensoredRV" or op_name(old) == "Clip":
        bounds = (_aligned(node.inputs[i], inputs[i], old.type.dims) for i in (1, 2))
        new = pm.Censored.dist(_beneath_axes(inputs[0]), *bounds)
    elif isinstance(node.op, HasInnerGraph):
        new = _custom(node, inputs)
    else:
        (new,) = _rewritten(node, inputs)
    return [new if y is old else _new_generator() for y in node.outputs]


def _draws(node: Apply) -> bool:
    """Whether it makes a distribution. In PyMC 5 a censored one is only a clip of another."""
    if op_name(node.outputs[0]) == "Clip":
        return not node.inputs[0].name and node.inputs[0].owner and _draws(node.inputs[0].owner)
    return any(isinstance(y.type, RandomType) for y in node.outputs)


def _rewritten(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """By PyTensor's own rules, out of reach of the graphs that the inputs stand for."""
    blanks = [x if isinstance(x, Constant) else x.type() for x in inputs]
    outputs = node.op.make_node(*map(_like, node.inputs, blanks)).outputs
    tensors = [y.values if has_named_dims(y) else y for y in outputs if hasattr(y.type, "dtype")]
    lower = _Lowering(dict(zip(blanks, inputs, strict=True)))
    tensors = rewrite_graph(tensors, include=("lower_xtensor",))
    if any(map(has_named_dims, ancestors(tensors))):
        raise NotImplementedError(f"{node.op} has no plain form")
    return [lower(y) for y in tensors]


def _applied(function: Callable[..., Variable], *tensors: Variable) -> Variable:
    """A plain graph of plain tensors, from a function that may name their dimensions."""
    blanks = [x.type() for x in tensors]
    return _Lowering(dict(zip(blanks, tensors, strict=True)))(function(*blanks))


def _custom(node: Apply, inputs: list[Variable]) -> Variable:
    """A `CustomDist`, whose parameters include the lengths of its dimensions."""
    op, old = node.op, node.outputs[0]

    def named(*parameters: Variable) -> Variable:
        return op(*map(_like, node.inputs, parameters), node.inputs[-1].type())[0]

    def dist(*parameters: Variable) -> Variable:  # the last is the size, which is always the same
        known = zip(op.inner_inputs[:-1], parameters, strict=False)
        return _Lowering(dict(known))(op.inner_outputs[0])

    def logp(value: Variable, *parameters: Variable) -> Variable:
        term = _logprob(op, [_like(old, value)], *map(_like, node.inputs, parameters), None)
        if not has_named_dims(term):
            return term
        return term.transpose(..., *(d for d in old.type.dims if d in term.type.dims))

    def start(*parameters: Variable) -> Variable:
        return support_point(named(*parameters))

    return pm.CustomDist.dist(
        *inputs[:-1],
        dist=dist,
        logp=None if op.inline_logprob else partial(_applied, logp),
        support_point=lambda rv, size, *parameters: _applied(start, *parameters),
        class_name=type(op).__name__,
    )


def _plain_transform(link: Transform, dims: Dims) -> Transform:
    if not type(link).__module__.startswith("pymc."):
        return _NamedTransform(link, dims)
    if link.name in _SAME_TRANSFORM:
        return _SAME_TRANSFORM[link.name]
    if link.name == "interval":
        bounds = [_aligned(x, pt.constant(x.data), dims) for x in (link.lower, link.upper)]
        return transforms.Interval(bounds_fn=lambda *inputs: bounds)
    if link.name == "simplex" and link.core_dim == dims[-1]:
        return transforms.simplex
    if link.name == "zerosum":
        return transforms.ZeroSumTransform([dims.index(dim) - len(dims) for dim in link.dims])
    return _NamedTransform(link, dims)


class _NamedTransform(Transform):
    """A transform of `pymc.dims` that has no plain counterpart, applied to plain tensors."""

    def __init__(self, link: Transform, dims: Dims) -> None:
        self.link, self.dims, self.name = link, dims, link.name

    def _apply(self, method: Callable[..., Variable], value: Variable) -> Variable:
        def function(blank: Variable) -> Variable:
            result = method(_named(blank, self.dims))
            return result.transpose(*(dim for dim in self.dims if dim in result.type.dims))

        return _applied(function, pt.as_tensor(value))

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self.link.forward, value)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self.link.backward, value)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self.link.log_jac_det, value)
