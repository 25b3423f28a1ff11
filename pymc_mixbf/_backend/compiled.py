"""A graph compiled by PyTensor and Numba, and looped over a batch without Python's lock."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, cast

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core import event
from numba.extending import intrinsic
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable

from pymc_mixbf._backend.graphs import no_compiler, substitute
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._jit import checked_caches, kernel
from pymc_mixbf._locks import PERFORM_LOCK
from pymc_mixbf._records import FloatArray
from pymc_mixbf._workers import checkpoint, spread

_CALL_SECONDS = 3e-5  # as measured
_PIECE_SECONDS = 5e-4  # nominal work that pays for waking a thread
_REJECTIONS = (ValueError, ArithmeticError, IndexError)  # how a graph says that a point is invalid


class _Interruptible(event.Listener):
    """Lets a deadline or Ctrl-C in between Numba's passes. What it has cached by then is kept."""

    def on_start(self, _: Any) -> None:
        checkpoint()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def repeatable_numba() -> Iterator[None]:
    """With fast maths, code from Numba's cache rounds otherwise, and one seed gives two answers."""
    flags = pytensor.config.change_flags(numba__fastmath=False)
    with no_compiler(), flags, warnings.catch_warnings():
        # Hints about the speed of generated code, on which the user cannot act.
        for hint in ("is faster on", "could not link to a BLAS", "Loop fusion", "Cannot cache"):
            warnings.filterwarnings("ignore", f"(?s).*{hint}")
        listener = event.install_listener("numba:run_pass", _Interruptible())
        with listener, checked_caches(pytensor.__version__):
            try:
                yield
            except OSError as error:
                error.add_note(
                    "To compile, PyTensor must write to the temporary folder and to "
                    f"{pytensor.config.base_compiledir}. Make room there, or choose others with "
                    "TMPDIR and PYTENSOR_FLAGS=base_compiledir=..."
                )
                raise


@intrinsic
def call_graph(_: Any, address: Any, x: Any) -> Any:
    """Call the graph at a `Compiled.address`. Gives whether it raised, and if not, its output."""
    arguments, outputs = numba.types.UniTuple(x, 1), numba.types.UniTuple(numba.float64[:], 1)
    result = numba.types.Tuple([numba.boolean, outputs.dtype])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.call_conv.get_function_type(outputs, [arguments])
        function = builder.inttoptr(values[0], kind.as_pointer())
        packed = context.make_tuple(builder, arguments, values[1:])
        status, output = context.call_conv.call_function(
            builder, function, outputs, [arguments], [packed]
        )
        output = builder.select(status.is_error, context.get_constant_null(outputs), output)
        return context.make_tuple(
            builder, result, [status.is_error, builder.extract_value(output, 0)]
        )

    return result(address, x), generate


@kernel
def _each_row(address: int, x: FloatArray, out: FloatArray) -> None:
    """Given the graph's address and not the graph, Numba compiles this loop once for all."""
    for i in range(len(x)):
        raised, output = call_graph(address, x[i])  # as for a matrix that is singular
        failed = raised or len(output) != out.shape[1]
        for j in range(out.shape[1]):
            out[i, j] = np.nan if failed else output[j]


def _is_one_vector(kind: Any) -> bool:
    """Whether a Numba type is that of a vector of floats, alone in any number of tuples."""
    while isinstance(kind, tuple | numba.types.BaseTuple) and len(kind) == 1:
        (kind,) = kind
    is_array = isinstance(kind, numba.types.Array)
    return is_array and (kind.dtype, kind.ndim) == (numba.float64, 1)


def _checked_address(function: Any) -> int | None:
    """Where `call_graph` can call it. None if its signature, or Numba, is not as expected."""
    with suppress(Exception):
        (code,) = function.overloads.values()
        signature, convention = code.signature, type(code.target_context.call_conv)
        if (
            _is_one_vector(signature.args)
            and _is_one_vector(signature.return_type)
            and convention is type(cast(Any, _each_row).targetctx.call_conv)
            and not code.objectmode
        ):
            _each_row(0, np.empty((0, 0)), np.empty((0, 0)))  # Numba must accept `call_graph`
            return code.library.get_pointer_to_function(code.fndesc.llvm_func_name) or None
    return None


class Compiled:
    """See `Backend`. `sizes` are those of the outputs, and `cost` is the tracer's forecast."""

    name, overhead = "compiled", _CALL_SECONDS

    def __init__(
        self, layout: Layout, outputs: Sequence[Variable], sizes: Sequence[int], cost: float
    ) -> None:
        self.cost = cost
        self._cuts, self._width = np.cumsum(sizes)[:-1], sum(sizes)
        x = pt.dvector("x", shape=layout.start.shape)
        with repeatable_numba(), warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", ".*object mode")
            flat = pt.concatenate([pt.as_tensor(y).ravel().astype("float64") for y in outputs])
            (graph,) = substitute([layout.substitute(flat, x)], {})
            self._function = compile_graph([x], [graph], mode="NUMBA", on_unused_input="ignore")
            self.at_point = getattr(self._function.vm, "jit_fn", self._through_pytensor)
            with suppress(*_REJECTIONS):
                self.at_point(layout.start.copy())  # Numba compiles on the first call
            self.address = _checked_address(self.at_point)
        in_python = any("object mode" in str(w.message) for w in caught)
        self.is_native = self.address is not None and not in_python

    def __call__(self, x: FloatArray) -> list[FloatArray]:
        x, out = np.array(x, dtype=float, order="C"), np.empty((len(x), self._width))
        each = 1 + int(_PIECE_SECONDS / self.cost)

        def fill(start: int) -> None:
            with nullcontext() if self.is_native else PERFORM_LOCK:
                self._fill(x[start : start + each], out[start : start + each])

        spread(fill, range(0, len(x), each))
        return np.split(out, self._cuts, axis=1)

    def _fill(self, x: FloatArray, out: FloatArray) -> None:
        if self.address is not None:
            _each_row(self.address, x, out)
            return
        out[:] = np.nan
        for point, row in zip(x, out, strict=True):
            with suppress(*_REJECTIONS):
                row[:] = np.ravel(self.at_point(point))

    def _through_pytensor(self, x: FloatArray) -> list[FloatArray]:
        with PERFORM_LOCK:
            return self._function(x)
