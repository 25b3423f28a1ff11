"""A graph as a function of batches of points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_mixbf._backend.graphs import PointFunction, lowered, no_compiler, substitute
from pymc_mixbf._backend.tracing.traced import Step, Traced, VariableShape, full_batch
from pymc_mixbf._backend.tracing.tracer import (
    COMPILER_GAIN,
    GRAPH_NANOSECONDS,
    Source,
    Tracer,
    row_by_row,
)
from pymc_mixbf._compat import cached_property
from pymc_mixbf._workers import SHARED_SECONDS, checkpoint, spread

_CHUNK_ELEMENTS = 1 << 16  # so that the arrays in use stay in the processor's cache
_AMORTISED = 4.0  # a chunk's work over Python's; with less, leaving the cache pays
_LONG_STEPS = 8.0  # the same ratio, from which threads seldom wait for Python's lock
_MOST_ELEMENTS = 1 << 21  # in one array, where a loop in Python makes larger chunks pay
_SECONDS_PER_NANOSECOND = 1.3e-9  # operation counts leave out allocation and broadcasting


class BatchFunction:
    """The `outputs` of a graph for a batch of `inputs`, which have one extra leading axis.

    `example` is one value of each input, without that axis; it fixes the shapes. Shared variables
    are read now, and `fixed` gives values to further inputs. Random variables are drawn afresh for
    each point. Invalid parameters of a distribution give -inf or NaN at their own point alone.

    The inputs at the positions `held` are the same throughout a batch, and what depends on them
    alone is computed once.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        example: Sequence[Any],
        fixed: Mapping[Variable, Any] | None = None,
        held: Sequence[int] = (),
    ) -> None:
        given = [
            Traced(np.asarray(value, dtype=x.dtype), fixed=False)
            for x, value in zip(inputs, example, strict=True)
        ]
        tracer, outputs = Tracer(BatchFunction), lowered(outputs)
        known = {x: Traced(value, fixed=True) for x, value in (fixed or {}).items()}
        self._graph = inputs, outputs, example
        with np.errstate(all="ignore"):
            try:
                results = self._trace(tracer, known | dict(zip(inputs, given, strict=True)))
                steps = _needed(tracer.steps, results)
            except VariableShape:
                if fixed is not None:  # the body of a loop, which is then run whole
                    raise
                steps = [_whole_graph_step(inputs, outputs, given, tracer.source)]
                results = steps[0].outputs

        # A loop may unroll its body. Any other graph's example values may be too large to keep.
        self.traced = None if fixed is None else (given, steps, results)
        self._dtypes = [x.value.dtype for x in given]
        held_steps, steps = _hoisted(steps, [given[i] for i in held])
        self._held, self._once = set(held), len(held_steps)
        self._link([tracer.source, *given], [*held_steps, *steps], results)
        self.example = [y.value for y in results]
        # Nominal seconds: for a point, for a call, and for a point if the graph were compiled.
        self.cost = _SECONDS_PER_NANOSECOND * sum(step.nanoseconds for step in steps)
        self.overhead = sum(step.overhead for step in steps)
        self.held_cost = _SECONDS_PER_NANOSECOND * sum(step.nanoseconds for step in held_steps)
        self.compiled_cost = _SECONDS_PER_NANOSECOND * sum(step.compiled for step in steps)
        largest = max([1, *(y.value.size for step in steps for y in step.outputs if y.is_array)])
        amortised = int(_AMORTISED * self.overhead / max(self.cost, 1e-9))
        self.chunk = max(1, _CHUNK_ELEMENTS // largest, min(amortised, _MOST_ELEMENTS // largest))

    def _trace(self, tracer: Tracer, known: dict[Variable, Traced]) -> list[Traced]:
        with no_compiler():
            return tracer.trace(known, self._graph[1])

    @cached_property
    def _unbatched(self) -> "BatchFunction":
        return _Unbatched(*self._graph)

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
        self,
        *arrays: Any,
        rng: np.random.Generator | None = None,
        size: int | None = None,
    ) -> list[Any]:
        """`size` is the length of the batch, needed only by a graph with no inputs."""
        batches = [np.asarray(a, dtype=t) for a, t in zip(arrays, self._dtypes, strict=True)]
        size = max(map(len, batches), default=1) if size is None else size
        results = [np.empty((size, *np.shape(y)), y.dtype) for y in self.example]
        chunk = self.chunk
        starts = range(0, size, chunk)
        common = [None, *(a[:1] for a in batches), *self._constants[1 + len(batches) :]]

        def fill(starts: range) -> None:
            for start in starts:
                checkpoint()
                rows = slice(start, min(size, start + chunk))
                values = [Source(rng, rows.stop - start) if rng else None, *common[1:]]
                for i, batch in enumerate(batches):
                    if i not in self._held:
                        values[1 + i] = full_batch(batch, size)[rows]
                _run(self._program[self._once :], values)
                for result, slot in zip(results, self._results, strict=True):
                    result[rows] = values[slot]

        each = 1 + int(SHARED_SECONDS / max(self.cost * chunk, 1e-9))
        try:
            with np.errstate(all="ignore"):
                if size:
                    _run(self._program[: self._once], common)
                if rng or len(starts) <= each or self.cost * chunk < _LONG_STEPS * self.overhead:
                    fill(starts)
                else:
                    spread(fill, [starts[i : i + each] for i in range(0, len(starts), each)])
        except VariableShape:  # of a user's own operation, which only running it shows
            if self.traced is not None or isinstance(self, _Unbatched):
                raise
            whole = [a[:1] if i in self._held else a for i, a in enumerate(batches)]
            return self._unbatched(*whole, rng=rng, size=size)
        return results

    def at_once(self, batches: Sequence[Any], source: Source | None, size: int) -> list[Any]:
        """The same with less bookkeeping, for the body of a loop. No input may be held."""
        if size > self.chunk:
            return self(*batches, rng=source.rng if source else None, size=size)
        values = [source, *self._constants[1:]]
        for i, (batch, dtype) in enumerate(zip(batches, self._dtypes, strict=True)):
            values[1 + i] = full_batch(np.asarray(batch, dtype), size)
        _run(self._program, values)
        # A view may be of an input, which the loop goes on to overwrite.
        results = [full_batch(values[slot], size) for slot in self._results]
        return [y if y.base is None else y.copy("K") for y in results]


class _Unbatched(BatchFunction):
    def _trace(self, tracer: Tracer, known: dict[Variable, Traced]) -> list[Traced]:
        raise VariableShape


def _run(program: list[Any], values: list[Any]) -> None:
    for kernel, inputs, outputs, finished in program:
        result = kernel(*[values[i] for i in inputs])
        if len(outputs) == 1:
            values[outputs[0]] = result
        else:
            for i, value in zip(outputs, result, strict=True):
                values[i] = value
        for i in finished:
            values[i] = None


def _hoisted(steps: list[Step], held: list[Traced]) -> tuple[list[Step], list[Step]]:
    """The steps that depend on the `held` inputs alone, and the others."""
    known, first, rest = set(held), [], []
    for step in steps:
        if held and all(x.fixed or x in known for x in step.inputs):
            known.update(step.outputs)
            first.append(step)
        else:
            rest.append(step)
    return first, rest


def _needed(steps: list[Step], results: list[Traced]) -> list[Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _whole_graph_step(
    inputs: Sequence[Variable], outputs: Sequence[Variable], given: list[Traced], source: Traced
) -> Step:
    """The whole graph at one point after another, for shapes that vary with the point."""
    rngs = {x: x.type() for x in graph_inputs(outputs) if isinstance(x.type, RandomGeneratorType)}
    function = PointFunction([*inputs, *rngs.values()], substitute(outputs, rngs))
    example = function(*(x.value for x in given), *np.random.default_rng(0).spawn(len(rngs)))
    given, results = given + [source] * len(rngs), [Traced(np.array(y), False) for y in example]
    loop = row_by_row(function, given, results)
    kernel = loop if len(results) > 1 else lambda *xs: loop(*xs)[0]
    return Step(kernel, given, results, GRAPH_NANOSECONDS, GRAPH_NANOSECONDS / COMPILER_GAIN)


def evaluate(variables: Sequence[Variable]) -> list[Any]:
    """The values of a graph with no inputs. Any random variables are drawn with a fixed seed."""
    return BatchFunction([], variables, []).example
