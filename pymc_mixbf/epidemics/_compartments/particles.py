"""An unbiased estimate of the likelihood, from particles that are made to match the data.

Each particle's seen events are placed where the data say, at random within their interval, and its
weight has their density (Walker, Black and Ross 2019). The hidden moves are simulated in continuous
time, at the guide's tilted rates, and the weight undoes the tilt.
"""

from math import exp, lgamma, log

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.chain import (
    COUNTS,
    TIMES,
    Chain,
    Layout,
    Legs,
    can_be_seen,
    hazard,
    log_survey,
    make_chain,
    prevalence,
)
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel
from pymc_mixbf.epidemics._compartments.guide import Guide, make_guide

_LEAST_ESS = 0.7  # as a share of the particles; below it, they are resampled
# Times the expected events. Particles that have lost the data may infect everyone, so beyond this
# their number is halved at each observation, which bounds the work and keeps the estimate unbiased.
_OVERRUN = 4.0
_EVENT_WORK = 40  # for one event of one particle, in the units of the forward filter's work
# Where people go round a cycle at absurd rates, one particle could run for hours. Such a point of
# the prior counts as impossible, once a particle has had a few seconds' worth of events.
MOST_EVENTS = 1e8


@inline_kernel
def _move(
    chain: Chain, rates: FloatArray, seen: bool, level: float, states: FloatArray, row: int
) -> int:
    """Make the seen or hidden move at which the running total of `rates` passes `level`."""
    chosen = 0
    for j in range(rates.size):
        if chain.seen[j] == seen and rates[j] > 0 and level >= 0:
            chosen, level = j, level - rates[j]
    states[row, chain.source[chosen]] -= 1
    states[row, chain.target[chosen]] += 1
    return chosen


@inline_kernel
def _rates(
    chain: Chain,
    era: int,
    tilt: FloatArray,
    cell: int,
    states: FloatArray,
    row: int,
    rates: FloatArray,
) -> tuple[float, float, float]:
    """Fill in the tilted rates. Returns the hidden and the seen totals, and the model's total."""
    hidden = seen = usual = 0.0
    for j in range(rates.size):
        rate = states[row, chain.source[j]] * hazard(chain, era, j, states, row)
        usual += rate
        if chain.seen[j]:
            rates[j], seen = rate, seen + rate
        else:
            rates[j] = rate * tilt[cell, j]
            hidden += rates[j]
    return hidden, seen, usual


@loop_kernel
def _propagate(
    chain: Chain,
    legs: Legs,
    guide: Guide,
    tilt: FloatArray,
    first: int,
    last: int,
    states: FloatArray,
    log_weight: FloatArray,
    rates: FloatArray,
    rng: np.random.Generator,
) -> int:
    """Take the particles through the cells up to one close. Returns the number of events."""
    closing, events = guide.leg[last], 0
    value = legs.value[closing]
    for row in range(len(states)):
        if log_weight[row] == -np.inf:
            continue
        # The seen events are uniform order statistics on a clock that runs from 1 down to 0.
        left, top = value if legs.kind == COUNTS else 0, 1.0
        due = exp(-rng.standard_exponential() / left) if left else -1.0
        fit, density, wait, limit = 0.0, 1.0, rng.standard_exponential(), events + MOST_EVENTS
        for cell in range(first, last + 1):
            era, duration, now = legs.era[guide.leg[cell]], guide.duration[cell], 0.0
            bottom = top - guide.share[cell] if cell < last else 0.0
            while density > 0:
                hidden, seen, usual = _rates(chain, era, tilt, cell, states, row, rates)
                placed = left > 0 and due >= bottom
                until = duration * (top - due) / (top - bottom) if placed else duration
                events += 1
                if wait < hidden * (until - now):
                    gap = wait / hidden
                    j = _move(chain, rates, False, rng.random() * hidden, states, row)
                    fit += (hidden - usual) * gap - guide.log_tilt[cell, j]
                    now, wait = now + gap, rng.standard_exponential()
                    density *= events < limit
                    continue
                fit += (hidden - usual) * (until - now)
                now, wait = until, wait - hidden * (until - now)
                if not placed:
                    break
                density *= seen * duration / (top - bottom)
                if seen > 0:
                    _move(chain, rates, True, rng.random() * seen, states, row)
                    if not 1e-100 < density < 1e100:
                        fit, density = fit + log(density), 1.0
                left -= 1
                if left:
                    due *= exp(-rng.standard_exponential() / left)
            top = bottom
        if legs.more[closing] and not can_be_seen(chain, -1, states, row):
            density = 0.0
        for _ in range(value if legs.kind == TIMES else 0):
            seen = _rates(chain, legs.era[closing], tilt, last, states, row, rates)[1]
            fit += log(seen)
            if seen > 0:
                _move(chain, rates, True, rng.random() * seen, states, row)
        if legs.kind not in (COUNTS, TIMES):
            chance = chain.reporting[legs.survey_era[closing]]
            fit += log_survey(legs.kind, value, prevalence(chain, states, row), chance)
        fit += 0.0 if density == 1 else log(density)
        log_weight[row] += fit if fit < np.inf else -np.inf
    return events


@inner_kernel
def _never_seen(
    chain: Chain, era: int, states: FloatArray, log_weight: FloatArray, rng: np.random.Generator
) -> None:
    """Weigh each particle by the chance that every jump left to it is a hidden one."""
    rates, untilted = np.empty(chain.source.size), np.ones((1, chain.source.size))
    for row in range(len(states)):
        jumps = 0
        while log_weight[row] > -np.inf and can_be_seen(chain, era, states, row):
            hidden, _, usual = _rates(chain, era, untilted, 0, states, row, rates)
            jumps += 1
            log_weight[row] += (
                log(hidden / usual) if hidden > 0 and jumps < MOST_EVENTS else -np.inf
            )
            if hidden > 0:
                _move(chain, rates, False, rng.random() * hidden, states, row)


@loop_kernel
def _resample(
    states: FloatArray,
    log_weight: FloatArray,
    worth: FloatArray,
    offset: float,
    spare: FloatArray,
    scratch: FloatArray,
) -> bool:
    """If the weights times the guide's outlook are uneven, draw systematically into `spare`.

    Each new weight is the old one over the expected number of copies. `spare` may be the shorter,
    and then there is always a draw.
    """
    count, size = states.shape
    outlook, running, top = scratch[0], scratch[1], -np.inf
    for row in range(count):
        outlook[row] = 0.0
        for i in range(size):
            outlook[row] += worth[i] * (states[row, i] - states[0, i])
        top = max(top, log_weight[row] + outlook[row])
    total = squares = 0.0
    for row in range(count):
        weight = exp(log_weight[row] + outlook[row] - top)
        total, squares = total + weight, squares + weight * weight
        running[row] = total
    if len(spare) == count and not total * total < _LEAST_ESS * count * squares:
        return False
    parent, spacing = 0, total / len(spare)
    level = top + log(spacing)
    for row in range(len(spare)):
        while running[parent] <= (row + offset) * spacing and running[parent] < total:
            parent += 1
        for i in range(size):
            spare[row, i] = states[parent, i]
        log_weight[row] = level - outlook[parent]
    return True


@inner_kernel
def _filter(
    chain: Chain, legs: Legs, outbreak: int, guide: Guide, count: int, rng: np.random.Generator
) -> tuple[float, int]:
    states, spare = np.empty((count, chain.counted.size)), np.empty((count, chain.counted.size))
    for row in range(count):
        for i in range(chain.counted.size):
            states[row, i] = chain.initial[outbreak, i]
    log_weight, scratch, tilt = np.zeros(count), np.empty((2, count)), np.exp(guide.log_tilt)
    rates = np.empty(chain.source.size)
    first, events, constant, cells = 0, 0, -log(count), guide.leg.size
    for last in range(cells):
        if not guide.closes[last]:
            continue
        events += _propagate(chain, legs, guide, tilt, first, last, states, log_weight, rates, rng)
        if legs.kind == COUNTS:
            constant -= lgamma(legs.value[guide.leg[last]] + 1)
        first = last + 1
        if log_weight.max() == -np.inf or first == cells:
            break
        if events > _OVERRUN * count * guide.events:
            spare = spare[: (len(spare) + 1) // 2]
        if _resample(states, log_weight, guide.worth[last], rng.random(), spare, scratch):
            states, spare, log_weight = spare, states[: len(spare)], log_weight[: len(spare)]
    if cells and legs.duration[guide.leg[-1]] == np.inf:
        _never_seen(chain, legs.era[guide.leg[-1]], states, log_weight, rng)
    top, total = log_weight.max(), 0.0
    for row in range(len(states)):
        total += exp(log_weight[row] - top)
    return top + log(total) + constant if top > -np.inf else top, events * _EVENT_WORK


@kernel
def particle_filter(
    layout: Layout,
    legs: Legs,
    values: FloatArray,
    particles: int,
    budget: float,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """The log of an unbiased estimate of the likelihood, and the work done.

    An outbreak gets fewer particles if they would be expected to take more work than `budget`.
    """
    chain, log_like, work = make_chain(layout, values), 0.0, 0
    for outbreak in range(len(chain.initial)):
        guide = make_guide(chain, legs, outbreak)
        if not guide.events < MOST_EVENTS:
            return -np.inf, work
        count = int(max(min(particles, budget / (_EVENT_WORK * guide.events + 1)), 1))
        value, more = _filter(chain, legs, outbreak, guide, count, rng)
        log_like, work = log_like + value, work + more + guide.work
    return log_like, work


@kernel
def rough_misfit(layout: Layout, legs: Legs, values: FloatArray) -> float:
    """The guides' cost, by which parameter values can be ranked without any filter."""
    chain, cost = make_chain(layout, values), 0.0
    for outbreak in range(len(chain.initial)):
        cost += make_guide(chain, legs, outbreak).cost
    return cost
