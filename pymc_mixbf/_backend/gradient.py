"""Gradients at batches of flat points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.gradient import NullTypeGradError

from pymc_mixbf._backend.evaluator import Evaluator
from pymc_mixbf._backend.graphs import gradients, no_compiler
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._backend.stability import stabilise
from pymc_mixbf._records import FloatArray, IntArray

_STEP = 1e-5  # relative; near the cube root of the rounding error, as suits central differences
_LEAST_SIZE = 1e-2  # that a coordinate is taken to have, so that a step from 0 is not lost
_MOST_UNDEFINED = 0.25  # share of points; fewer may be so far out that any gradient overflows


def differences(
    function: Callable[[FloatArray], FloatArray], x: FloatArray, columns: IntArray
) -> FloatArray:
    """The gradient of `function` in these columns, and 0 in the others."""
    gradient = np.zeros(x.shape)
    for j in columns:
        step = np.zeros(x.shape)
        step[:, j] = _STEP * (np.abs(x[:, j]) + _LEAST_SIZE)
        above, below = function(np.concatenate([x + step, x - step])).reshape(2, -1)
        gradient[:, j] = (above - below) / (2 * step[:, j])
    return gradient


class Gradient:
    """A scalar graph with its gradient in the continuous ones of the first `count` variables."""

    def __init__(self, evaluator: Evaluator, layout: Layout, count: int) -> None:
        self.evaluator, self._size = evaluator, int(layout.sizes[:count].sum())
        self._slices = [layout.slices[i] for i in _continuous(layout, count)]

    @classmethod
    def of(cls, total: Any, layout: Layout, count: int, x: FloatArray) -> "Gradient | None":
        """None if PyTensor has no gradient to give, or one that is often NaN at the points `x`."""
        wrt = [layout.variables[i] for i in _continuous(layout, count)]
        with no_compiler():
            try:
                graphs = [total, *(gradients(total, wrt) if wrt else [])]
            except (NotImplementedError, NullTypeGradError):
                return None
        # PyTensor's rewrites are slow, but remove 0 * inf in a branch that is not taken.
        for rewrite in (list, stabilise):
            gradient = cls(Evaluator(layout, rewrite(graphs)), layout, count)
            value, slope = gradient(x)
            if np.isnan(slope[np.isfinite(value)]).any(axis=1).sum() <= _MOST_UNDEFINED * len(x):
                return gradient
        return None

    def __call__(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        value, *slopes = self.evaluator(x)
        gradient = np.zeros((len(x), self._size))
        for where, slope in zip(self._slices, slopes, strict=True):
            gradient[:, where] = slope
        return value[:, 0], gradient


def _continuous(layout: Layout, count: int) -> list[int]:
    return [i for i, v in enumerate(layout.variables[:count]) if v.dtype.startswith("float")]
