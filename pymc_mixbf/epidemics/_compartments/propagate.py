"""Take particles from one report to the next, at the guide's tilts, and weigh them for that.

A series whose tally must match the data has its seen events placed at random within their interval,
and the weight has their density (Walker, Black and Ross 2019). They are uniform on the guide's
clock, which runs from 1 down to 0 in each interval.
"""

from math import exp, expm1, log, log1p

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.chain import (
    COUNTS,
    NO_SERIES,
    TIMES,
    Chain,
    Legs,
    can_be_seen,
    hazard,
    make_move,
)
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel
from pymc_mixbf.epidemics._compartments.guide import Guide, bounded
from pymc_mixbf.epidemics._compartments.reports import close, log_binomial
from pymc_mixbf.epidemics._compartments.stepping import (
    CHANCE,
    MEAN,
    WAITING,
    begin_step,
    draw_movers,
    new_table,
)

# Where people go round a cycle at absurd rates, one particle could run for hours. Such a point of
# the prior counts as impossible, once a particle has had a few seconds' worth of events.
MOST_EVENTS = 1e8
_UNDERFLOW = -750.0  # a log probability that is 0 in floating point
_MOST_FEEDBACK = 1.0  # in the log of a tilt: further from the fluid, a linear rule overshoots


@inline_kernel
def _rates(
    chain: Chain,
    era: int,
    tilt: FloatArray,
    cell: int,
    states: FloatArray,
    row: int,
    rates: FloatArray,
) -> tuple[float, float]:
    """Fill in the rates, with hidden ones tilted. Returns their total, and the model's of all."""
    hidden = usual = 0.0
    for j in range(rates.size):
        rate = states[row, np.uint64(chain.source[j])] * hazard(chain, era, j, states, row, 0)
        usual += rate
        if chain.seen[j] == NO_SERIES:
            rate *= tilt[cell, j]
            hidden += rate
        rates[j] = rate
    return hidden, usual


@inline_kernel
def _chosen(chain: Chain, rates: FloatArray, series: int, level: float) -> int:
    """The move, seen in `series` or hidden, at which the running total passes `level`."""
    chosen = 0
    for j in range(rates.size):
        if chain.seen[j] == series and rates[j] > 0 and level >= 0:
            chosen, level = j, level - rates[j]
    return chosen


@inline_kernel
def _see_one(
    chain: Chain,
    era: int,
    series: int,
    rates: FloatArray,
    states: FloatArray,
    row: int,
    rng: np.random.Generator,
) -> float:
    """Make one of the series' seen moves. Returns their total rate."""
    seen = 0.0
    for j in range(rates.size):
        seen += rates[j] * (chain.seen[j] == series)
    if seen > 0:
        make_move(chain, era, _chosen(chain, rates, series, rng.random() * seen), 1.0, states, row)
    return seen


@inline_kernel
def _yet_to_see(
    chain: Chain, legs: Legs, leg: int, series: int, states: FloatArray, row: int
) -> float:
    if legs.kind[series] != COUNTS:
        return 0.0
    return legs.value[leg, series] - states[row, chain.relevant.size + series]


@inline_kernel
def _clock_after(legs: Legs, guide: Guide, cell: int, series: int) -> float:
    closes = guide.cells.is_last[cell] and legs.closes[guide.cells.leg[cell], series]
    return 0.0 if closes else guide.clock[cell + 1, series]


@inline_kernel
def _next_due(legs: Legs, guide: Guide, cell: int, due: FloatArray) -> tuple[int, float, float]:
    """The series whose event comes next in this cell, when, and the time per unit of its clock."""
    series, until, pace = NO_SERIES, guide.cells.duration[cell], 0.0
    for s in range(due.size):
        bottom = _clock_after(legs, guide, cell, s) if due[s] > 0 else 0.0
        if due[s] > bottom:
            own = guide.cells.duration[cell] / (guide.clock[cell, s] - bottom)
            when = own * (guide.clock[cell, s] - due[s])
            if series == NO_SERIES or when < until:
                series, until, pace = s, when, own
    return series, until, pace


@loop_kernel
def by_events(
    chain: Chain,
    legs: Legs,
    guide: Guide,
    tilt: FloatArray,
    first: int,
    last: int,
    states: FloatArray,
    log_weight: FloatArray,
    rates: FloatArray,
    due: FloatArray,
    rng: np.random.Generator,
) -> int:
    """Through the cells from `first` to `last`, in continuous time. Returns how many events."""
    closing, events = guide.cells.leg[last], 0
    for row in range(len(states)):
        if log_weight[row] == -np.inf:
            continue
        fit, density, wait, limit = 0.0, 1.0, rng.standard_exponential(), events + MOST_EVENTS
        for s in range(due.size):
            due[s], left = 0.0, _yet_to_see(chain, legs, closing, s, states, row)
            if left:
                due[s] = guide.clock[first, s] * exp(-rng.standard_exponential() / left)
                fit += left * log(guide.clock[first, s]) if guide.clock[first, s] < 1 else 0.0
        for cell in range(first, last + 1):
            era, now = legs.era[guide.cells.leg[cell]], 0.0
            series, until, pace = _next_due(legs, guide, cell, due)
            while density > 0:
                hidden, usual = _rates(chain, era, tilt, cell, states, row, rates)
                events += 1
                if wait < hidden * (until - now):
                    gap, j = wait / hidden, _chosen(chain, rates, NO_SERIES, rng.random() * hidden)
                    make_move(chain, era, j, 1.0, states, row)
                    fit += (hidden - usual) * gap - guide.log_tilt[cell, j]
                    now, wait = now + gap, rng.standard_exponential()
                    density *= events < limit
                    continue
                fit += (hidden - usual) * (until - now)
                now, wait = until, wait - hidden * (until - now)
                if series == NO_SERIES:
                    break
                left = _yet_to_see(chain, legs, closing, series, states, row)
                density *= _see_one(chain, era, series, rates, states, row, rng) * pace / left
                if density > 0 and not 1e-100 < density < 1e100:
                    fit, density = fit + log(density), 1.0
                due[series] *= exp(-rng.standard_exponential() / (left - 1)) if left > 1 else 0.0
                series, until, pace = _next_due(legs, guide, cell, due)
        if not density > 0:
            log_weight[row] = -np.inf
            continue
        for s in range(due.size):
            if due[s] > 0:  # its interval goes on, and the chance was that the rest came later
                left = _yet_to_see(chain, legs, closing, s, states, row)
                fit -= left * log(guide.clock[last + 1, s])
        fit += close(chain, legs, closing, states, row)
        for s in range(due.size):
            if legs.kind[s] == TIMES and legs.closes[closing, s]:
                for _ in range(legs.value[closing, s]):
                    _rates(chain, legs.era[closing], tilt, last, states, row, rates)
                    fit += log(_see_one(chain, legs.era[closing], s, rates, states, row, rng))
                states[row, chain.relevant.size + s] = 0.0
        fit += 0.0 if density == 1 else log(density)
        log_weight[row] += fit if fit < np.inf else -np.inf
    return events


@inline_kernel
def _share_of_seen(
    chain: Chain, legs: Legs, guide: Guide, cell: int, move: int, table: FloatArray
) -> float:
    """The chance that an event of the move's series, if it is yet to come, is this move now."""
    series, whole, rest = chain.seen[move], 0.0, 0.0
    for j in range(chain.source.size):
        if chain.seen[j] == series:
            whole, rest = whole + table[MEAN, j], rest + table[MEAN, j] * (j > move)
    later = _clock_after(legs, guide, cell, series)
    rest += whole * later / (guide.clock[cell, series] - later)
    return table[MEAN, move] / (table[MEAN, move] + rest) if table[MEAN, move] > 0 else 0.0


@inner_kernel
def by_steps(
    chain: Chain,
    legs: Legs,
    guide: Guide,
    first: int,
    last: int,
    states: FloatArray,
    log_weight: FloatArray,
    rng: np.random.Generator,
) -> int:
    """Through the fixed steps from `first` to `last`. Returns how many moves were drawn.

    Each tilt follows the particle's own distance from the fluid, which keeps large outbreaks near.
    """
    closing, table = guide.cells.leg[last], new_table(chain)
    size, columns, copy = chain.relevant.size, states.shape[1], np.empty(chain.relevant.size)
    for row in range(len(states)):
        fit = log_weight[row]
        for cell in range(first, last + 1):
            if not fit > -np.inf:
                break
            era = legs.era[guide.cells.leg[cell]]
            begin_step(chain, era, guide.cells.duration[cell], states, row, table)
            for i in range(size):
                copy[i] = states[row, i]
            for j in range(chain.source.size):
                people, chance = table[WAITING, chain.source[j]], table[CHANCE, j]
                if not people * chance > 0:
                    continue
                if chain.seen[j] == NO_SERIES:
                    change = guide.feedback[cell, j, columns + size]
                    for i in range(columns):
                        change += guide.feedback[cell, j, i] * states[row, i]
                    for i in range(size):
                        change += guide.feedback[cell, j, columns + i] * copy[i]
                    tilt = guide.log_tilt[cell, j] + bounded(change, _MOST_FEEDBACK)
                    gain = chance * expm1(tilt)
                    movers = draw_movers(people, (chance + gain) / (1 + gain), rng)
                    fit += people * log1p(gain) - movers * tilt
                else:
                    left = _yet_to_see(chain, legs, closing, chain.seen[j], states, row)
                    share = _share_of_seen(chain, legs, guide, cell, j, table) if left else 0.0
                    movers = draw_movers(left, share, rng)
                    fit += log_binomial(movers, people, chance) - log_binomial(movers, left, share)
                table[WAITING, chain.source[j]] -= movers
                make_move(chain, era, j, movers, states, row)
        if fit > -np.inf:
            fit += close(chain, legs, closing, states, row)
        log_weight[row] = fit if fit < np.inf else -np.inf
    return len(states) * (last + 1 - first) * chain.source.size


@inner_kernel
def never_seen(
    chain: Chain, era: int, states: FloatArray, log_weight: FloatArray, rng: np.random.Generator
) -> None:
    """Weigh each particle by the chance that every jump left to it is a hidden one."""
    rates, untilted = np.empty(chain.source.size), np.ones((1, chain.source.size))
    for row in range(len(states)):
        jumps, fit = 0, 0.0 if log_weight[row] > -np.inf else -np.inf
        while fit > -np.inf and can_be_seen(chain, era, NO_SERIES, states, row):
            hidden, usual = _rates(chain, era, untilted, 0, states, row, rates)
            jumps += 1
            if hidden > 0 and jumps < MOST_EVENTS and fit > _UNDERFLOW:
                fit += log(hidden / usual)
                j = _chosen(chain, rates, NO_SERIES, rng.random() * hidden)
                make_move(chain, era, j, 1.0, states, row)
            else:
                fit = -np.inf
        log_weight[row] += fit
