"""A model's density as PyMC itself computes it, by which the other back ends are judged."""

import numpy as np
import pymc as pm

from pymc_mixbf._backend.graphs import PointFunction, no_compiler, substitute
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._records import FloatArray
from pymc_mixbf._workers import checkpoint

_SLOWER = 20.0  # than the tracer, for a point: a rough figure


class Reference:
    """See `Backend`. It needs no compiler, and takes one point at a time."""

    name, overhead = "PyMC", 0.0

    def __init__(self, model: pm.Model, layout: Layout, traced_seconds: float) -> None:
        self._layout, self.cost = layout, _SLOWER * traced_seconds
        with no_compiler():
            logp = substitute([sum(term.sum() for term in model.logp(sum=False))], {})
        self._function = PointFunction(layout.variables, logp)

    def __call__(self, x: FloatArray) -> list[FloatArray]:
        values = np.empty((len(x), 1))
        arrays = [
            a.astype(v.dtype)
            for a, v in zip(self._layout.split(x), self._layout.variables, strict=True)
        ]
        for i in range(len(x)):
            checkpoint()
            with np.errstate(all="ignore"):
                try:
                    values[i] = self._function(*(a[i, ...] for a in arrays))[0]
                except (ValueError, ArithmeticError, IndexError, AssertionError):
                    values[i] = np.nan
        return [values]
