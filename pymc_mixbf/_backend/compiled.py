"""A graph compiled by PyTensor and Numba, and looped over a batch without Python's lock."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core import event
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable

from pymc_mixbf._backend.graphs import GRAPH_LOCK, no_compiler, substitute
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._backend.operations import PERFORM_LOCK
from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray
from pymc_mixbf._workers import SHARED_SECONDS, checkpoint, spread

_CALL_SECONDS = 5e-5  # as measured; Numba looks up the function's address at each call


class _Interruptible(event.Listener):
    """Lets a deadline or Ctrl-C in between Numba's passes. What it has cached by then is kept."""

    def on_start(self, _: Any) -> None:
        checkpoint()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def repeatable_numba() -> Iterator[None]:
    """With fast maths, code from Numba's cache rounds otherwise, and one seed gives two answers."""
    with GRAPH_LOCK, pytensor.config.change_flags(numba__fastmath=False), warnings.catch_warnings():
        # Hints about the speed of generated code, on which the user cannot act.
        for hint in ("is faster on", "could not link to a BLAS", "Loop fusion", "Cannot cache"):
            warnings.filterwarnings("ignore", f"(?s).*{hint}")
        with event.install_listener("numba:run_pass", _Interruptible()):
            yield


def _each_row(function: Any, x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        try:
            out[i] = function(x[i].copy())[0]
        except Exception:  # as from a matrix that is singular
            out[i] = np.nan


@cache
def _loop_for(signature: Any) -> Any:
    """Given the function's type and not the function, Numba compiles the loop once for all."""
    rows = numba.float64[:, ::1]
    return kernel(_each_row, numba.void(numba.types.FunctionType(signature), rows, rows))


class Compiled:
    """See `Backend`. `sizes` are those of the outputs, and `cost` is the tracer's forecast."""

    name, overhead = "compiled", _CALL_SECONDS

    def __init__(
        self, layout: Layout, outputs: Sequence[Variable], sizes: Sequence[int], cost: float
    ) -> None:
        self._arguments, self.cost = (layout, outputs, sizes, cost), cost
        self._cuts, self._width = np.cumsum(sizes)[:-1], sum(sizes)
        x = pt.dvector("x", shape=layout.start.shape)
        with repeatable_numba(), no_compiler(), warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", ".*object mode")
            flat = pt.concatenate([pt.as_tensor(y).ravel().astype("float64") for y in outputs])
            (graph,) = substitute([layout.substitute(flat, x)], {})
            self._function = compile_graph([x], graph, mode="NUMBA", on_unused_input="ignore")
            self.at_point = self._function.vm.jit_fn
            self.at_point.compile((numba.float64[::1],))
            self._loop = _loop_for(self.at_point.nopython_signatures[0])
        self.is_native = not any("object mode" in str(w.message) for w in caught)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, self._arguments

    def __call__(self, x: FloatArray) -> list[FloatArray]:
        x, out = np.array(x, dtype=float, order="C"), np.empty((len(x), self._width))
        each = 1 + int(SHARED_SECONDS / self.cost)

        def fill(start: int) -> None:
            with nullcontext() if self.is_native else PERFORM_LOCK:
                self._loop(self.at_point, x[start : start + each], out[start : start + each])

        spread(fill, range(0, len(x), each))
        return np.split(out, self._cuts, axis=1)
