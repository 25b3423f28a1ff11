"""Move pieces of PyTensor graphs between models, and between a variable's two scales."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_mixbf._backend import BatchFunction, stabilise
from pymc_mixbf._backend.graphs import substitute


def is_random(variable: Any) -> bool:
    node = getattr(variable, "owner", None)
    return (
        node is not None
        and isinstance(node.op, MeasurableOp)
        and not isinstance(variable.type, RandomType)
    )


def unconstrain(model: pm.Model, variable: TensorVariable, value: TensorVariable) -> TensorVariable:
    transform = model.rvs_to_transforms.get(variable)
    return value if transform is None else transform.forward(value, *variable.owner.inputs)


def function_of_values(
    model: pm.Model, outputs: Sequence[Variable], example: Mapping[str, Any]
) -> BatchFunction:
    """Graphs in the model's variables, for batches of its value variables in their order."""
    values = [substitute([y], {})[0] for y in model.replace_rvs_by_values(list(outputs))]
    inputs = model.value_vars
    return BatchFunction(inputs, stabilise(values), [example[x.name] for x in inputs])


def function_of_variables(
    model: pm.Model, outputs: Sequence[Variable], example: Mapping[str, Any]
) -> BatchFunction:
    """The same, for batches of the free variables on their own scale."""
    inputs = {rv: rv.type() for rv in model.free_RVs}
    new = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    graphs = stabilise(substitute(outputs, new))
    return BatchFunction(list(inputs.values()), graphs, [example[rv.name] for rv in inputs])


def unconstrainer(model: pm.Model, example: Mapping[str, Any]) -> BatchFunction:
    """From batches of the free variables to batches of the value variables."""
    outputs = [unconstrain(model, rv, rv) for rv in model.free_RVs]
    return function_of_variables(model, outputs, example)


def or_impossible(log_density: TensorVariable) -> TensorVariable:
    """An idle model's parameters go where its density is not a number; that counts as zero."""
    return pt.switch(pt.isnan(log_density), -np.inf, log_density)


class _FiniteGradient(ViewOp):
    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[TensorVariable]:
        return [pt.switch(pt.isnan(g) | pt.isinf(g), 0.0, g) for g in gradients]

    if not hasattr(ViewOp, "pullback"):
        L_op = pullback


def shielded(variable: TensorVariable) -> TensorVariable:
    """The variable, but a term that overflows cannot spoil the gradient of the other terms."""
    return _FiniteGradient()(variable) if variable.dtype.startswith("float") else variable
