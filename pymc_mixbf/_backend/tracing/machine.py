"""Run the scalar instructions of a loop, for several points at once.

One kernel reads any list of instructions, so no model is compiled. It takes each instruction for a
row of points, which spreads the cost of reading it and lets the processor use vector instructions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from pymc_mixbf._backend.tracing.vectorised import inline_exp, inline_log, inline_log1p
from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray

LANES = 32  # points at once: as many as there are pilot chains
_READING_SECONDS = 4e-9  # of one instruction


class Code(IntEnum):
    # These take a place, in memory or among the constants, and how far it moves at each step.
    LOAD, CONSTANT, STORE = range(3)
    ADD, SUB, MUL, DIV, MAX, LT, LE, EQ, SWITCH, ABS, SQRT, FLOOR = range(3, 15)
    EXP, LOG, LOG1P = range(15, 18)
    POW, EXPM1, TANH, SIN, COS, ERF, ERFC, GAMMALN = range(18, 26)


class Instruction(NamedTuple):
    """Its operands are earlier instructions, by their place in the list."""

    code: Code
    operands: tuple[int, ...] = ()
    place: tuple[int, ...] = ()
    is_invariant: bool = False  # whether it is the same at every step


def _nanoseconds(code: Code) -> float:
    """For one point, as measured."""
    if code >= Code.POW:
        return 15.0
    return 2.5 if code >= Code.EXP or code in (Code.LOAD, Code.STORE) else 0.35


@dataclass(frozen=True)
class Machine:
    table: IntArray  # for each instruction: its code, its register, and three operands
    once: int  # the first so many are run before the loop
    constants: FloatArray

    @classmethod
    def of(cls, instructions: Sequence[Instruction], constants: Sequence[float]) -> Self:
        """Without what no store needs, and with registers reused so that they stay in the cache."""
        last_use = {i: i for i, x in enumerate(instructions) if x.code == Code.STORE}
        for i in reversed(range(len(instructions))):
            for operand in instructions[i].operands if i in last_use else ():
                last_use.setdefault(operand, i)
        order = sorted(last_use, key=lambda i: (not instructions[i].is_invariant, i))
        table, register, free = np.zeros((len(order), 5), np.int64), dict[int, int](), list[int]()
        unused = count()
        for row, i in enumerate(order):
            code, operands, place, _ = instructions[i]
            register[i] = free.pop() if free else next(unused)
            fields = code, register[i], *place, *(register[x] for x in operands)
            table[row, : len(fields)] = fields
            ended = {x for x in (i, *operands) if last_use[x] == i}
            free += [register[x] for x in sorted(ended) if not instructions[x].is_invariant]
        return cls(table, sum(instructions[i].is_invariant for i in order), np.array(constants))

    @property
    def nanoseconds(self) -> float:
        """Nominal, for one step at one point."""
        return sum(map(_nanoseconds, self.table[self.once :, 0]))

    @property
    def overhead(self) -> float:
        """Nominal seconds for one step of a call, however few its points."""
        return _READING_SECONDS * (len(self.table) - self.once)

    def run(self, memory: FloatArray, steps: int) -> None:
        """In place. `memory` has a row for each point."""
        registers = np.zeros((self.table[:, 1].max(initial=0) + 1, LANES))
        _run(self.table, self.once, self.constants, registers, memory, steps)


@kernel
def _run(
    table: IntArray,
    once: int,
    constants: FloatArray,
    registers: FloatArray,
    memory: FloatArray,
    steps: int,
) -> None:
    for first in range(0, len(memory), LANES):
        n = min(LANES, len(memory) - first)
        for step in range(steps):
            for row in range(once if step else 0, len(table)):
                code, a, b = table[row, 0], np.uint64(table[row, 2]), np.uint64(table[row, 3])
                y, c, r = np.uint64(table[row, 1]), np.uint64(table[row, 4]), registers
                if code == Code.MUL:
                    for i in range(n):
                        r[y, i] = r[a, i] * r[b, i]
                elif code == Code.ADD:
                    for i in range(n):
                        r[y, i] = r[a, i] + r[b, i]
                elif code == Code.SUB:
                    for i in range(n):
                        r[y, i] = r[a, i] - r[b, i]
                elif code == Code.DIV:
                    for i in range(n):
                        r[y, i] = r[a, i] / r[b, i]
                elif code == Code.LOAD:
                    for i in range(n):
                        r[y, i] = memory[first + i, a + np.uint64(step) * b]
                elif code == Code.STORE:
                    for i in range(n):
                        memory[first + i, a + np.uint64(step) * b] = r[c, i]
                elif code == Code.SWITCH:
                    for i in range(n):
                        yes, no = r[b, i], r[c, i]
                        r[y, i] = yes if r[a, i] != 0 else no
                elif code == Code.MAX:
                    for i in range(n):
                        u, v = r[a, i], r[b, i]
                        r[y, i] = u if (u > v) | (u != u) else v
                elif code == Code.EQ:
                    for i in range(n):
                        r[y, i] = r[a, i] == r[b, i]
                elif code == Code.LT:
                    for i in range(n):
                        r[y, i] = r[a, i] < r[b, i]
                elif code == Code.LE:
                    for i in range(n):
                        r[y, i] = r[a, i] <= r[b, i]
                elif code == Code.ABS:
                    for i in range(n):
                        r[y, i] = abs(r[a, i])
                elif code == Code.SQRT:
                    for i in range(n):
                        r[y, i] = np.sqrt(r[a, i])
                elif code == Code.EXP:
                    for i in range(n):
                        r[y, i] = inline_exp(r[a, i])
                elif code == Code.LOG:
                    for i in range(n):
                        r[y, i] = inline_log(r[a, i])
                elif code == Code.LOG1P:
                    for i in range(n):
                        r[y, i] = inline_log1p(r[a, i])
                elif code == Code.CONSTANT:
                    for i in range(n):
                        r[y, i] = constants[a + np.uint64(step) * b]
                else:
                    for i in range(n):
                        r[y, i] = _one_by_one(code, r[a, i], r[b, i])


@kernel
def _one_by_one(code: int, a: float, b: float) -> float:
    if code == Code.POW:
        return a**b
    if code == Code.FLOOR:
        return np.floor(a)
    if code == Code.EXPM1:
        return math.expm1(a)
    if code == Code.TANH:
        return math.tanh(a)
    if code == Code.SIN:
        return math.sin(a)
    if code == Code.COS:
        return math.cos(a)
    if code == Code.ERF:
        return math.erf(a)
    return math.erfc(a) if code == Code.ERFC else math.lgamma(a)
