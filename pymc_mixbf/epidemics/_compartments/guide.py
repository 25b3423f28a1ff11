"""Steer the particles towards the data, along the fluid's likeliest path.

Particles that follow the model's own rates miss whatever the data need and the model finds rare:
a burst of cases, or one person who stays latent through a long gap. So each hidden move is tilted
as the fluid's is. The fluid also says what one more person is worth to the later data, which the
filter uses when it resamples. The particles' weights undo both exactly, so an error here costs
precision and brings no bias.
"""

from math import log, log1p
from typing import NamedTuple

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.cells import Cells, Turns, make_cells, make_turns
from pymc_mixbf.epidemics._compartments.chain import NO_SERIES, Chain, Legs
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel
from pymc_mixbf.epidemics._compartments.fluid import (
    TRACE,
    Path,
    likeliest_path,
    rates_column,
)
from pymc_mixbf.epidemics._compartments.stepping import MOST_PEOPLE

_MOST_TILT = 8.0  # in logs, either way: every move that the model allows must stay possible
_MOST_WORTH = 100.0  # in logs, of one person: more could swamp a particle's weight in rounding
_EVEN_SHARE = 0.1  # of seen events are placed evenly in their interval, whatever the fluid does
# In the units of the forward filter's work: for one column of the fluid's state in one turn, and
# for one event of one particle, or one of its moves in a fixed step.
_TURN_WORK, _EVENT_WORK, _MOVE_WORK = 20, 40, 120


class Guide(NamedTuple):
    cells: Cells
    log_tilt: FloatArray  # (cell, move): of a rate, or with fixed steps of the odds
    feedback: FloatArray  # (fixed step, move, column + 1): the tilt's slope, and its intercept
    clock: FloatArray  # (cell, series): the share of its interval's seen events yet to come
    worth: FloatArray  # (cell, column): the gradient of the later data's log-likelihood, at its end
    cost: float  # roughly minus the log-likelihood, short of a constant
    events: float  # of one particle
    each: float  # the work of one particle
    work: int  # of making the guide


@inline_kernel
def bounded(value: float, most: float) -> float:
    return 0.0 if np.isnan(value) else min(max(value, -most), most)


@inner_kernel
def _rate_tilts(turns: Turns, path: Path, log_tilt: FloatArray) -> None:
    """Each cell's tilted exposure over its usual one."""
    usual = np.zeros(log_tilt.shape)
    for k in range(turns.move.size):
        j = turns.move[k]
        if j >= 0:
            log_tilt[turns.cell[k], j] -= log1p(-min(path.chance[k], 1 - 1e-13))
            usual[turns.cell[k], j] += path.exposure[k]
    for cell in range(len(usual)):
        for j in range(log_tilt.shape[1]):
            log_tilt[cell, j] = bounded(log(log_tilt[cell, j] / usual[cell, j]), _MOST_TILT)


@loop_kernel
def _odds_tilts(
    turns: Turns, path: Path, gains: FloatArray, log_tilt: FloatArray, feedback: FloatArray
) -> None:
    n = path.state.shape[1]
    for k in range(turns.move.size):
        cell, j = turns.cell[k], turns.move[k]
        if j >= 0:
            log_tilt[cell, j] = bounded(path.control[k], _MOST_TILT)
            for a in range(n):
                gain = gains[k, a] if path.state[k, a] < MOST_PEOPLE else 0.0
                feedback[cell, j, a] = gain
                feedback[cell, j, n] -= gain * path.state[k, a]


@loop_kernel
def _as_clock(legs: Legs, cells: Cells, series: int, seen: FloatArray) -> None:
    """From the number who are seen in each cell."""
    first, flow, span = 0, 0.0, 0.0
    for last in range(len(seen)):
        seen[last, series] = bounded(seen[last, series], MOST_PEOPLE) + TRACE * cells.duration[last]
        flow, span = flow + seen[last, series], span + cells.duration[last]
        if cells.is_last[last] and legs.closes[cells.leg[last], series]:
            clock = 0.0
            for cell in range(last, first - 1, -1):
                clock += _EVEN_SHARE * cells.duration[cell] / span
                clock += (1 - _EVEN_SHARE) * seen[cell, series] / flow
                seen[cell, series] = min(clock, 1.0) if cell > first else 1.0
            first, flow, span = last + 1, 0.0, 0.0


@inner_kernel
def make_guide(chain: Chain, legs: Legs, outbreak: int) -> Guide:
    cells = make_cells(chain, legs, outbreak)
    turns, count, moves = make_turns(chain, legs, cells), cells.leg.size, chain.source.size
    worth = np.zeros((count, chain.reads.shape[1]))
    path, gains, cost, passes = likeliest_path(chain, legs, outbreak, turns, worth)
    log_tilt, n = np.zeros((count, moves)), path.state.shape[1]
    feedback = np.zeros((count if legs.step else 0, moves, n + 1))
    if legs.step:
        _odds_tilts(turns, path, gains, log_tilt, feedback)
    else:
        _rate_tilts(turns, path, log_tilt)

    clock, events = np.zeros((count, legs.kind.size)), float(count)
    for k in range(turns.move.size):
        j = turns.move[k]
        if j >= 0:
            moved = path.state[k, rates_column(chain, legs) + chain.source[j]] * path.chance[k]
            events += moved
            if chain.seen[j] != NO_SERIES:
                clock[turns.cell[k], chain.seen[j]] += moved
    for s in range(legs.kind.size):
        _as_clock(legs, cells, s, clock)
    for row in range(len(worth)):
        for i in range(worth.shape[1]):
            worth[row, i] = bounded(worth[row, i], _MOST_WORTH)
    events = float(count * moves) if legs.step else events
    each, work = (
        events * (_MOVE_WORK if legs.step else _EVENT_WORK),
        turns.move.size * n * _TURN_WORK,
    )
    return Guide(cells, log_tilt, feedback, clock, worth, cost, events, each, passes * work)
