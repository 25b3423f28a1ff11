"""Sum a product of tables over discrete variables, by eliminating them one at a time.

For a chain this is the forward algorithm, and for independent labels a sum over each. All tables
lie in one flat array, so the order is worked out once and a kernel follows lists of positions.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray

_ENTRY_SECONDS = 6e-9  # of reading one entry, with its share of an exponential


@dataclass(frozen=True)
class Table:
    """The log of a factor. Its entry is at `start` plus each variable's value times its stride."""

    start: int
    strides: dict[int, int]


@dataclass(frozen=True)
class Elimination:
    # For each variable in turn: where its result starts; how many entries that has; how many
    # values the variable has; how many tables hold it; and where its `positions` start.
    steps: IntArray
    positions: IntArray
    order: IntArray
    roots: IntArray  # the results that have no variable left, whose sum is the answer
    size: int  # of the given tables and the results together

    @classmethod
    def plan(
        cls, tables: Sequence[Table], counts: Sequence[int], size: int, most_seconds: float
    ) -> "Elimination | None":
        """Always the variable with the smallest table next. None if that takes too long."""
        live = dict(enumerate(tables))
        holding: list[set[int]] = [set() for _ in counts]
        for key, table in live.items():
            for variable in table.strides:
                holding[variable].add(key)

        def scope(variable: int) -> list[int]:
            return sorted({v for key in holding[variable] for v in live[key].strides} - {variable})

        def work(variable: int) -> int:
            return counts[variable] * prod(counts[v] for v in scope(variable))

        queue = [(work(variable), variable) for variable in range(len(counts))]
        heapq.heapify(queue)
        steps, positions, order, roots, used = [], [], [], [], 0
        while queue:
            variable = heapq.heappop(queue)[1]
            if queue and work(variable) > queue[0][0]:
                heapq.heappush(queue, (work(variable), variable))
                continue
            others, keys = scope(variable), sorted(holding[variable])
            if (used + work(variable) * len(keys)) * _ENTRY_SECONDS > most_seconds:
                return None
            shape = [counts[v] for v in (*others, variable)]
            inputs = [live.pop(key) for key in keys]
            strides = [[t.strides.get(v, 0) for t in inputs] for v in (*others, variable)]
            values = np.indices(shape).reshape(len(shape), -1).T
            where = values @ np.array(strides, int) + np.array([t.start for t in inputs], int)
            steps.append((size, prod(shape[:-1]), shape[-1], len(keys), used))
            positions.append(where.ravel())
            order.append(variable)
            key = len(tables) + len(steps)
            live[key] = Table(size, {v: prod(shape[i + 1 : -1]) for i, v in enumerate(others)})
            for other in others:
                holding[other] = holding[other].difference(keys) | {key}
            roots += [size] * (not others)
            size, used = size + prod(shape[:-1]), used + where.size
        return cls(
            np.array(steps), np.concatenate(positions), np.array(order), np.array(roots), size
        )

    @property
    def cost(self) -> float:
        return len(self.positions) * _ENTRY_SECONDS

    def forward(self, tables: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each row of flat `tables`: the log of the sum, and the entries on the way to it."""
        entries = np.empty((len(tables), self.size))
        entries[:, : tables.shape[1]] = tables
        _forward(entries, self.steps, self.positions)
        return entries[:, self.roots].sum(axis=1), entries

    def chances(self, entries: FloatArray) -> FloatArray:
        """The chance of each entry of each table, which is the gradient of the log of the sum."""
        return self._backward(entries, np.empty((len(entries), 0)))[0]

    def draw(self, entries: FloatArray, rng: np.random.Generator) -> IntArray:
        """A value of every variable, from their joint distribution."""
        values = self._backward(entries, rng.random((len(entries), len(self.steps))))[1]
        return values[:, np.argsort(self.order)]

    def _backward(self, entries: FloatArray, uniform: FloatArray) -> tuple[FloatArray, IntArray]:
        chance, values = np.zeros(entries.shape), np.zeros(uniform.shape, np.int64)
        chance[:, self.roots] = 1
        _backward(entries, self.steps, self.positions, uniform, chance, values)
        return chance, values


@kernel
def _forward(entries: FloatArray, steps: IntArray, positions: IntArray) -> None:
    totals = np.empty(steps[:, 2].max())
    for row in entries:
        for s in range(len(steps)):
            start, length, count, tables, at = (
                steps[s, 0],
                steps[s, 1],
                steps[s, 2],
                steps[s, 3],
                steps[s, 4],
            )
            for entry in range(start, start + length):
                top = -np.inf
                for value in range(count):
                    total = 0.0
                    for i in range(at, at + tables):
                        total += row[positions[i]]
                    totals[value], top, at = total, max(top, total), at + tables
                total = 0.0
                for value in range(count):
                    total += np.exp(totals[value] - top)
                row[entry] = top + np.log(total) if top > -np.inf else top


@kernel
def _backward(
    entries: FloatArray,
    steps: IntArray,
    positions: IntArray,
    uniform: FloatArray,
    chance: FloatArray,
    values: IntArray,
) -> None:
    """Pass each entry's chance back to those that it was summed from; with `uniform`, to one."""
    for p in range(len(entries)):
        for s in range(len(steps) - 1, -1, -1):
            start, length, count, tables, first = (
                steps[s, 0],
                steps[s, 1],
                steps[s, 2],
                steps[s, 3],
                steps[s, 4],
            )
            for entry in range(start, start + length):
                if chance[p, entry] == 0 or entries[p, entry] == -np.inf:
                    continue
                below = 0.0
                for value in range(count):
                    at = first + ((entry - start) * count + value) * tables
                    total = -entries[p, entry]
                    for i in range(at, at + tables):
                        total += entries[p, positions[i]]
                    share = np.exp(total)
                    if uniform.shape[1]:
                        below += share
                        if below <= uniform[p, s] and value < count - 1:
                            continue
                        values[p, s], share = value, 1.0
                    for i in range(at, at + tables):
                        chance[p, positions[i]] += share * chance[p, entry]
                    if uniform.shape[1]:
                        break
