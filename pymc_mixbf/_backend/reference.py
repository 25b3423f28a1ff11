"""A model's density as PyMC itself computes it, by which the other back ends are judged."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mixbf._backend.graphs import PointFunction, no_compiler, substitute
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._backend.reuse import function_of
from pymc_mixbf._records import FloatArray
from pymc_mixbf._workers import checkpoint

_SLOWER = 20.0  # than the tracer, for a point: a rough figure


class Reference:
    """See `Backend`. It needs no compiler, and takes one point at a time.

    `terms` are from ``model.logp``. PyTensor's rewrites make them stable, but take a long time.
    """

    name, overhead = "PyMC", 0.0

    def __init__(
        self, terms: Sequence[Any], layout: Layout, traced_seconds: float, rewritten: bool
    ) -> None:
        self._layout, self.cost = layout, _SLOWER * traced_seconds
        with no_compiler():
            self._function = function_of(
                lambda inputs, outputs: PointFunction(inputs, outputs, rewritten),
                layout.variables,
                substitute([sum(term.sum() for term in terms)], {}),
                ("reference", rewritten),
            )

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
