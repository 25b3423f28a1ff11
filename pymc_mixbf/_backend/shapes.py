"""Arrays whose shapes depend on the point, as that of a loop that stops when it has converged."""

from collections.abc import Sequence
from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_mixbf._backend.operations import black_box_seconds

# For each operation, the inputs whose values set the shape of its result.
_SIZING = {
    **dict.fromkeys(["ARange", "Nonzero", "Unique", "Eye", "Tri", "AllocEmpty"], slice(None)),
    **dict.fromkeys(["Alloc", "Reshape", "Repeat", "Split"], slice(1, None)),
    "Scan": slice(1),
}


def index_of(op: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    """What goes between the brackets, from the index inputs of an indexing operation."""
    if hasattr(op, "idx_list"):
        return tuple(indices_from_subtensor(values, op.idx_list))
    return tuple(values)


def sizing_inputs(node: Apply) -> list[Variable]:
    """The inputs whose values, and not only shapes, set the shapes of the outputs."""
    op, name = node.op, type(node.op).__name__
    if name == "Scan" and op.info.as_while:
        return node.inputs
    if name in ("Subtensor", "AdvancedSubtensor"):
        parts = index_of(op, node.inputs[1:])
        ends = [x for p in parts if isinstance(p, slice) for x in (p.start, p.stop, p.step)]
        # Masks, and in PyTensor 2 whole slices, which have no dtype.
        others = [p for p in parts if getattr(p, "dtype", "bool") == "bool"]
        return [x for x in (*ends, *others) if isinstance(x, Variable)]
    return node.inputs[_SIZING.get(name, slice(0))]


def varying_shapes(outputs: Sequence[Variable]) -> set[Variable]:
    """The variables of a graph whose shapes may depend on the values of its inputs."""
    values = {x for x in graph_inputs(outputs) if not isinstance(x, Constant | SharedVariable)}
    shapes: set[Variable] = set()
    for node in toposort(outputs):
        deciding = node.inputs if _hides_its_shapes(node) else sizing_inputs(node)
        varies = not (shapes.isdisjoint(node.inputs) and values.isdisjoint(deciding))
        if varies:
            shapes.update(y for y in node.outputs if None in getattr(y.type, "shape", ()))
        is_shape = type(node.op).__name__ in ("Shape", "Shape_i")
        if varies or not (is_shape or values.isdisjoint(node.inputs)):
            values.update(node.outputs)
    return shapes


def _hides_its_shapes(node: Any) -> bool:
    op = node.op
    if isinstance(op, OpFromGraph):
        return not varying_shapes(op.inner_outputs).isdisjoint(op.inner_outputs)
    if type(op).__name__ == "IfElse":
        return True
    return bool(black_box_seconds(op)) and not hasattr(op, "infer_shape")
