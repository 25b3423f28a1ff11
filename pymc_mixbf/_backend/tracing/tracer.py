"""Turn a graph into a list of NumPy calls by running it once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_mixbf._backend.graphs import PointFunction
from pymc_mixbf._backend.operations import black_box_seconds
from pymc_mixbf._backend.shapes import sizing_inputs
from pymc_mixbf._backend.tracing.elementwise import (
    IN_PYTHON,
    POWERS,
    Kernel,
    along_the_batch,
    broadcasts_over_short_rows,
    scalar_kernel,
)
from pymc_mixbf._backend.tracing.rules import batched_kernel
from pymc_mixbf._backend.tracing.scan import BatchedScan
from pymc_mixbf._backend.tracing.traced import Step, Traced, VariableShape
from pymc_mixbf._backend.tracing.unrolled_scan import quickest
from pymc_mixbf._locks import PERFORM_LOCK
from pymc_mixbf._workers import checkpoint

_IDENTITIES = {"SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp"}
# Nominal costs, as measured on small models. Only their rough size matters.
_ARRAY_NANOSECONDS = 15.0  # of making one array in compiled code
_ROW_NANOSECONDS = 20_000.0  # of PyTensor's own Python implementation, at one point
GRAPH_NANOSECONDS = 500_000.0  # of a loop or a whole graph that PyTensor runs, at one point
COMPILER_GAIN = 20.0  # over anything that runs in Python for each point or element


@dataclass(frozen=True)
class Source:
    """Stands for every random generator in a graph: the caller's, and the size of the batch."""

    rng: np.random.Generator
    size: int


def _is_a(op: Any, names: set[str]) -> bool:
    return any(kind.__name__ in names for kind in type(op).__mro__)


def _typed(variable: Variable, value: Any) -> Any:
    dtype = getattr(variable.type, "dtype", None)
    numeric = isinstance(value, np.ndarray | np.generic | int | float)
    return np.asarray(value, dtype=dtype) if dtype and numeric else value


def _node_function(node: Apply) -> Kernel:
    """PyTensor's own implementation of one node, for one point."""
    if isinstance(node.op, HasInnerGraph):
        inputs = [x.type() for x in node.inputs]
        return PointFunction(inputs, node.op.make_node(*inputs).outputs)

    def perform(*values: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        with PERFORM_LOCK:
            node.op.perform(node, list(values), storage)
        return [cell[0] for cell in storage]

    return perform


def row_by_row(function: Kernel, inputs: Sequence[Traced], outputs: Sequence[Traced]) -> Kernel:
    """Batch a function of one point with a loop. A point that it rejects gives NaN."""

    def row(x: Traced, batch: Any, i: int) -> Any:
        if isinstance(batch, Source):
            return batch.rng.spawn(1)[0]
        return x.value if x.fixed else np.array(batch[i % len(batch)])

    def kernel(*batches: Any) -> tuple[Any, ...]:
        varying = [b for x, b in zip(inputs, batches, strict=True) if not x.fixed]
        size = max(b.size if isinstance(b, Source) else len(b) for b in varying)
        results = [
            np.zeros((size, *y.shape), y.value.dtype) if y.is_array else None for y in outputs
        ]
        for i in range(size):
            checkpoint()
            try:
                values = function(*(row(x, b, i) for x, b in zip(inputs, batches, strict=True)))
            except (ValueError, ArithmeticError, IndexError):
                values = [np.nan if r is not None and r.dtype.kind == "f" else 0 for r in results]
            for result, value in zip(results, values, strict=True):
                if result is None:
                    continue
                if np.ndim(value) and np.shape(value) != result.shape[1:]:
                    raise VariableShape(
                        f"an array has shape {result.shape[1:]} at one point and "
                        f"{np.shape(value)} at another. Use its sum, or pad it to one length."
                    )
                result[i] = value
        return tuple(results)

    return kernel


class Tracer:
    """Folds what is the same at every point, and records the rest as `steps`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function  # which batches the body of a loop
        self.steps: list[Step] = []
        self.source = Traced(Source(np.random.default_rng(0), 1), fixed=False)
        self._seen: dict[Any, list[Traced]] = {}
        self._scalars: dict[Any, Traced] = {}

    def trace(self, known: dict[Variable, Traced], outputs: Sequence[Variable]) -> list[Traced]:
        def lookup(variable: Variable) -> Traced:
            if variable not in known:
                known[variable] = self._leaf(variable)
            return known[variable]

        for node in toposort(outputs, blockers=list(known)):
            results = self._node(node, [lookup(x) for x in node.inputs])
            for variable, result in zip(node.outputs, results, strict=True):
                known.setdefault(variable, result)
        return [lookup(y) for y in outputs]

    def _constant(self, value: Any) -> Traced:
        if isinstance(value, np.ndarray) and value.size == 1:
            key = value.dtype, value.shape, value.tobytes()
            return self._scalars.setdefault(key, Traced(value, fixed=True))
        return Traced(value, fixed=True)

    def _leaf(self, variable: Variable) -> Traced:
        if isinstance(variable.type, RandomGeneratorType):
            return self.source
        if isinstance(variable, Constant):
            return self._constant(_typed(variable, variable.data))
        if isinstance(variable, SharedVariable):
            return self._constant(_typed(variable, variable.get_value()))
        raise ValueError(f"the graph needs a value for '{variable}'")

    def _node(self, node: Apply, inputs: list[Traced]) -> list[Traced]:
        op = node.op
        if isinstance(op, OpFromGraph):
            return self.trace(dict(zip(op.inner_inputs, inputs, strict=True)), op.inner_outputs)
        if _is_a(op, _IDENTITIES) or (isinstance(op, CAReduce) and node.inputs[0].ndim == 0):
            return inputs[:1]
        if _is_a(op, {"Shape", "Shape_i"}):
            shape = np.array(inputs[0].shape, dtype=np.int64)
            return [self._constant(np.asarray(shape[op.i]) if hasattr(op, "i") else shape)]
        if isinstance(op, CheckAndRaise) and all(c.fixed and c.value for c in inputs[1:]):
            return inputs[:1]
        varying = {x for x, traced in zip(node.inputs, inputs, strict=True) if not traced.fixed}
        if varying and not varying.isdisjoint(sizing_inputs(node)):
            raise VariableShape
        if isinstance(op, RandomVariable):
            return [self.source, *self._random(node, inputs)]
        if _is_a(op, {"Scan"}):
            return self._scan(node, inputs)
        if self.source in inputs:
            return self._looped(node, inputs)
        key = op, *inputs
        if key not in self._seen:
            rule = self._elementwise if isinstance(op, Elemwise) else self._general
            count, self._seen[key] = len(self.steps), rule(node, inputs)
            self.steps[count:] = [replace(step, op=op) for step in self.steps[count:]]
        return self._seen[key]

    def _record(
        self, kernel: Kernel, inputs: list[Traced], values: Any, cost: float, *others: float
    ) -> list[Traced]:
        """`others` are the further costs of a `Step`, where they are not the usual ones."""
        if all(x.fixed for x in inputs):
            return [self._constant(value) for value in values]
        outputs = [Traced(value, fixed=False) for value in values]
        self.steps.append(
            Step(kernel, inputs, outputs, cost, *(others or [cost + _ARRAY_NANOSECONDS]))
        )
        return outputs

    def _elementwise(self, node: Apply, inputs: list[Traced]) -> list[Traced]:
        name, dtype = type(node.op.scalar_op).__name__, node.outputs[0].dtype
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
        if name == "Second":  # only the shape of the first input matters
            inputs = [self._constant(np.broadcast_to(0.0, inputs[0].shape)), inputs[1]]
        varying = not all(x.fixed for x in inputs)
        function, cost = scalar_kernel(
            node.op.scalar_op, len(inputs), varying * int(np.prod(shape))
        )
        if name == "Switch" and inputs[0].fixed and len(np.unique(inputs[0].value != 0)) == 1:
            chosen = inputs[1 if inputs[0].value.all() else 2]
            if chosen.shape == shape and chosen.value.dtype == dtype:
                return [chosen]
        is_power = name == "Pow" and inputs[1].fixed and inputs[1].value.size == 1
        if is_power and (exponent := inputs[1].value.item()) in POWERS:
            function = lambda x, _: POWERS[exponent](x.astype(dtype, copy=False))  # noqa: E731
            cost = 0.3 * abs(exponent)
        if len(node.outputs) > 1:
            return self._several_outputs(node, inputs, function, cost)
        if varying and broadcasts_over_short_rows([x.shape for x in inputs]):
            function = along_the_batch(function)
        kernel = function
        # NumPy would do the arithmetic of small integers and booleans in their own narrow type.
        widen = name != "Switch" and dtype != "bool" and all(x.value.dtype != dtype for x in inputs)
        if widen and name != "Cast" and dtype.startswith("float"):
            kernel = lambda *xs: function(*(x.astype(float) for x in xs)).astype(dtype)  # noqa: E731
        elif name in ("Add", "Mul") and any(x.value.dtype != dtype for x in inputs):
            kernel = lambda *xs: function(*(x.astype(dtype, copy=False) for x in xs))  # noqa: E731
        elif np.asarray(function(*(x.example for x in inputs))).dtype != dtype:
            kernel = lambda *xs: function(*xs).astype(dtype)  # noqa: E731
        value = np.asarray(kernel(*(x.example for x in inputs))[0])
        # Compiled code takes one element at a time, but in no case in Python.
        compiled = (
            cost / COMPILER_GAIN
            if cost == IN_PYTHON
            else scalar_kernel(node.op.scalar_op, len(inputs))[1]
        )
        return self._record(
            kernel, inputs, [value], cost * value.size, compiled * value.size + _ARRAY_NANOSECONDS
        )

    def _several_outputs(
        self, node: Apply, inputs: list[Traced], function: Kernel, cost: float
    ) -> list[Traced]:
        def kernel(*xs: Any) -> tuple[Any, ...]:
            return tuple(
                y.astype(v.dtype) for y, v in zip(function(*xs), node.outputs, strict=True)
            )

        values = [np.asarray(y[0]) for y in kernel(*(x.example for x in inputs))]
        cost *= values[0].size
        return self._record(kernel, inputs, values, cost, cost / COMPILER_GAIN)

    def _general(self, node: Apply, inputs: list[Traced]) -> list[Traced]:
        checks = isinstance(node.op, CheckAndRaise)
        if all(x.fixed for x in inputs) and not checks:
            return self._looped(node, inputs)
        rule = batched_kernel(node.op, inputs)
        if rule is None:
            return self._looped(node, inputs)
        results = rule(*(x.example for x in inputs))
        many = isinstance(results, tuple)
        values = [np.asarray(r[0]) for r in (results if many else [results])]
        if not checks and not _agrees(node, inputs, values):
            return self._looped(node, inputs)
        kernel, dtype = rule, node.outputs[0].dtype
        if len(values) == 1 and (many or values[0].dtype != dtype):
            kernel = lambda *xs: (rule(*xs)[0] if many else rule(*xs)).astype(dtype)  # noqa: E731
            values = [values[0].astype(dtype)]
        return self._record(kernel, inputs, values, _nanoseconds(node, inputs, values))

    def _looped(self, node: Apply, inputs: list[Traced]) -> list[Traced]:
        function = _node_function(node)
        point = [np.random.default_rng(0) if x is self.source else x.value for x in inputs]
        values = [_typed(y, v) for y, v in zip(node.outputs, function(*point), strict=True)]
        if all(x.fixed for x in inputs):
            return [self._constant(value) for value in values]
        outputs = [Traced(value, fixed=False) for value in values]
        random = [isinstance(value, np.random.Generator) for value in values]
        if not all(y.is_array or is_rng for y, is_rng in zip(outputs, random, strict=True)):
            raise VariableShape
        loop = row_by_row(function, inputs, outputs)
        loop = getattr(node.op, "perform_batch", loop)
        kernel = loop if len(outputs) > 1 else lambda *xs: loop(*xs)[0]
        slow = isinstance(node.op, HasInnerGraph | RandomVariable)
        cost = GRAPH_NANOSECONDS if slow else _ROW_NANOSECONDS
        opaque = 1e9 * black_box_seconds(node.op)
        costs = (opaque, opaque) if opaque else (cost, cost / COMPILER_GAIN)
        self.steps.append(Step(kernel, inputs, outputs, *costs))
        return [self.source if is_rng else y for y, is_rng in zip(outputs, random, strict=True)]

    def _scan(self, node: Apply, inputs: list[Traced]) -> list[Traced]:
        try:
            loop = quickest(BatchedScan(node.op, inputs, self._function), inputs)
        except VariableShape:
            return self._looped(node, inputs)
        results = loop(*(x.example for x in inputs))
        values = [y if isinstance(y, Source) else np.asarray(y[0]) for y in results]
        kernel = loop if len(values) > 1 else lambda *xs: loop(*xs)[0]
        outputs = self._record(
            kernel, inputs, values, loop.nanoseconds, loop.compiled, loop.overhead
        )
        return [self.source if isinstance(y.value, Source) else y for y in outputs]

    def _random(self, node: Apply, inputs: list[Traced]) -> list[Traced]:
        op, (_, size, *parameters) = node.op, inputs
        if not size.fixed:
            raise VariableShape
        if not all(p.is_array for p in parameters):  # as a sparse matrix
            return self._looped(node, inputs)[1:]
        ndims = op.ndims_params
        stacks = [p.shape[: len(p.shape) - n] for p, n in zip(parameters, ndims, strict=True)]
        shape = np.broadcast_shapes(*stacks) if size.value is None else tuple(size.value)
        padding = [[1] * (len(shape) - len(stack)) for stack in stacks]
        # Samplers such as Dirichlet's loop in Python, unless all draws have one set of parameters.
        common = all(p.fixed for p in parameters) and not any(stacks)
        sampler: Kernel = _categorical if type(op) is CategoricalRV else op.rng_fn

        def kernel(source: Source, *values: Any) -> Any:
            padded = [
                v[0] if common else v.reshape(len(v), *pad, *v.shape[1:])
                for v, pad in zip(values, padding, strict=True)
            ]
            try:
                draws = sampler(source.rng, *padded, (source.size, *shape))
            except (ValueError, ArithmeticError):
                if source.size == 1:
                    raise
                return np.concatenate([one_row(source, values, i) for i in range(source.size)])
            return np.asarray(draws, dtype=op.dtype)

        def one_row(source: Source, values: Sequence[Any], i: int) -> Any:
            try:
                return kernel(Source(source.rng, 1), *(v[[i % len(v)]] for v in values))
            except (ValueError, ArithmeticError):
                return np.full_like(example, np.nan if example.dtype.kind == "f" else 0)

        example = kernel(self.source.value, *(p.example for p in parameters))
        value = np.asarray(example[0])
        return self._record(kernel, [self.source, *parameters], [value], 20.0 * value.size)


def _categorical(rng: np.random.Generator, p: Any, size: tuple[int, ...]) -> Any:
    """PyTensor's own draws, which it finds by a search in Python for each."""
    level, edges = rng.uniform(size=size), p.cumsum(axis=-1)
    if edges.ndim == 1:
        return edges.searchsorted(level)
    return sum(level > edge for edge in np.moveaxis(edges, -1, 0))


def _agrees(node: Apply, inputs: list[Traced], values: list[Any]) -> bool:
    """Check a rule against PyTensor at the example, so that a changed operation cannot mislead."""
    try:
        expected = _node_function(node)(*(x.value for x in inputs))
    except (ValueError, IndexError, NotImplementedError):
        return True  # the example is a point that PyTensor rejects
    return all(
        np.shape(e) == v.shape
        and (
            np.array_equal(e, v)
            or not np.isfinite(e).all()
            or np.allclose(e, v, rtol=1e-6, atol=1e-6 * np.abs(e).max())
        )
        for e, v in zip(expected, values, strict=True)
    )


def _nanoseconds(node: Apply, inputs: list[Traced], values: list[Any]) -> float:
    name = type(getattr(node.op, "core_op", node.op)).__name__
    if name in ("DimShuffle", "Reshape", "Alloc", "CheckAndRaise"):
        return 0.0
    if matrices := [x.value for x in inputs if hasattr(x.value, "nnz")]:
        return 2.0 * matrices[0].nnz * values[0].size / max(matrices[0].shape)
    if name == "Dot":
        return values[0].size * (0.5 + 0.06 * inputs[0].shape[-1])
    elements = max(np.size(v) for v in (*values, *(x.value for x in inputs if not x.fixed)))
    if "Cholesky" in name or "Solve" in name or name in ("MatrixInverse", "Det", "SLogDet"):
        return 200.0 + elements * (10.0 + 0.1 * inputs[0].shape[-1])
    return 10.0 + 1.0 * elements
