"""An unbiased estimate of the likelihood, from particles that are steered towards the data."""

from math import exp, log

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.chain import Chain, Layout, Legs, make_chain
from pymc_mixbf.epidemics._compartments.compiling import inner_kernel, loop_kernel
from pymc_mixbf.epidemics._compartments.guide import Guide, make_guide
from pymc_mixbf.epidemics._compartments.propagate import (
    MOST_EVENTS,
    by_events,
    by_steps,
    never_seen,
)
from pymc_mixbf.epidemics._compartments.reports import log_constant

_LEAST_ESS = 0.7  # as a share of the particles; below it, they are resampled
# Times the expected events. Particles that have lost the data may infect everyone, so beyond this
# their number is halved at each observation, which bounds the work and keeps the estimate unbiased.
_OVERRUN = 4.0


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
    ahead, running, top = scratch[0], scratch[1], -np.inf
    for row in range(count):
        ahead[row] = 0.0
        for i in range(size):
            ahead[row] += worth[i] * (states[row, i] - states[0, i])
        top = max(top, log_weight[row] + ahead[row])
    total = squares = 0.0
    for row in range(count):
        weight = exp(log_weight[row] + ahead[row] - top)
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
        log_weight[row] = level - ahead[parent]
    return True


@inner_kernel
def _filter(
    chain: Chain, legs: Legs, outbreak: int, guide: Guide, count: int, rng: np.random.Generator
) -> tuple[float, int]:
    """The log of the estimate, and the number of events."""
    columns, cells = chain.initial.shape[1], guide.cells
    states, spare = np.empty((count, columns)), np.empty((count, columns))
    for row in range(count):
        for i in range(columns):
            states[row, i] = chain.initial[outbreak, i]
    log_weight, scratch, tilt = np.zeros(count), np.empty((2, count)), np.exp(guide.log_tilt)
    rates, due = np.empty(chain.source.size), np.empty(legs.kind.size)
    first, events, constant = 0, 0, -log(count)
    for last in range(cells.leg.size):
        leg = cells.leg[last]
        if not (cells.is_last[last] and legs.stops[leg]):
            continue
        if legs.step:
            events += by_steps(chain, legs, guide, first, last, states, log_weight, rng)
        else:
            events += by_events(
                chain, legs, guide, tilt, first, last, states, log_weight, rates, due, rng
            )
        first, constant = last + 1, constant + log_constant(chain, legs, leg)
        if log_weight.max() == -np.inf or first == cells.leg.size:
            break
        if events > _OVERRUN * count * guide.events:
            spare = spare[: (len(spare) + 1) // 2]
        if _resample(states, log_weight, guide.worth[last], rng.random(), spare, scratch):
            states, spare, log_weight = spare, states[: len(spare)], log_weight[: len(spare)]
    if legs.duration[cells.leg[-1]] == np.inf:
        never_seen(chain, legs.era[cells.leg[-1]], states, log_weight, rng)
    top, total = log_weight.max(), 0.0
    for row in range(len(states)):
        total += exp(log_weight[row] - top)
    return top + log(total) + constant if top > -np.inf else top, events


@kernel
def particle_filter(
    layout: Layout,
    legs: Legs,
    values: FloatArray,
    particles: int,
    budget: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log of an unbiased estimate of the likelihood, and the work that one particle took.

    An outbreak gets fewer particles if they would be expected to take more work than `budget`.
    """
    chain, log_like, each = make_chain(layout, legs, values), 0.0, 0.0
    for outbreak in range(len(chain.initial)):
        guide = make_guide(chain, legs, outbreak)
        if not guide.events < MOST_EVENTS:
            return -np.inf, each
        count = int(max(min(particles, budget / guide.each), 1))
        value, events = _filter(chain, legs, outbreak, guide, count, rng)
        log_like, each = log_like + value, each + guide.each * events / (count * guide.events)
    return log_like, each


@kernel
def rough_misfit(layout: Layout, legs: Legs, values: FloatArray) -> tuple[float, float, float]:
    """The guides' cost, by which parameter values can be ranked without any filter.

    With the work of making them, and that which one particle is expected to take.
    """
    chain, cost, work, each = make_chain(layout, legs, values), 0.0, 0.0, 0.0
    for outbreak in range(len(chain.initial)):
        guide = make_guide(chain, legs, outbreak)
        cost, work, each = cost + guide.cost, work + guide.work, each + guide.each
    return cost, work, each
