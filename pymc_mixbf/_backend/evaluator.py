"""A graph as a function of flat points, on whichever back end suits the work that is planned."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mixbf._backend.compiled import Compiled
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._backend.operations import has_black_box
from pymc_mixbf._backend.tracing.function import BatchFunction
from pymc_mixbf._progress import aside
from pymc_mixbf._records import FloatArray
from pymc_mixbf._workers import seconds_left

# Compiling takes about 1 s with warm caches and 6 to 40 s with cold ones. Which they are must not
# change the answer, so one price between the two serves both.
COMPILE_SECONDS, _COLD_SECONDS = 4.0, 30.0


class Backend(Protocol):
    """One way to evaluate a graph. Costs are nominal, from operation counts, so runs repeat."""

    name: str
    cost: float  # seconds for a point
    overhead: float  # seconds for a call

    def __call__(self, x: FloatArray) -> list[FloatArray]:
        """Each output, flattened, with a row for each row of `x`. Threads may call it at once."""


class Traced:
    """See `Backend`."""

    name = "traced"

    def __init__(self, layout: Layout, outputs: Sequence[Variable]) -> None:
        self._layout = layout
        self.function = function = BatchFunction(layout.variables, outputs, layout.example)
        self.sizes = [np.size(y) for y in function.example]
        self.cost = function.cost + function.overhead / function.chunk + 1e-8
        self.overhead = function.overhead
        self.is_opaque = has_black_box(outputs)

    def __call__(self, x: FloatArray) -> list[FloatArray]:
        results = self.function(*self._layout.split(x), size=len(x))
        return [y.reshape(len(x), size) for y, size in zip(results, self.sizes, strict=True)]


class Evaluator:
    """Starts on the tracer, which costs nothing to set up, and compiles when that would pay."""

    def __init__(self, layout: Layout, outputs: Sequence[Variable]) -> None:
        self._layout, self._outputs = layout, outputs
        self._traced = Traced(layout, outputs)
        self._backends: list[Backend] = [self._traced]
        self.sizes = self._traced.sizes
        self._saving = 0.0  # the seconds that compiled code would have saved on the work planned
        self._may_compile = bool(layout.variables) and not self._traced.is_opaque

    @property
    def backend(self) -> Backend:
        """The one for small batches."""
        return self._backends[-1]

    def cheapest(self, size: int) -> Backend:
        """The tracer may still be quicker on a large batch."""
        return min(self._backends, key=lambda backend: size * backend.cost + backend.overhead)

    def __call__(self, x: FloatArray) -> list[FloatArray]:
        return self.cheapest(len(x))(x)

    def on_each_backend(self, x: FloatArray) -> list[list[FloatArray]]:
        return [backend(x) for backend in self._backends]

    def plan(self, calls: float, points: float) -> bool:
        """Compile if the work so far, with this, pays for it. Returns whether it has compiled."""
        traced = self._traced
        self._saving += calls * traced.overhead + points * (
            traced.cost - traced.function.compiled_cost
        )
        # Under a short time limit, only if the tracer could not finish either.
        safe = not self._saving < seconds_left() < _COLD_SECONDS
        return self._saving > COMPILE_SECONDS and safe and self.compile()

    def compile(self) -> bool:
        if not self._may_compile:
            return False
        cost = self._traced.function.compiled_cost + 1e-6
        # Numba rejects some graphs, in many ways. The tracer still serves, and the result says so.
        with suppress(Exception), aside("compiling"):
            self._backends.append(Compiled(self._layout, self._outputs, self.sizes, cost))
        self._may_compile = False
        return len(self._backends) > 1

    def compile_only(self) -> bool:
        """Give up the tracer, if the graph can be compiled."""
        if compiled := self.compile():
            self.keep_only(self.backend)
        return compiled

    def keep_only(self, backend: Backend | None = None) -> None:
        """By default, the tracer."""
        self._backends, self._may_compile = [backend or self._traced], False
