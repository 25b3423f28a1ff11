"""The guide's grid of times. Each leg is cut into cells, and each cell into turns.

In continuous time the moves take turns there and back. With fixed steps a cell is one step: a first
turn copies the state, and then each move has one turn, at the rates of that copy.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import (
    NO_SERIES,
    OUTSIDE,
    SURVEYS,
    TIMES,
    Chain,
    Legs,
)
from pymc_mixbf.epidemics._compartments.compiling import inner_kernel
from pymc_mixbf.epidemics._compartments.stepping import steps_in

COPY, REPORT = -1, -2  # turns that are not moves
_SPARE_CELLS = 400  # at most so many beyond two for each leg, however fast the rates
_AFTERMATH = 3.0  # an outbreak that is over is guided for so many times its periods' total mean


class Cells(NamedTuple):
    leg: IntArray
    duration: FloatArray
    is_last: BoolArray  # of its leg


class Turns(NamedTuple):
    cell: IntArray
    leg: IntArray
    move: IntArray  # or COPY, or REPORT
    duration: FloatArray
    barred: BoolArray  # a seen move, when nobody was seen


@inner_kernel
def _wanted(chain: Chain, legs: Legs, leg: int, people: float) -> tuple[float, float]:
    """The span that is guided, and its number of cells in continuous time."""
    era, fastest, periods, events = legs.era[leg], 0.0, 0.0, 0
    for j in range(chain.source.size):
        fastest = max(fastest, chain.constant[era, j])
        at_risk = OUTSIDE if chain.initial[0, chain.source[j]] == OUTSIDE else people
        for i in range(chain.relevant.size):
            fastest = max(fastest, chain.contact[era, j, i] * at_risk)
        if not chain.is_contact[j] and chain.constant[era, j] > 0:
            leaving = 0.0
            for other in range(chain.source.size):
                leaving += chain.constant[era, other] * (chain.source[other] == chain.source[j])
            periods += chain.constant[era, j] / leaving**2
    for s in range(legs.kind.size):
        events = max(events, legs.value[leg, s] * (legs.binomial[s] or legs.kind[s] == SURVEYS))
    endless = legs.duration[leg] == np.inf
    span = min(_AFTERMATH * periods, 1e100) if endless else legs.duration[leg]
    # The tilts change as fast as people move, and faster where many must be seen.
    return span, min(max(span * fastest, sqrt(events)), 1e9)


@inner_kernel
def make_cells(chain: Chain, legs: Legs, outbreak: int) -> Cells:
    first, count = legs.first[outbreak], legs.first[outbreak + 1] - legs.first[outbreak]
    spans, wanted, parts = np.empty(count), np.empty(count), np.empty(count, np.int64)
    people, all_wanted, cells = 0.0, 1e-9, 0
    for i in range(chain.relevant.size):
        people += chain.initial[outbreak, i] * (chain.initial[outbreak, i] < OUTSIDE)
    for k in range(count):
        spans[k], wanted[k] = _wanted(chain, legs, first + k, people)
        all_wanted += wanted[k]
    scale = min((count + _SPARE_CELLS) / all_wanted, 1.0)
    for k in range(count):
        parts[k] = max(steps_in(legs, first + k) if legs.step else ceil(wanted[k] * scale), 1)
        cells += parts[k]
    leg, duration, is_last = np.empty(cells, np.int64), np.empty(cells), np.zeros(cells, np.bool_)
    cell = 0
    for k in range(count):
        for _ in range(parts[k]):
            leg[cell], duration[cell] = first + k, spans[k] / parts[k]
            cell += 1
        is_last[cell - 1] = True
    return Cells(leg, duration, is_last)


@inner_kernel
def make_turns(chain: Chain, legs: Legs, cells: Cells) -> Turns:
    moves, count = chain.source.size, 0
    each = moves + 1 if legs.step else 2 * moves - 1
    room = cells.leg.size * (each + 1)
    owner, own, move = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    length, barred = np.empty(room), np.zeros(room, np.bool_)
    for cell in range(cells.leg.size):
        leg, is_last = cells.leg[cell], cells.is_last[cell]
        for k in range(each + (is_last and legs.stops[leg])):
            j = REPORT if k == each else k - 1 if legs.step else moves - 1 - abs(k - moves + 1)
            if j >= 0 and not chain.drivers[legs.era[leg], j]:
                continue
            owner[count], own[count], move[count] = cell, leg, j
            length[count] = cells.duration[cell] * (1.0 if legs.step or j == moves - 1 else 0.5)
            s = chain.seen[j] if j >= 0 else NO_SERIES
            if s != NO_SERIES:
                is_early = legs.kind[s] == TIMES and not (is_last and legs.closes[leg, s])
                barred[count] = legs.value[leg, s] == 0 or is_early
            count += 1
    return Turns(owner[:count], own[:count], move[:count], length[:count], barred[:count])
