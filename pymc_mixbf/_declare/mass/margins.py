"""Read, from the form of a term, the inequalities that must hold for it to be allowed."""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import CAReduce

from pymc_mixbf._declare.graphs import conjuncts, op_name

_PENALTY = -500.0  # it leaves all other orders of 100 values far less mass than the one allowed
_WRAPPING = ("Cast", "DeepCopyOp", "DimShuffle", "Identity")


def margins(term: Variable) -> Iterator[Variable]:
    """Graphs of which no entry is negative where the term is allowed."""
    kind, inputs = op_name(term), term.owner.inputs if term.owner else []
    if kind in ("Add", "MakeVector", *_WRAPPING):
        for part in inputs:
            yield from margins(part)
    elif kind == "Switch":
        for holds, kept, other in ((True, *inputs[1:]), (False, *inputs[:0:-1])):
            if _is_forbidden(other):
                yield from _margins_of_test(inputs[0], holds)
                yield from margins(kept)
    elif kind == "Log":
        yield from _margins_of_test(inputs[0], True)
    elif kind == "Mul" and len(inputs) == 2:
        for penalty, test in (inputs, inputs[::-1]):
            if _is_forbidden(penalty):
                yield from _margins_of_test(test, False)
    elif kind == "CheckParameterValue":
        for test in inputs[1:]:
            yield from _margins_of_test(test, True)


def _fixed(variable: Variable) -> np.ndarray:
    """Its value if it is a constant, and otherwise NaN."""
    while op_name(variable) in _WRAPPING:
        variable = variable.owner.inputs[0]
    return np.asarray(variable.data if isinstance(variable, Constant) else np.nan)


def _is_forbidden(variable: Variable) -> bool:
    return bool(np.all(_fixed(variable) <= _PENALTY))


def _is_zero(variable: Variable) -> bool:
    return not _fixed(variable).any()


def _is_count(variable: Variable) -> bool:
    return op_name(variable) == "Add" and all(x.dtype == "bool" for x in variable.owner.inputs)


def _margins_of_test(condition: Variable, holds: bool) -> Iterator[Variable]:
    for test in conjuncts(condition, negated=not holds):
        kind, inputs = op_name(test), test.owner.inputs if test.owner else []
        if kind == "GT" and not holds and _is_count(inputs[0]) and _is_zero(inputs[1]):
            yield from _margins_of_test(inputs[0], False)
        elif kind in ("LT", "LE", "GT", "GE"):
            low, high = inputs[:: 1 if (kind[0] == "L") == holds else -1]
            yield (high if low.ndim else _of_minimum(high)) - low
        elif kind == "Invert" and test.dtype == "bool":
            yield from _margins_of_test(inputs[0], not holds)
        elif kind == "Cast" or kind == ("Mul" if holds else "Add"):  # a product, or a count
            for part in inputs:
                if part.dtype == "bool" or (holds and kind == "Mul"):
                    yield from _margins_of_test(part, holds)
        elif kind == "Switch" and holds and any(map(_is_zero, inputs[1:])):
            yield from _margins_of_test(inputs[0], _is_zero(inputs[2]))
        elif kind == ("EQ" if holds else "NEQ"):
            yield from _margins_of_equality(*inputs)
            yield from _margins_of_equality(*inputs[::-1])


def _margins_of_equality(left: Variable, right: Variable) -> Iterator[Variable]:
    kind, inputs = op_name(left), left.owner.inputs if left.owner else []
    if kind == "SortOp" and inputs[0] is right and right.ndim == 1:
        yield pt.diff(right)
    elif kind == "ArgSortOp" and left.ndim == 1 and _fixed(right).dtype.kind == "i":
        yield pt.diff(inputs[0][right])
    elif _is_count(left) and _is_zero(right):
        yield from _margins_of_test(left, False)
    elif _is_count(left) and not left.ndim and len(inputs) == 1:  # they may all have to hold
        for margin in _margins_of_test(inputs[0], True):
            yield pt.switch(pt.eq(right, inputs[0].size), margin, 0)


def _of_minimum(variable: Variable) -> Variable:
    """The entries of which it is the least, or itself. PyTensor may write that as -max(-x)."""
    negated = op_name(variable) == "Neg"
    extreme = variable.owner.inputs[0] if negated else variable
    if variable.ndim or not extreme.owner or not isinstance(extreme.owner.op, CAReduce):
        return variable
    if not op_name(extreme).endswith("Maximum" if negated else "Minimum"):
        return variable
    return -extreme.owner.inputs[0] if negated else extreme.owner.inputs[0]
