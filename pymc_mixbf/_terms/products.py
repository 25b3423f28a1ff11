"""A long sum of coefficients times columns of data, as one matrix product."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_mixbf._backend.shortcuts import operands
from pymc_mixbf._declare.graphs import is_random, op_name
from pymc_mixbf._declare.optional import term_of
from pymc_mixbf._declare.private import PrivateModel, rewire
from pymc_mixbf._terms.presence import constant_of

_FEWEST_COLUMNS = 3  # from which a product is quicker than a sum


def use_products(model: PrivateModel) -> None:
    """In place. Otherwise each term costs several passes over the data, even where it is absent."""
    nodes, varying = list(toposort([*model.basic_RVs, *model.potentials])), set[Variable]()
    for node in nodes:
        if any(x in varying or term_of(x) for x in node.inputs) or any(
            map(is_random, node.outputs)
        ):
            varying.update(node.outputs)
    used = {x for node in nodes if op_name(node.outputs[0]) != "Add" for x in node.inputs}
    new = {}
    for total in (x for x in used if x in varying and operands(x, "Add") and x.type.ndim == 1):
        parts = [(part, _factored(part, varying)) for part in _addends(total)]
        pairs = [pair for _, pair in parts if pair is not None and pair[1].type.ndim]
        if len(pairs) >= _FEWEST_COLUMNS and total.dtype == "float64":
            coefficients, columns = (pt.stack(x) for x in zip(*pairs, strict=True))
            others = [part for part, pair in parts if pair is None or not pair[1].type.ndim]
            new[total] = sum(others, pt.dot(coefficients, columns))
    rewire(model, new)


def _addends(total: Variable) -> list[Variable]:
    """In the order in which they were written, without recursion, since a sum may be long."""
    found, waiting = [], [total]
    while waiting:
        parts = operands(last := waiting.pop(), "Add")
        waiting += reversed(parts)
        found += [] if parts else [last]
    return found


def _factored(x: Variable, varying: set[Variable]) -> tuple[Variable, Variable] | None:
    """A vector as a number that varies, times a column that does not, or times 1."""
    one = pt.constant(np.float64(1))
    if all(x.type.broadcastable):
        return x.dimshuffle([]).astype("float64"), one
    if x not in varying:
        return one, x.astype("float64")
    if factors := operands(x, "Mul"):
        pairs = [pair for factor in factors if (pair := _factored(factor, varying))]
        if len(pairs) == len(factors):
            return pt.mul(*(a for a, _ in pairs)), pt.mul(*(b for _, b in pairs))
    if choice := operands(x, "Switch"):
        test, pair = choice[0], _factored(choice[1], varying)
        if pair and all(test.type.broadcastable) and constant_of(choice[2]) == 0:
            return pt.switch(test.dimshuffle([]), pair[0], np.float64(0)), pair[1]
    return None
