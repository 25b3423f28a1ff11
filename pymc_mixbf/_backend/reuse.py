"""Derive a graph once, and use it again for graphs that differ only in their arrays.

A derivation, such as a gradient, is run on a blank of the graph, in which each array of data is a
symbolic input. The result has never seen the numbers, so it holds for any that fit the blank.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from pymc import SymbolicRandomVariable
from pytensor.graph.basic import Apply, Constant, Variable, clone_get_equiv
from pytensor.graph.op import Op
from pytensor.graph.traversal import graph_inputs, toposort

T = TypeVar("T")
Function = Callable[..., list[Any]]
Derivation = Callable[[list[Variable]], list[Variable]]
Template = tuple[list[Variable], list[Variable]]  # blank inputs, and what was derived from them

_MOST_TEMPLATES = 512
_LONGEST_SHAPE = 4  # whole numbers this few may be a shape, which PyMC needs to see
_templates: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


def derived(derive: Derivation, graphs: Sequence[Variable], label: Hashable) -> list[Variable]:
    """``derive(graphs)``. The `label` must tell apart any two derivations that differ."""

    def on_blanks(blanks: list[Variable], blank_graphs: list[Variable]) -> Template | None:
        results = derive(blank_graphs)
        closed = all(isinstance(x, Constant) or x in blanks for x in graph_inputs(results))
        return (blanks, results) if closed else None

    slots, template = _kept(on_blanks, graphs, label)
    if template is None:
        return derive(list(graphs))
    blanks, results = template
    filled = dict(zip(blanks, slots, strict=True))
    copies = clone_get_equiv(list(graph_inputs(results)), results, False, False, filled)
    return [copies[result] for result in results]


def function_of(
    build: Callable[[list[Variable], list[Variable]], Function],
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    label: Hashable,
) -> Function:
    """``build(inputs, outputs)``, for outputs that depend on nothing else but constants."""
    count = len(outputs)
    if any(not isinstance(x, Constant) and x not in inputs for x in graph_inputs(outputs)):
        return build(list(inputs), list(outputs))
    slots, function = _kept(lambda x, y: build(x, y[:count]), [*outputs, *inputs], label)
    if function is None:
        return build(list(inputs), list(outputs))

    def with_data(*values: Any) -> list[Any]:
        given = dict(zip(inputs, values, strict=True))
        return function(
            *(slot.data if isinstance(slot, Constant) else given[slot] for slot in slots)
        )

    return with_data


def _kept(
    make: Callable[[list[Variable], list[Variable]], T | None],
    graphs: Sequence[Variable],
    label: Hashable,
) -> tuple[list[Variable], T | None]:
    """The slots of the graphs, and what `make` made of their blanks, if it can be kept."""
    nodes = list(toposort(graphs))
    leaves = list(graph_inputs(graphs))
    slots = [leaf for leaf in leaves if not isinstance(leaf, Constant) or _is_data(leaf)]
    try:
        key = label, _structure(leaves, slots, nodes, graphs)
        hash(key)
    except TypeError:
        return [], None
    with _lock:
        if key not in _templates:
            _templates[key] = None
            with suppress(Exception):  # if the fault is the model's, the real graph raises it again
                _templates[key] = make(*_blank(slots, nodes, graphs))
        _templates.move_to_end(key)
        template = _templates[key]
        if len(_templates) > _MOST_TEMPLATES:
            _templates.popitem(last=False)
    return slots, template


def _is_data(constant: Constant) -> bool:
    """An array of one repeated number is not: rewrites for stability look for ones and zeros."""
    array = constant.data
    if not isinstance(array, np.ndarray):
        return False
    fewest = 1 if array.dtype.kind == "f" else _LONGEST_SHAPE
    return array.size > fewest and bool((array != array.flat[0]).any())


def _structure(
    leaves: list[Variable], slots: list[Variable], nodes: list[Apply], graphs: Sequence[Variable]
) -> Hashable:
    """All of the graphs but the values in their slots. Raises TypeError if that cannot be told."""
    variables = [*leaves, *(y for node in nodes for y in node.outputs)]
    number = {variable: i for i, variable in enumerate(variables)}
    open_slots = set(slots)
    if not all(type(node.op).__module__.startswith(("pytensor.", "pymc.")) for node in nodes):
        raise TypeError("a user's own operation may depend on anything")
    # PyTensor notes facts on a constant as it needs them, and those follow from its value.
    closed = set(leaves) - open_slots
    return (
        tuple((v.type, v.name, *({} if v in closed else _marks(v)).items()) for v in variables),
        tuple(None if leaf in open_slots else _value(leaf) for leaf in leaves),
        tuple((operation_key(node.op), *(number[x] for x in node.inputs)) for node in nodes),
        tuple(number[graph] for graph in graphs),
    )


def _marks(variable: Variable) -> dict[str, bool]:
    """What PyMC has noted for the rewrites, such as that a matrix is triangular."""
    return {key: value for key, value in vars(variable.tag).items() if isinstance(value, bool)}


def operation_key(op: Op) -> tuple[object, ...]:
    """PyMC makes a new symbolic distribution at each use, and PyMC 5 finds no two equal."""
    if not isinstance(op, SymbolicRandomVariable):
        return type(op), op
    inputs, outputs = op.inner_inputs, op.inner_outputs
    leaves = list(dict.fromkeys([*inputs, *graph_inputs(outputs)]))
    settings = [item for item in vars(op).items() if isinstance(item[1], int | float | str | Op)]
    return type(op), *settings, _structure(leaves, inputs, list(toposort(outputs)), outputs)


def _value(constant: Variable) -> Hashable:
    data = getattr(constant, "data", constant)
    if isinstance(data, np.ndarray | np.generic):
        return data.dtype.str, data.shape, data.tobytes()
    if data is None or isinstance(data, bool | int | float | str | slice):
        return repr(data)
    raise TypeError(f"a constant of type {type(data)} has no key")


def _blank(
    slots: list[Variable], nodes: list[Apply], graphs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """New inputs for the slots, and copies of the graphs on them."""
    blank = {slot: slot.type(name=slot.name) for slot in slots}
    for node in nodes:
        outputs = [y.type(name=y.name) for y in node.outputs]
        Apply(node.op, [blank.get(x, x) for x in node.inputs], outputs)
        blank.update(zip(node.outputs, outputs, strict=True))
    for variable, copy in blank.items():
        vars(copy.tag).update(_marks(variable))
    return [blank[slot] for slot in slots], [blank.get(graph, graph) for graph in graphs]
