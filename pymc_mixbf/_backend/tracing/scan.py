"""PyTensor's loop, with its body evaluated for a whole batch at each step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_mixbf._backend.tracing.traced import Traced, VariableShape, full_batch
from pymc_mixbf._workers import checkpoint

_STEP_SECONDS = 8e-6  # of Python's bookkeeping at each step of the loop, as measured


class BatchedScan:
    """A kernel for a `Scan` that has not been rewritten, so that it keeps every step's state.

    Random generators among its inputs stand for the caller's, and are passed through.
    """

    def __init__(self, op: Any, inputs: list[Traced], function: Callable[..., Any]) -> None:
        """`function` is `BatchFunction`, which is built on this module."""
        info = op.info
        self.taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
        self.written = [*info.mit_mot_out_slices, *[(0,)] * len(self.taps)][: len(self.taps)]
        counts = [1, info.n_seqs, len(self.taps), info.n_untraced_sit_sot, info.n_nit_sot]
        self._cuts = np.cumsum(counts)
        (steps,), sequences, states, carried, lengths, others = self.split(inputs)
        if info.as_while or not all(x.fixed for x in lengths):
            raise VariableShape
        self.steps, self.starts = int(steps.value), [-min(taps) for taps in self.taps]
        self.lengths = [int(x.value) for x in lengths]
        room = [len(x.value) - start for x, start in zip(states, self.starts, strict=True)]
        if min([*room, *self.lengths], default=1) < max(1, self.steps):
            raise VariableShape

        first = self._arguments(0, *([x.example for x in xs] for xs in (sequences, states)))
        given = [*(Traced(x[0], fixed=False) for x in first), *carried, *others]
        changing = len(first) + len(carried)
        fixed = {i for i, x in enumerate(given) if x.fixed and i >= changing}
        self.passed = [i for i, x in enumerate(given) if x.is_array and i not in fixed]
        self._returned = [i for i, y in enumerate(op.inner_outputs) if hasattr(y.type, "dtype")]
        self.body = function(
            [op.inner_inputs[i] for i in self.passed],
            [op.inner_outputs[i] for i in self._returned],
            [given[i].value for i in self.passed],
            {op.inner_inputs[i]: given[i].value for i in fixed},
        )
        self.nanoseconds = 1e9 * self.steps * self.body.cost
        self.compiled = 1e9 * self.steps * self.body.compiled_cost
        self.overhead = self.steps * (self.body.overhead + _STEP_SECONDS)

    def split(self, values: Any) -> list[list[Any]]:
        """The number of steps, sequences, states, carried values, lengths and constants."""
        ends = [0, *self._cuts, len(values)]
        return [list(values[ends[i] : ends[i + 1]]) for i in range(len(ends) - 1)]

    def _arguments(self, step: int, sequences: list[Any], states: list[Any]) -> list[Any]:
        parts = zip(states, self.starts, self.taps, strict=True)
        lagged = [x[:, step + start + tap] for x, start, taps in parts for tap in taps]
        return [*(x[:, step] for x in sequences), *lagged]

    def __call__(self, *values: Any) -> tuple[Any, ...]:
        source = next((x for x in values if hasattr(x, "rng")), None)
        size = source.size if source else max(len(x) for x in values if isinstance(x, np.ndarray))
        _, sequences, states, carried, _, others = self.split(values)
        # With the batch innermost, one step's values lie together in memory.
        states = [np.array(full_batch(x, size), order="F") for x in states]
        sequences = [full_batch(x, size) for x in sequences]
        collected: list[list[Any]] = [[] for _ in self.lengths]
        for step in range(self.steps):
            checkpoint()
            given = [*self._arguments(step, sequences, states), *carried, *others]
            passed = [given[i] for i in self.passed]
            results = iter(self.body.at_once(passed, source, size))
            for state, start, taps in zip(states, self.starts, self.written, strict=True):
                for tap in taps:
                    state[:, step + start + tap] = next(results)
            for rows in collected:
                rows.append(next(results))
            carried = [x if x is source else next(results) for x in carried]
        padded = [
            np.array(rows + [np.zeros_like(rows[0])] * (length - len(rows))).swapaxes(0, 1)
            for rows, length in zip(collected, self.lengths, strict=True)
        ]
        return *states, *padded, *carried
