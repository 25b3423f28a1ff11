"""PyTensor's loop on a `Machine`, where that is quicker than NumPy's calls at each step."""

from contextlib import suppress
from typing import Any

import numpy as np

from pymc_mixbf._backend.tracing.indexing import is_strict
from pymc_mixbf._backend.tracing.listing import Listing, NotScalar
from pymc_mixbf._backend.tracing.machine import Machine
from pymc_mixbf._backend.tracing.scan import BatchedScan
from pymc_mixbf._backend.tracing.traced import CALL_SECONDS, Traced
from pymc_mixbf._backend.tracing.unrolling import unrolled
from pymc_mixbf._records import IntArray

_LONG = 12  # steps; a shorter loop costs less in NumPy than loading the machine does
_USUAL_BATCH = 128  # between those of a pilot and of sampling


def quickest(loop: BatchedScan, inputs: list[Traced]) -> "BatchedScan | UnrolledScan":
    options: list[BatchedScan | UnrolledScan] = [loop]
    if loop.steps >= _LONG and all(x.is_array for x in inputs):
        with suppress(NotScalar):
            options.append(UnrolledScan(loop, inputs))
    return min(options, key=lambda own: _USUAL_BATCH * own.nanoseconds + 1e9 * own.overhead)


class UnrolledScan:
    """Each point has a row of memory, with the loop's outputs and then the inputs that vary."""

    def __init__(self, loop: BatchedScan, inputs: list[Traced]) -> None:
        assert loop.body.traced is not None
        _, sequences, states, carried, _, others = loop.split(range(len(inputs)))
        results = loop.body.traced[2]
        end = len(results) - len(carried)
        shown = zip(loop.lengths, results[end - len(loop.lengths) : end], strict=True)
        collected = [np.zeros((length, *y.shape), y.value.dtype) for length, y in shown]
        varying = [i for i in (*sequences, *others) if not inputs[i].fixed]

        # For each part of the row, the input that fills it.
        self._loop, self._sources = loop, [*states, *[None] * len(collected), *carried, *varying]
        self._outputs = len(self._sources) - len(varying)
        blanks = iter(collected)
        arrays = [next(blanks) if i is None else np.asarray(inputs[i].value) for i in self._sources]
        self._types = [(array.shape, array.dtype) for array in arrays]
        self._ends = np.cumsum([array.size for array in arrays])
        parts = np.split(np.arange(self._ends[-1]), self._ends[:-1])
        cells = [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]

        self._machine = self._assembled(inputs, cells)
        self.nanoseconds, self.compiled = loop.steps * self._machine.nanoseconds, loop.compiled
        self.overhead = loop.steps * self._machine.overhead + len(inputs) * CALL_SECONDS

    def _assembled(self, inputs: list[Traced], cells: list[IntArray]) -> Machine:
        loop, f, placed = self._loop, Listing(), dict(zip(self._sources, cells, strict=True))
        _, sequences, states, carried, _, others = loop.split(
            [*map(placed.get, range(len(inputs)))]
        )
        lagged = zip(states, loop.starts, loop.taps, strict=True)
        loaded = [
            *(None if x is None else f.load(x[0], x[0].size) for x in sequences),
            *(f.load(x[start + tap], x[0].size) for x, start, taps in lagged for tap in taps),
            *(f.load(x, 0) for x in carried),
            *(None if x is None else f.load(x, 0, is_invariant=True) for x in others),
        ]
        assert loop.body.traced is not None
        (arguments, steps, results), known, series = loop.body.traced, {}, {}
        for argument, i in zip(arguments, loop.passed, strict=True):
            if (places := loaded[i]) is None:  # a sequence of data, since a constant is not passed
                series[argument] = inputs[1 + i].value[: loop.steps]
            else:
                known[argument] = places

        values = iter(unrolled(f, known, series, steps, results))
        for x, start, taps in zip(states, loop.starts, loop.written, strict=True):
            for tap in taps:
                f.store(x[start + tap], x[0].size, next(values))
        for x in cells[len(states) :][: len(loop.lengths)]:
            f.store(x[0], x[0].size, next(values))
        for x in carried:
            f.store(x, 0, next(values))
        return f.machine

    def __call__(self, *values: Any) -> tuple[Any, ...]:
        if is_strict():  # the machine clips every index
            return self._loop(*values)
        memory = np.zeros((max(map(len, values)), self._ends[-1]))
        parts = np.split(memory, self._ends[:-1], axis=1)
        for part, i in zip(parts, self._sources, strict=True):
            if i is not None:
                part[:] = values[i].reshape(len(values[i]), -1)
        self._machine.run(memory, self._loop.steps)
        return tuple(
            part.reshape(len(part), *shape).astype(dtype, copy=False)
            for part, (shape, dtype) in zip(parts, self._types[: self._outputs], strict=False)
        )
