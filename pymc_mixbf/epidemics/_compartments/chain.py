"""A compartment model and its data as tables, which is all that the kernels know of them.

A *move* takes one person from one stage of a compartment to another. An *era* is a stretch of time
in which no rate changes. A *leg* is a stretch of one outbreak, within one era, that has at most one
observation, at its end.
"""

from math import lgamma, log, log1p
from typing import NamedTuple

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel

COUNTS, TIMES, BINOMIAL, POISSON = range(4)  # what is observed; the last two are prevalence
MOST_STAGES = 62  # of all compartments together, so that a set of them is one integer


class Layout(NamedTuple):
    """The moves, with the positions of their parameters in a vector of values."""

    source: IntArray  # (move,)
    target: IntArray
    stages: IntArray  # of the period that the move is part of, or 0 for a contact
    seen: BoolArray  # the reported copy of a move of the seen flow
    missed: BoolArray  # its unreported copy
    counted: BoolArray  # (stage,): in the compartment whose prevalence is seen
    relevant: BoolArray  # (stage,): false where people neither leave, infect nor are counted
    rate: IntArray  # (era, move): a contact's rate, or a period's mean
    imported: IntArray  # (era, move)
    weight: IntArray  # (era, move, stage)
    reporting: IntArray  # (era,)
    initial: IntArray  # (outbreak, stage)


class Legs(NamedTuple):
    """Those of outbreak `i` run from ``first[i]`` to ``first[i + 1]``."""

    kind: int
    first: IntArray
    duration: FloatArray  # infinite for the time after an outbreak that is over
    era: IntArray
    closes: BoolArray  # false where only a rate changes at the end
    value: IntArray  # what is observed at the next close
    survey_era: IntArray  # whose reporting applies to a prevalence
    more: BoolArray  # whether somebody is yet to be seen, as the leg ends


class Chain(NamedTuple):
    """The moves at one vector of values.

    Each person in ``source[j]`` moves at ``constant[era, j] + contact[era, j] @ state``.
    """

    source: IntArray
    target: IntArray
    seen: BoolArray
    is_contact: BoolArray
    counted: BoolArray
    relevant: BoolArray
    constant: FloatArray
    contact: FloatArray
    reporting: FloatArray
    drivers: IntArray  # (era, move): the stages that can set it off. The last row is for any era.
    initial: FloatArray


@inner_kernel
def make_chain(layout: Layout, values: FloatArray) -> Chain:
    eras, moves, size = layout.weight.shape
    constant, contact = np.zeros((eras, moves)), np.zeros((eras, moves, size))
    reporting, drivers = np.empty(eras), np.zeros((eras + 1, moves), np.int64)
    is_contact = np.empty(moves, np.bool_)
    for era in range(eras):
        reporting[era] = chance = values[layout.reporting[era]]
        for j in range(moves):
            share = chance if layout.seen[j] else 1 - chance if layout.missed[j] else 1.0
            rate, is_contact[j] = values[layout.rate[era, j]], layout.stages[j] == 0
            alone = values[layout.imported[era, j]] if is_contact[j] else layout.stages[j] / rate
            constant[era, j] = share * alone
            drivers[era, j] = -1 if constant[era, j] > 0 else 0
            for i in range(size if is_contact[j] else 0):
                contact[era, j, i] = share * rate * values[layout.weight[era, j, i]]
                if contact[era, j, i] > 0:
                    drivers[era, j] |= 1 << i
            drivers[eras, j] |= drivers[era, j]
    initial = np.empty(layout.initial.shape)
    for outbreak in range(len(initial)):
        for i in range(size):
            initial[outbreak, i] = values[layout.initial[outbreak, i]]
    return Chain(
        layout.source,
        layout.target,
        layout.seen,
        is_contact,
        layout.counted,
        layout.relevant,
        constant,
        contact,
        reporting,
        drivers,
        initial,
    )


@inline_kernel
def hazard(chain: Chain, era: int, move: int, states: FloatArray, row: int) -> float:
    """The rate at which each person in the move's source makes it, in ``states[row]``."""
    rate = chain.constant[era, move]
    if chain.is_contact[move]:
        for i in range(chain.counted.size):
            rate += chain.contact[era, move, i] * states[row, i]
    return rate


@inline_kernel
def prevalence(chain: Chain, states: FloatArray, row: int) -> float:
    total = 0.0
    for i in range(chain.counted.size):
        total += states[row, i] * chain.counted[i]
    return total


@inline_kernel
def can_be_seen(chain: Chain, era: int, states: FloatArray, row: int) -> bool:
    """False if nobody can ever be seen again, at the rates of `era`, or of any if that is -1."""
    reached, before, counted = 0, -1, 0
    for i in range(chain.counted.size):
        reached |= (states[row, i] > 0) << i
        counted |= chain.counted[i] << i
    found = reached & counted != 0
    while reached != before and not found:
        before = reached
        for j in range(chain.source.size):
            if reached >> chain.source[j] & 1 and reached & chain.drivers[era, j]:
                reached |= 1 << chain.target[j]
                found = found or chain.seen[j] or chain.counted[chain.target[j]]
    return found


@loop_kernel
def log_survey(kind: int, found: int, present: float, chance: float) -> float:
    """The log probability that a survey finds so many of those present."""
    if present * chance == 0:
        return 0.0 if found == 0 else -np.inf
    if kind == POISSON:
        return found * log(present * chance) - present * chance - lgamma(found + 1)
    if found > present or chance == 1:
        return 0.0 if found == present else -np.inf
    ways = lgamma(present + 1) - lgamma(found + 1) - lgamma(present - found + 1)
    return ways + found * log(chance) + (present - found) * log1p(-chance)
