"""Rewrites that keep a density from overflowing or rounding where PyMC's would not."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc import pytensorf
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_mixbf._backend.graphs import lowered, no_compiler, substitute
from pymc_mixbf._backend.reuse import derived
from pymc_mixbf._backend.shortcuts import known_range, negated, one_branch, operands

_NARROW = ("float16", "float32")
# It has moved between modules, but always sits beside `det`.
_SLogDet = pt.linalg.slogdet.__globals__["SLogDet"]


def _in_double_precision(outputs: Sequence[Variable]) -> list[Variable]:
    """PyTensor takes log(3) in single precision, an error that a Bayes factor sums over rows."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        narrow = isinstance(node.op, Elemwise) and node.outputs[0].dtype in _NARROW
        if narrow and type(node.op.scalar_op).__name__ == "Cast":
            new[node.outputs[0]] = inputs[0].astype("float64")
        elif narrow:
            widened = node.op.make_node(*(x.astype("float64") for x in inputs))
            new.update(zip(node.outputs, widened.outputs, strict=True))
        elif any(x in new for x in node.inputs):
            if isinstance(node.op, HasInnerGraph) or hasattr(node.op, "dtype"):
                inputs = [
                    x.astype(old.dtype) if old in new and x.type != old.type else x
                    for x, old in zip(inputs, node.inputs, strict=True)
                ]
            copy = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(y, y) for y in outputs]


@node_rewriter([pt.log1p])
def _log_of_complement(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """log(1 - sigmoid(x)), which would be -inf from x = 37, in a form that PyTensor leaves."""
    for chance in negated(node.inputs[0]):
        for x in operands(chance, "Sigmoid"):
            if x.type == node.outputs[0].type:
                return [-pt.softplus(x)]
    return None


@node_rewriter([pt.log])
def _log_of_determinant(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """A determinant soon underflows, and PyTensor's own stable log of it has no gradient."""
    absolute = operands(node.inputs[0], "Abs")
    (determinant,) = absolute or node.inputs
    op = determinant.owner and determinant.owner.op
    if type(getattr(op, "core_op", op)).__name__ != "Det":
        return None
    (matrix,) = determinant.owner.inputs
    held = disconnected_grad(matrix)
    sign, value = Blockwise(_SLogDet())(held)
    # Zero, with the gradient of the log determinant.
    value += (pt.linalg.inv(held).mT * (matrix - held)).sum(axis=(-2, -1))
    return [value if absolute else pt.switch(sign < 0, np.nan, value)]


@node_rewriter([Scan])
def _inside_loop(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    op = node.op
    if not all(hasattr(y.type, "dtype") for y in op.inner_outputs):  # it draws random numbers
        return None
    inputs = [x.type() for x in op.inner_inputs]
    outputs = _rewritten(
        substitute(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    )
    loop = Scan(
        inputs, outputs, op.info, mode=op.mode, truncate_gradient=op.truncate_gradient, name=op.name
    )
    return loop.make_node(*node.inputs).outputs


def _rewritten(outputs: list[Variable]) -> list[Variable]:
    graph = FunctionGraph(outputs=outputs, copy_inputs=False, copy_orphans=False)
    WalkingGraphRewriter(_log_of_determinant).rewrite(graph)
    if not hasattr(pytensorf, "pregrad_inner_graphs"):  # PyMC 5 leaves the bodies of loops alone
        WalkingGraphRewriter(_inside_loop, ignore_newtrees=True).rewrite(graph)
    graph = FunctionGraph(outputs=pytensorf.rewrite_pregrad(list(graph.outputs)), clone=False)
    in2out(_log_of_complement, one_branch, known_range).rewrite(graph)
    return list(graph.outputs)


def stabilise(outputs: Sequence[Variable]) -> list[Variable]:
    """Equivalent graphs that do not overflow where PyMC's compiled ones would not."""

    def rewritten(graphs: list[Variable]) -> list[Variable]:
        return _rewritten(_in_double_precision(lowered(graphs)))

    with no_compiler():
        return derived(rewritten, outputs, "stabilise")
