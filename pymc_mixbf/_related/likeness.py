"""Models whose graphs differ only in their numbers, and one density that serves them all."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_mixbf._backend import BatchFunction, no_compiler, stabilise
from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._backend.graphs import pymc_terms, transform_key
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._backend.operations import has_black_box
from pymc_mixbf._backend.reuse import operation_key
from pymc_mixbf._compat import cached_property
from pymc_mixbf._declare.graphs import op_name
from pymc_mixbf._records import FloatArray

LogDensity = Callable[[FloatArray], FloatArray]
Key = Callable[[Any], Hashable]  # for an object of the user's: equal only if nothing in it differs


@dataclass(frozen=True, eq=False)
class Outline:
    """A model's graph, as its shape and the arrays that it holds."""

    model: pm.Model
    shape: Hashable
    leaves: list[Variable]
    arrays: list[Any]

    @classmethod
    def of(cls, model: pm.Model, source: Any, key_of: Key) -> "Outline":
        """`source` has the model as the user gave it, and its data."""
        roots, position, leaves, steps = _roots(model), dict[Variable, int](), [], []

        def place(x: Variable) -> int:
            if x not in position:
                position[x] = len(position)
                is_number = _is_array(x) and _array(x).dtype.kind in "iuf"
                leaves.extend([x] * is_number)
                steps.append(_axes(x) if is_number else _leaf_key(x, key_of))
            return position[x]

        casts = dict[Variable, Variable]()  # PyTensor stores 1, 0.5 and 0.3 in three types
        for node in toposort(roots):
            inputs = [casts.get(x, x) for x in node.inputs]
            if op_name(node.outputs[0]) == "Cast" and node.outputs[0].dtype == "float64":
                casts[node.outputs[0]] = inputs[0]
                continue
            steps.append((_operation(node.op, source, key_of), *map(place, inputs)))
            position.update({y: len(position) + i for i, y in enumerate(node.outputs)})
        ends = [(root.name, place(casts.get(root, root))) for root in roots]
        free = [
            (v.type, _transform(model, v, key_of))
            for v in map(model.rvs_to_values.get, model.free_RVs)
        ]
        roles = [getattr(potential.tag, "role", None) for potential in model.potentials]
        return cls(model, (*steps, *ends, *free, *roles), leaves, list(map(_array, leaves)))

    @cached_property
    def observed(self) -> FloatArray | None:
        """All its observed values in order, unless some are computed."""
        values = [self.model.rvs_to_values[rv] for rv in self.model.observed_RVs]
        values = [x.owner.inputs[0] if op_name(x) == "Cast" else x for x in values]
        if not all(map(_is_array, values)):
            return None
        return np.sort(np.concatenate([[], *(np.ravel(_array(x)) for x in values)]))


def _roots(model: pm.Model) -> list[Variable]:
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return [*model.basic_RVs, *values, *model.potentials, *model.deterministics]


def _is_array(x: Variable) -> bool:
    return isinstance(x, Constant | SharedVariable) and isinstance(x.type, pt.TensorType)


def _array(x: Variable) -> Any:
    return np.asarray(x.data if isinstance(x, Constant) else x.get_value(borrow=True))


def _axes(x: Variable) -> Hashable:
    """Lengths may differ, but not between none, one and several."""
    return tuple(min(length, 2) for length in _array(x).shape)


def _leaf_key(x: Variable, key_of: Key) -> Hashable:
    if type(x.type).__name__ == "RandomGeneratorType":
        return None
    value = x.get_value(borrow=True) if isinstance(x, SharedVariable) else getattr(x, "data", x)
    return repr(value) if value is None or np.isscalar(value) else key_of(value)


def _operation(op: Any, source: Any, key_of: Key) -> object:
    if isinstance(op, CustomDistRV | CustomSymbolicDistRV):
        # Its density is not in it, and its class is new each time that a function is run.
        return key_of(source) if callable(source[0]) else type(op)
    inner = getattr(op, "core_op", op)
    try:
        if type(inner).__module__.startswith(("pytensor.", "pymc.")):
            hash(key := operation_key(op))
            return key
    except TypeError:
        pass
    return type(op), type(inner), key_of(op)


def _transform(model: pm.Model, value: Variable, key_of: Key) -> Hashable:
    transform = model.rvs_to_transforms[model.values_to_rvs[value]]
    try:
        return transform_key(transform)
    except TypeError:
        return key_of(transform)


class Template:
    """The density of models of one shape. The arrays in which they differ are its slots."""

    def __init__(self, outlines: Sequence[Outline]) -> None:
        self._outlines = outlines
        columns = zip(*(outline.arrays for outline in outlines), strict=True)
        self._columns = {
            i: arrays
            for i, arrays in enumerate(columns)
            if not all(np.array_equal(arrays[0], x, equal_nan=True) for x in arrays[1:])
        }

    @property
    def is_constant(self) -> bool:
        return not self._columns

    def coordinates(self) -> FloatArray:
        """By (model, slot): one number for each, such as a prior's scale or the data's size."""
        return np.array(
            [
                [x.size if len({y.shape for y in own}) > 1 else x.sum() for x in own]
                for own in self._columns.values()
            ],
            float,
        ).T

    @cached_property
    def _graph(self) -> tuple[list[Variable], list[Variable], list[Variable]]:
        """The value variables, the slots, and the terms of the log density."""
        # The widest types can hold the numbers of all the others.
        outline = max(
            self._outlines, key=lambda o: sum(x.itemsize + (x.dtype.kind == "f") for x in o.arrays)
        )
        model, slots = outline.model, [_slot(arrays) for arrays in self._columns.values()]
        new = {outline.leaves[i]: slot for i, slot in zip(self._columns, slots, strict=True)}
        resizing = {
            old for old, slot in new.items() if None in slot.type.shape or slot.dtype == "int64"
        }
        sizes = [x for rv in model.free_RVs for x in rv.owner.inputs]
        if any(x in resizing and _may_set_size(x, model) for x in ancestors(sizes)):
            raise NotImplementedError("the models' variables may differ in size")
        values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        with no_compiler():
            for node in toposort(_roots(model)):
                inputs = [new.get(x, x) for x in node.inputs]
                inputs = [
                    pt.constant(_array(x)) if _is_array(x) and isinstance(x, SharedVariable) else x
                    for x in inputs
                ]
                new.update(
                    zip(
                        node.outputs,
                        node.clone_with_new_inputs(inputs, strict=False).outputs,
                        strict=True,
                    )
                )
            blank = SimpleNamespace(
                basic_RVs=[new[rv] for rv in model.basic_RVs],
                potentials=[new[potential] for potential in model.potentials],
                rvs_to_values={new[rv]: new.get(x, x) for rv, x in model.rvs_to_values.items()},
                rvs_to_transforms={new[rv]: model.rvs_to_transforms[rv] for rv in model.basic_RVs},
            )
            return values, slots, [pt.sum(t, dtype="float64") for t in stabilise(pymc_terms(blank))]

    @cached_property
    def _changing(self) -> list[Variable]:
        _, slots, terms = self._graph
        return [term for term in terms if not set(slots).isdisjoint(ancestors([term]))]

    @property
    def spares_black_boxes(self) -> bool:
        """Whether none is in a term that differs between the models."""
        return not has_black_box(self._changing)

    def density(self, position: int, layout: Layout, is_whole: bool) -> "Evaluated":
        """Of one of the models: whole, or only the terms that differ between them."""
        values, slots, terms = self._graph
        own = zip(slots, self._columns.values(), strict=True)
        fixed = {slot: np.asarray(arrays[position], slot.dtype) for slot, arrays in own}
        return Evaluated(
            BatchFunction(values, terms if is_whole else self._changing, layout.example, fixed),
            layout,
        )


def _slot(arrays: Sequence[Any]) -> Variable:
    is_whole = all(x.dtype.kind != "f" for x in arrays)
    lengths = zip(*(x.shape for x in arrays), strict=True)
    shape = [own[0] if len(set(own)) == 1 else None for own in lengths]
    return pt.tensor(dtype="int64" if is_whole else "float64", shape=shape)


def _may_set_size(leaf: Variable, model: pm.Model) -> bool:
    """A whole number that is a parameter, such as a scale of 2, does not."""
    return bool(leaf.ndim) or leaf in model.dim_lengths.values()


@dataclass(frozen=True)
class Evaluated:
    function: BatchFunction
    layout: Layout

    @property
    def cost(self) -> float:
        return self.function.cost

    def __call__(self, x: FloatArray) -> FloatArray:
        terms = self.function(*self.layout.split(x), size=len(x))
        return finite_or_impossible(sum(terms, np.zeros(len(x))))
