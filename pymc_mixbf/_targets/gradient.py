"""Gradients of a graph at batches of flat points."""

from typing import Any

import numpy as np
from pytensor.gradient import NullTypeGradError

from pymc_mixbf._backend import BatchFunction, no_compiler, stabilise
from pymc_mixbf._backend.graphs import gradients
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.layout import Layout
from pymc_mixbf._targets.target import without_nan


class Gradient:
    """A scalar graph with its gradient, by differences where PyTensor has none to give."""

    def __init__(
        self, total: Any, layout: Layout, trial: FloatArray, extra: dict[Any, Any] | None = None
    ) -> None:
        """`extra` has further inputs of the graph, with an example of each."""
        extra = extra or {}
        self._layout = layout
        self._smooth = [i for i, v in enumerate(layout.variables) if v.dtype[0] == "f"]
        inputs, example = [*layout.variables, *extra], [*layout.example, *extra.values()]
        wrt = [layout.variables[i] for i in self._smooth]
        with no_compiler():
            try:
                slopes = gradients(total, wrt) if wrt else []
            except (NotImplementedError, NullTypeGradError):
                slopes = []
            self._symbolic = len(slopes) == len(wrt)
            self._function = BatchFunction(inputs, [total, *slopes], example)
            value, slope = self._evaluate(trial, *(e[None] for e in extra.values()))
            if self._symbolic and np.isnan(slope[np.isfinite(value)]).any(axis=1).sum() > 4:
                # 0 * inf in a branch not taken, which PyTensor's rewrites remove.
                self._function = BatchFunction(inputs, stabilise([total, *slopes]), example)
        self.cost = (self._function.cost + 2e-7) * (1 if self._symbolic else 2 * len(layout.start))

    def _evaluate(self, x: FloatArray, *extra: Any) -> tuple[FloatArray, FloatArray]:
        value, *slopes = self._function(*self._layout.split(x), *extra, size=len(x))
        gradient = np.zeros(x.shape)
        for i, slope in zip(self._smooth, slopes, strict=False):
            gradient[:, self._layout.slices[i]] = slope.reshape(len(x), self._layout.sizes[i])
        return without_nan(value), gradient

    def __call__(self, x: FloatArray, *extra: Any) -> tuple[FloatArray, FloatArray]:
        value, gradient = self._evaluate(x, *extra)
        for i in [] if self._symbolic else self._smooth:
            for j in range(*self._layout.slices[i].indices(x.shape[1])):
                step = np.zeros(x.shape)
                step[:, j] = 1e-5 * (np.abs(x[:, j]) + 1e-2)
                above, below = (self._evaluate(y, *extra)[0] for y in (x + step, x - step))
                gradient[:, j] = (above - below) / (2 * step[:, j])
        return value, gradient
