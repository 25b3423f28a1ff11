"""Several variables as one flat vector."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace

from pymc_mixbf._backend.points import initial_point
from pymc_mixbf._records import FloatArray


class Layout:
    """Where each variable sits in a flat point. `example` has a value of each."""

    def __init__(self, variables: Sequence[Any], example: Sequence[Any]) -> None:
        self.variables, self.example = list(variables), list(example)
        self.sizes = np.array([value.size for value in self.example], dtype=int)
        ends = np.cumsum(self.sizes)
        self.slices = [slice(int(e - n), int(e)) for e, n in zip(ends, self.sizes, strict=True)]
        self.start = self.flatten([value[None] for value in self.example], 1)[0]

    @classmethod
    def of(cls, model: pm.Model) -> Self:
        """The model's value variables, starting at its initial point."""
        start = initial_point(model)
        variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
        return cls(variables, [start[v.name] for v in variables])

    def each(self, values: Sequence[Any], dtype: type) -> Any:
        """One value for each variable, repeated over its coordinates."""
        return np.repeat(np.array(values, dtype=dtype), self.sizes)

    def flatten(self, arrays: Sequence[Any], rows: int) -> FloatArray:
        columns = [a.reshape(rows, n) for a, n in zip(arrays, self.sizes, strict=True)]
        return np.concatenate([np.empty((rows, 0)), *columns], axis=1)

    def split(self, x: FloatArray) -> list[Any]:
        parts = zip(self.slices, self.example, strict=True)
        return [x[:, where].reshape(len(x), *value.shape) for where, value in parts]

    def substitute(self, graph: Any, x: Any) -> Any:
        """`graph` in terms of the symbolic flat point `x`."""
        values = {
            v: v.type.filter_variable(x[where].reshape(value.shape).astype(v.dtype))
            for v, where, value in zip(self.variables, self.slices, self.example, strict=True)
        }
        return graph_replace(graph, values, strict=False) if values else graph
