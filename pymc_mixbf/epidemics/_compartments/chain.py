"""A compartment model and its data as tables, which is all that the kernels know of them.

A *move* takes one person from one stage of a compartment to another. A *series* is one kind of
report. An *era* is a stretch of time in which no rate changes and the same series are watched. A
*leg* is a stretch of one outbreak, within one era, that has reports only at its end. A series
*closes* where it has a report.

A state is a row: the number in each stage, and then each series' *tally* of events since it last
closed. Every filter and the simulator learn from these tables alone what is observed.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel

# The kinds of series. In the first two, a move is split into a seen and a missed copy, and the
# tally of seen ones must match the data. In the others, a report is drawn from the true number.
COUNTS, TIMES, TALLIED, SURVEYS = range(4)
NO_SERIES = -1
MOST_STAGES = 62  # of all compartments together, so that a set of them and one more is an integer
# Births come from one more stage, the world outside, and exits go to it. It holds so many that in
# floating point no move changes their number, and a binomial number of births is a Poisson one.
OUTSIDE = 2.0**100


class Layout(NamedTuple):
    """The moves, with the positions of their parameters in a vector of values."""

    source: IntArray  # (move,)
    target: IntArray
    stages: IntArray  # of the period that the move is part of, or 0 for a contact or a birth
    by: Any  # (move, 2): the range of stages that can affect its rate. Unsigned, which is quicker.
    seen: IntArray  # the series of which the move is the reported copy, if any
    missed: IntArray  # or the unreported copy
    adds: BoolArray  # (move, series): whether it counts in the tally
    reads: BoolArray  # (series, column of a state): those that add up to the true number
    relevant: BoolArray  # (stage,): false where the number bears on no rate and no report
    outside: int  # that stage, or -1
    rate: IntArray  # (era, move): a contact's rate, or a period's mean
    imported: IntArray  # (era, move)
    weight: IntArray  # (era, move, stage)
    reporting: IntArray  # (era, series)
    watched: BoolArray  # (era, series)
    running: BoolArray  # (era,): false before the outbreak's start
    initial: IntArray  # (outbreak, stage)


class Legs(NamedTuple):
    """Those of outbreak `i` run from ``first[i]`` to ``first[i + 1]``."""

    kind: IntArray  # (series,)
    binomial: BoolArray  # (series,): false for Poisson and negative binomial noise
    step: float  # 0 in continuous time
    first: IntArray
    duration: FloatArray  # (leg,): infinite for the time after an outbreak that is over
    era: IntArray
    stops: BoolArray  # whether any series closes
    closes: BoolArray  # (leg, series)
    recorded: BoolArray  # whether that close is among the data. If not, its report is a sure 0.
    value: IntArray  # the report at the series' next close
    more: BoolArray  # whether the data need an event of the series after the leg's end
    reporting: IntArray  # the position of what applies to the true number
    dispersion: IntArray
    portion: FloatArray  # of the series' interval so far, that this leg takes up


class Chain(NamedTuple):
    """The moves and reports at one vector of values.

    Each person in ``source[j]`` moves at ``constant[era, j] + contact[era, j] @ state``.
    """

    source: IntArray
    target: IntArray
    seen: IntArray
    is_contact: BoolArray
    by: Any
    reads: BoolArray
    relevant: BoolArray
    constant: FloatArray
    contact: FloatArray
    adds: BoolArray  # (era, move, series). The last row is for any era.
    drivers: IntArray  # (era, move): the stages that can set it off. The last row is for any era.
    reporting: FloatArray  # (leg, series): averaged over the interval so far
    excess: FloatArray  # likewise, 1 / dispersion
    initial: FloatArray  # (outbreak, column)


@inner_kernel
def _over_intervals(legs: Legs, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    reporting, excess = np.empty(legs.portion.shape), np.empty(legs.portion.shape)
    for leg in range(len(reporting)):
        for s in range(legs.kind.size):
            chance, extra = values[legs.reporting[leg, s]], 1 / values[legs.dispersion[leg, s]]
            earlier = 1 - legs.portion[leg, s]
            if earlier > 0:
                chance += earlier * (reporting[leg - 1, s] - chance)
                extra += earlier * (excess[leg - 1, s] - extra)
            reporting[leg, s], excess[leg, s] = chance, extra
    return reporting, excess


@inner_kernel
def make_chain(layout: Layout, legs: Legs, values: FloatArray) -> Chain:
    (eras, moves, size), series = layout.weight.shape, legs.kind.size
    constant, contact = np.zeros((eras, moves)), np.zeros((eras, moves, size))
    drivers, is_contact = np.zeros((eras + 1, moves), np.int64), np.empty(moves, np.bool_)
    adds = np.zeros((eras + 1, moves, series), np.bool_)
    for era in range(eras):
        for j in range(moves):
            share = layout.running[era] / (OUTSIDE if layout.source[j] == layout.outside else 1.0)
            if layout.seen[j] != NO_SERIES:
                share *= values[layout.reporting[era, layout.seen[j]]]
            if layout.missed[j] != NO_SERIES:
                share *= 1 - values[layout.reporting[era, layout.missed[j]]]
            rate, is_contact[j] = values[layout.rate[era, j]], layout.stages[j] == 0
            alone = values[layout.imported[era, j]] if is_contact[j] else layout.stages[j] / rate
            constant[era, j] = share * alone
            drivers[era, j] = -1 if constant[era, j] > 0 else 0
            for i in range(size if is_contact[j] else 0):
                contact[era, j, i] = share * rate * values[layout.weight[era, j, i]]
                if contact[era, j, i] > 0:
                    drivers[era, j] |= 1 << i
            drivers[eras, j] |= drivers[era, j]
            for s in range(series):
                adds[era, j, s] = layout.adds[j, s] and layout.watched[era, s]
                adds[eras, j, s] = layout.adds[j, s]
    initial = np.zeros((len(layout.initial), size + series))
    for outbreak in range(len(initial)):
        for i in range(size):
            people = values[layout.initial[outbreak, i]]
            initial[outbreak, i] = OUTSIDE if i == layout.outside else people
    reporting, excess = _over_intervals(legs, values)
    return Chain(
        layout.source,
        layout.target,
        layout.seen,
        is_contact,
        layout.by,
        layout.reads,
        layout.relevant,
        constant,
        contact,
        adds,
        drivers,
        reporting,
        excess,
        initial,
    )


@inline_kernel
def hazard(chain: Chain, era: int, move: int, states: FloatArray, row: int, base: int) -> float:
    """The rate of the move for each person in its source. The stages begin at column `base`."""
    rate = chain.constant[era, move]
    for i in range(chain.by[move, 0], chain.by[move, 1]):
        rate += chain.contact[era, move, i] * states[row, np.uint64(base) + i]
    return rate


@inline_kernel
def make_move(
    chain: Chain, era: int, move: int, people: float, states: FloatArray, row: int
) -> None:
    states[row, chain.source[move]] -= people
    states[row, chain.target[move]] += people
    for s in range(len(chain.reads)):
        states[row, chain.relevant.size + s] += people * chain.adds[era, move, s]


@inline_kernel
def true_number(chain: Chain, series: int, states: FloatArray, row: int) -> float:
    total = 0.0
    for i in range(chain.reads.shape[1]):
        total += states[row, i] * chain.reads[series, i]
    return total


@inline_kernel
def can_be_seen(chain: Chain, era: int, series: int, states: FloatArray, row: int) -> bool:
    """False if nobody can show in `series` again, at the rates of `era`, or of any if that is -1.

    For `NO_SERIES`, it is false if no seen move can be made again.
    """
    reached, before, counted = 0, -1, 0
    for i in range(chain.relevant.size):
        reached |= (states[row, i] > 0) << i
        counted |= (series != NO_SERIES and chain.reads[series, i]) << i
    found = reached & counted != 0
    while reached != before and not found:
        before = reached
        for j in range(chain.source.size):
            if reached >> chain.source[j] & 1 and reached & chain.drivers[era, j]:
                reached |= 1 << chain.target[j]
                shows = chain.seen[j] >= 0 if series == NO_SERIES else chain.adds[era, j, series]
                found = found or shows or reached & counted != 0
    return found
