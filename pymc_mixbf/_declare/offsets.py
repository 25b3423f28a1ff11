"""Work out the offsets of a non-centred model from a trace that keeps only the effects."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import BatchFunction
from pymc_mixbf._records import FloatArray

_MOST_COUPLED = 32  # offsets in a row of a matrix that a correlation may mix; each costs a call

Arrays = Mapping[str, np.ndarray]  # by variable, with a row for each draw
Effect = Callable[[FloatArray], FloatArray]


def recovered(
    model: pm.Model, shapes: Mapping[str, tuple[int, ...]], values: Arrays, derived: Arrays
) -> dict[str, np.ndarray]:
    """`values`, with each absent variable in which one of the `derived` ones is affine."""
    known = dict(values)
    while True:
        before = len(known)
        for label, recorded in derived.items():
            parents = set(ancestors([model[label]], blockers=model.free_RVs))
            absent = [rv for rv in model.free_RVs if rv in parents and rv.name not in known]
            if len(absent) == 1 and math.prod(shapes[absent[0].name]) == recorded[0].size:
                shape = len(recorded), *shapes[absent[0].name]
                effect = _effect(model, model[label], absent[0], shape, known)
                with np.errstate(all="ignore"):
                    solution = _solved(effect, shape, recorded)
                known |= {} if solution is None else {absent[0].name: solution}
        if len(known) == before:
            return known


def _effect(
    model: pm.Model, output: Variable, offset: Variable, shape: tuple[int, ...], known: Arrays
) -> Effect:
    others = list(known.values())
    inputs = [offset, *(model[label] for label in known)]
    function = BatchFunction(inputs, [output], [np.zeros(shape[1:]), *(a[0] for a in others)])
    return lambda z: function(z, *others)[0]


def _solved(effect: Effect, shape: tuple[int, ...], recorded: FloatArray) -> FloatArray | None:
    """The effects may be transposed, and the offsets mixed along one axis, as by a correlation."""
    base = effect(np.zeros(shape))
    if base.shape != recorded.shape:
        return None
    for axis in (None, *(i for i in range(1, len(shape)) if shape[i] <= _MOST_COUPLED)):
        for order in (range(1, base.ndim), range(base.ndim - 1, 0, -1)):

            def change(value: FloatArray, order: range = order) -> FloatArray:
                return (value - base).transpose(0, *order).reshape(shape)

            if axis is None:
                z = change(recorded) / change(effect(np.ones(shape)))
            else:
                z = _unmixed(effect, change, change(recorded), axis)
            z = np.nan_to_num(z, posinf=0, neginf=0)
            if np.abs(effect(z) - recorded).max() <= 1e-6 * np.abs(recorded).max():
                return z
    return None


def _unmixed(effect: Effect, change: Effect, image: FloatArray, axis: int) -> FloatArray:
    index = np.indices(image.shape, sparse=True)[axis] + np.zeros(image.shape)
    units = (1.0 * (index == i) for i in range(image.shape[axis]))
    columns = [np.moveaxis(change(effect(unit)), axis, -1) for unit in units]
    inverse = np.linalg.pinv(np.nan_to_num(np.stack(columns, axis=-1)))
    return np.moveaxis((inverse @ np.moveaxis(image, axis, -1)[..., None])[..., 0], -1, axis)
