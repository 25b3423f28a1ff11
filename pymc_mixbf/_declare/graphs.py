"""Questions about PyTensor graphs that need no evaluation."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor.random.op import RandomVariable


def op_name(variable: Variable) -> str:
    """The class of the operation that made `variable`; of its scalar one if it is elementwise."""
    op = variable.owner.op if variable.owner else None
    return type(getattr(op, "scalar_op", op)).__name__


def has_named_dims(variable: Variable) -> bool:
    """Whether the variable comes from `pymc.dims`."""
    return hasattr(variable.type, "dims")


def is_random(variable: Any) -> bool:
    """Whether `variable` is the draw of a distribution."""
    return (
        isinstance(variable, Variable)
        and variable.owner is not None
        and hasattr(variable.type, "dtype")
        and isinstance(variable.owner.op, RandomVariable | SymbolicRandomVariable)
    )


def is_discrete(variable: Variable) -> bool:
    return not variable.dtype.startswith("float")


def distribution_name(op: Any) -> str:
    return str(getattr(op, "_print_name", [type(op).__name__])[0])


def value_ancestors(
    outputs: Iterable[Variable], blockers: Iterable[Variable] = ()
) -> Iterator[Variable]:
    """The variables whose values, and not merely whose shapes, the outputs depend on."""
    stops = set(blockers)

    def inputs(variable: Variable) -> list[Variable]:
        if variable in stops or not variable.owner or op_name(variable) in ("Shape", "Shape_i"):
            return []
        return variable.owner.inputs[op_name(variable) == "Second" :]

    return walk(outputs, inputs)


def rebuilt(outputs: Sequence[Variable], new: Mapping[Variable, Variable]) -> list[Variable]:
    """Copies of `outputs` that use `new`, even from an inner graph that PyTensor has frozen."""
    copies = dict(new)
    for node in toposort(outputs, blockers=new):
        made = [y.type() for y in node.outputs]
        Apply(node.op, [copies.get(x, x) for x in node.inputs], made)
        for old, copy in zip(node.outputs, made, strict=True):
            copies.setdefault(old, copy)
    return [copies.get(y, y) for y in outputs]


def conjuncts(condition: Variable, *, negated: bool = False) -> Iterator[Variable]:
    """The tests that must all hold for a condition to, or if `negated`, all fail for it to."""
    joins = ("OR" if negated else "AND", "MakeVector", "DimShuffle", "ScalarFromTensor")
    if op_name(condition) in joins:
        for part in condition.owner.inputs:
            yield from conjuncts(part, negated=negated)
    else:
        yield condition


def fixed_arrays(output: Variable, blockers: Iterable[Variable] = ()) -> Iterator[Any]:
    """The constants and data in a graph."""
    for variable in ancestors([output], blockers):
        if hasattr(variable.type, "dtype"):
            if isinstance(variable, Constant):
                yield variable.data
            elif isinstance(variable, SharedVariable):
                yield variable.get_value(borrow=True)
