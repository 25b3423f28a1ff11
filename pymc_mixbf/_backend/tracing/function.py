"""A graph as a function of batches of points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out

from pymc_mixbf._backend.graphs import compiler_allowed, lowered, no_compiler
from pymc_mixbf._backend.tracing.traced import Traced, VariableShape, full_batch
from pymc_mixbf._backend.tracing.tracer import Source, Step, Tracer, row_by_row, row_function
from pymc_mixbf._workers import checkpoint

_CHUNK_ELEMENTS = 1 << 15  # so that the arrays in use stay in the processor's cache
_CALL_SECONDS = 6e-6
_SECONDS_PER_NANOSECOND = 1.3e-9  # operation counts leave out allocation and broadcasting
_COMPILED_NANOSECONDS = 40_000.0


class BatchFunction:
    """The `outputs` of a graph for a batch of `inputs`, which have one extra leading axis.

    `example` is one value of each input, without that axis; it fixes the shapes. Shared variables
    are read now, and `fixed` gives values to further inputs. Random variables are drawn afresh for
    each point. Invalid parameters of a distribution give -inf or NaN at their own point alone.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example: Sequence[Any],
        fixed: Mapping[Variable, Any] | None = None,
    ) -> None:
        given = [
            Traced(np.asarray(value, dtype=x.dtype), fixed=False)
            for x, value in zip(inputs, example, strict=True)
        ]
        tracer, outputs = Tracer(BatchFunction), lowered(outputs)
        known = {x: Traced(value, fixed=True) for x, value in (fixed or {}).items()}
        with np.errstate(all="ignore"):
            try:
                with no_compiler():
                    results = tracer.trace(known | dict(zip(inputs, given, strict=True)), outputs)
                steps = _needed(tracer.steps, results)
            except VariableShape:
                if fixed is not None:  # the body of a loop, which is then compiled whole
                    raise
                steps = [_compiled_step(inputs, outputs, given)]
                results = steps[0].outputs

        self._dtypes = [x.value.dtype for x in given]
        self._link([tracer.source, *given], steps, results)
        self.example = [y.value for y in results]
        # Nominal seconds, for a point and for a call.
        self.cost = _SECONDS_PER_NANOSECOND * sum(step.nanoseconds for step in steps)
        self.overhead = _CALL_SECONDS * len(steps)
        sizes = [y.value.size for step in steps for y in step.outputs if y.is_array]
        self._chunk = max(1, _CHUNK_ELEMENTS // max([1, *sizes]))

    def _link(self, given: list[Traced], steps: list[Step], results: list[Traced]) -> None:
        """Give each value a slot, and note after which step it can be dropped."""
        used = [x for step in steps for x in (*step.inputs, *step.outputs)]
        slot = {x: i for i, x in enumerate(dict.fromkeys([*given, *used, *results]))}
        self._constants = [x.example if x.fixed else None for x in slot]
        self._results = [slot[y] for y in results]
        self._program = []
        needed = set(self._results)
        for step in reversed(steps):
            inputs, outputs = [slot[x] for x in step.inputs], [slot[y] for y in step.outputs]
            self._program.append((step.kernel, inputs, outputs, set(inputs) - needed))
            needed.update(inputs)
        self._program.reverse()

    def __call__(
        self, *arrays: Any, rng: np.random.Generator | None = None, size: int | None = None
    ) -> list[Any]:
        """`size` is the length of the batch, needed only by a graph with no inputs."""
        batches = [np.asarray(a, dtype=t) for a, t in zip(arrays, self._dtypes, strict=True)]
        size = max(map(len, batches), default=1) if size is None else size
        results = [np.empty((size, *np.shape(y)), y.dtype) for y in self.example]
        with np.errstate(all="ignore"):
            for start in range(0, size, self._chunk):
                checkpoint()
                rows = slice(start, min(size, start + self._chunk))
                source = Source(rng, rows.stop - start) if rng else None
                values = self._run([source, *(full_batch(a, size)[rows] for a in batches)])
                for result, slot in zip(results, self._results, strict=True):
                    result[rows] = values[slot]
        return results

    def _run(self, given: list[Any]) -> list[Any]:
        values = given + self._constants[len(given) :]
        for kernel, inputs, outputs, finished in self._program:
            result = kernel(*[values[i] for i in inputs])
            if len(outputs) == 1:
                values[outputs[0]] = result
            else:
                for i, value in zip(outputs, result, strict=True):
                    values[i] = value
            for i in finished:
                values[i] = None
        return values


def _needed(steps: list[Step], results: list[Traced]) -> list[Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _compiled_step(
    inputs: Sequence[Variable], outputs: Sequence[Variable], given: list[Traced]
) -> Step:
    """The whole graph compiled by PyTensor and looped over, for shapes that vary with the point."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    with compiler_allowed():
        function = row_function(graph.inputs, graph.outputs)
    results = [Traced(np.array(y), fixed=False) for y in function(*(x.value for x in given))]
    loop = row_by_row(function, given, results)
    kernel = loop if len(results) > 1 else lambda *xs: loop(*xs)[0]
    return Step(kernel, given, results, _COMPILED_NANOSECONDS)


def evaluate(variables: Sequence[Variable]) -> list[Any]:
    """The values of a graph with no inputs. Any random variables are drawn with a fixed seed."""
    return BatchFunction([], variables, []).example
