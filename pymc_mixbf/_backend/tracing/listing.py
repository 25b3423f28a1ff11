"""Write instructions for a `Machine`, an array at a time.

An array is stood for by the places of the instructions that give its elements. All are floats.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_mixbf._backend.tracing.machine import Code, Instruction, Machine
from pymc_mixbf._records import IntArray

_MOST_INSTRUCTIONS, _MOST_ELEMENTS = 20_000, 512  # with more, NumPy's calls are long enough


class NotScalar(Exception):
    """The body is too large, or has an operation for which there are no instructions."""


class Listing:
    """Instructions so far. Each method gives the places of an array's elements."""

    def __init__(self) -> None:
        self._instructions: list[Instruction] = []
        self._places: dict[Instruction, int] = {}
        self._constants: list[float] = []
        self._numbers: dict[str, int] = {}  # of single ones, by their digits, which tell 0 from -0
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    @property
    def machine(self) -> Machine:
        return Machine.of(self._instructions, self._constants)

    def _added(self, instruction: Instruction) -> int:
        if len(self._instructions) > _MOST_INSTRUCTIONS:
            raise NotScalar
        if instruction not in self._places:
            self._places[instruction] = len(self._instructions)
            self._instructions.append(instruction)
        return self._places[instruction]

    def _is_always_true(self, place: int) -> bool:
        code, _, where, is_invariant = self._instructions[place]
        return code == Code.CONSTANT and is_invariant and self._constants[where[0]] != 0

    def constant(self, values: Any) -> IntArray:
        def one(value: float) -> int:
            number = self._numbers.setdefault(float(value).hex(), len(self._constants))
            self._constants += [float(value)] * (number == len(self._constants))
            return self._added(Instruction(Code.CONSTANT, (), (number, 0), True))

        return _each(one, values)

    def series(self, values: Any) -> IntArray:
        """Data that have a row for each step. An element that never changes is a constant."""
        columns = values.reshape(len(values), values[0].size).T.astype(float)

        def one(i: int) -> int:
            if (columns[i] == columns[i, 0]).all() or np.isnan(columns[i]).all():
                return int(self.constant(columns[i, 0]))
            self._constants += columns[i].tolist()
            first = len(self._constants) - len(values)
            return self._added(Instruction(Code.CONSTANT, (), (first, 1)))

        return _each(one, np.arange(len(columns)).reshape(values.shape[1:]))

    def load(self, cells: IntArray, stride: int, is_invariant: bool = False) -> IntArray:
        return _each(
            lambda cell: self._added(Instruction(Code.LOAD, (), (cell, stride), is_invariant)),
            cells,
        )

    def store(self, cells: IntArray, stride: int, values: IntArray) -> None:
        _each(lambda at, x: self._added(Instruction(Code.STORE, (x,), (at, stride))), cells, values)

    def __call__(self, code: Code, *operands: IntArray) -> IntArray:
        def one(*own: int) -> int:
            neutral = {Code.ADD: int(self.zero), Code.MUL: int(self.one)}.get(code)
            if neutral is not None and neutral in own:
                return own[1] if own[0] == neutral else own[0]
            if code == Code.SWITCH and (own[1] == own[2] or self._is_always_true(own[0])):
                return own[1]
            is_invariant = all(self._instructions[x].is_invariant for x in own)
            return self._added(Instruction(code, own, (), is_invariant))

        return _each(one, *operands)

    def fold(self, code: Code, operands: Sequence[IntArray]) -> IntArray:
        return reduce(partial(self, code), operands)

    def along(self, code: Code, x: IntArray, axis: Any) -> IntArray:
        """Reduce `x`, and keep its axes."""
        for a in range(x.ndim) if axis is None else np.atleast_1d(axis):
            x = self.fold(code, np.split(x, x.shape[a], a))
        return x

    def negative(self, x: IntArray) -> IntArray:
        return self(Code.MUL, self.constant(-1), x)

    def is_zero(self, x: IntArray) -> IntArray:
        return self(Code.EQ, x, self.zero)


def _each(function: Callable[..., int], *arrays: Any) -> IntArray:
    together = np.broadcast(*arrays)
    if together.size > _MOST_ELEMENTS:
        raise NotScalar
    return np.array([function(*(x.item() for x in own)) for own in together], int).reshape(
        together.shape
    )
