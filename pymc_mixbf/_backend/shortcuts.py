"""Rewrites that save work on each row of the data, and that PyTensor does not make."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.elemwise import DimShuffle, Elemwise

_RANGES = {"Sigmoid": (0.0, 1.0), "Exp": (0.0, np.inf), "Softplus": (0.0, np.inf)}


def operands(variable: Variable, name: str) -> list[Variable]:
    """Those of the elementwise operation `name`, if that is what gives the variable."""
    op = variable.owner and variable.owner.op
    is_named = isinstance(op, Elemwise) and type(op.scalar_op).__name__ == name
    return variable.owner.inputs if is_named else []


def _number(variable: Variable) -> float:
    """The value of a constant with one element. Anything else gives NaN."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    is_number = isinstance(variable, Constant) and np.size(variable.data) == 1
    return float(np.ravel(variable.data)[0]) if is_number else np.nan


def negated(variable: Variable) -> list[Variable]:
    """``[x]``, if the variable is ``-x``."""
    factors = operands(variable, "Mul")
    if len(factors) == 2 and _number(factors[0]) == -1 and factors[1].type == variable.type:
        return factors[1:]
    return operands(variable, "Neg")


def _either(condition: Variable, a: Variable, b: Variable) -> Variable | None:
    """``switch(condition, a, b)``, if the two branches have work in common."""
    if negated(a) == [b] or negated(b) == [a]:
        x, sign = (b, -1.0) if negated(a) == [b] else (a, 1.0)
        return x * pt.switch(condition, np.float64(sign), np.float64(-sign))
    if negated(a) and negated(b):
        inside = _either(condition, *negated(a), *negated(b))
        return None if inside is None else -inside
    if a.owner and b.owner and a.owner.op == b.owner.op and len(a.owner.inputs) == 1:
        (x,), (y,) = a.owner.inputs, b.owner.inputs
        if (
            isinstance(a.owner.op, Elemwise)
            and a.owner.nout == 1
            and x.dtype == y.dtype == "float64"
        ):
            inside = _either(condition, x, y)
            return a.owner.op(pt.switch(condition, x, y) if inside is None else inside)
    return None


@node_rewriter([pt.switch])
def one_branch(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Choose between a function's arguments, and call it once: a binary outcome has two logs."""
    merged = _either(*node.inputs)
    return [merged] if merged is not None and merged.type == node.outputs[0].type else None


@node_rewriter([pt.ge, pt.le])
def known_range(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """A check that a link function's value is in its range fails only for NaN."""
    less, more = node.inputs if operands(node.outputs[0], "LE") else node.inputs[::-1]
    for name, (low, high) in _RANGES.items():
        above = operands(more, name) if _number(less) <= low else []
        below = operands(less, name) if _number(more) >= high else []
        for x in (*above, *below):
            if (is_number := pt.eq(x, x)).type == node.outputs[0].type:
                return [is_number]
    return None
