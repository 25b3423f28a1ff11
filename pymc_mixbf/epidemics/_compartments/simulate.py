"""New outbreaks, event by event (Gillespie 1977) or step by step, and their reports."""

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import (
    NO_SERIES,
    TIMES,
    Chain,
    Layout,
    Legs,
    can_be_seen,
    hazard,
    make_chain,
    make_move,
    true_number,
)
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel
from pymc_mixbf.epidemics._compartments.ode import TOLERANCES, solve
from pymc_mixbf.epidemics._compartments.reports import POISSON_EXCESS, close
from pymc_mixbf.epidemics._compartments.stepping import (
    CHANCE,
    MOST_PEOPLE,
    WAITING,
    begin_step,
    draw_movers,
    new_table,
    steps_in,
)

_MOST_EVENTS = 200_000_000  # several seconds' worth; an endemic disease would go on for ever
_MOST_WORK = 5e9  # of solving the differential equations: as long


@inline_kernel
def _has_room(
    chain: Chain, era: int, states: FloatArray, row: int, times: FloatArray, noted: IntArray
) -> bool:
    """Whether some series of times can have another event, and note it."""
    for s in range(noted.size):
        is_open = noted[s] < times.shape[1] and np.isnan(times[s, noted[s]])
        if is_open and can_be_seen(chain, era, s, states, row):
            return True
    return False


@loop_kernel
def _by_events(
    chain: Chain,
    era: int,
    begin: float,
    duration: float,
    states: FloatArray,
    row: int,
    rates: FloatArray,
    times: FloatArray,
    noted: IntArray,
    rng: np.random.Generator,
) -> int:
    """Returns the number of events, and stops at `_MOST_EVENTS`."""
    now, events = 0.0, 0
    while duration < np.inf or _has_room(chain, era, states, row, times, noted):
        total = 0.0
        for j in range(rates.size):
            total += states[row, chain.source[j]] * hazard(chain, era, j, states, row, 0)
            rates[j] = total
        now += rng.standard_exponential() / total
        if not now < duration or events == _MOST_EVENTS:
            break
        j, level, events = 0, rng.random() * total, events + 1
        while rates[j] <= level and rates[j] < total:
            j += 1
        make_move(chain, era, j, 1.0, states, row)
        s = chain.seen[j]
        if s != NO_SERIES and noted[s] < times.shape[1] and np.isnan(times[s, noted[s]]):
            times[s, noted[s]] = begin + now
            noted[s] += 1
    return events


@inner_kernel
def _report(
    chain: Chain, legs: Legs, leg: int, s: int, true: float, rng: np.random.Generator
) -> int:
    chance, excess = chain.reporting[leg, s], chain.excess[leg, s]
    if not true < MOST_PEOPLE:
        raise ValueError("A simulated number is over 1e15. Narrow the priors on the rates.")
    if legs.binomial[s]:
        return int(draw_movers(true, chance, rng))
    spread = rng.standard_gamma(1 / excess) * excess if excess >= POISSON_EXCESS else 1.0
    return rng.poisson(min(true * chance * spread, MOST_PEOPLE))


@kernel
def simulate(
    layout: Layout,
    legs: Legs,
    values: FloatArray,
    first: int,
    last: int,
    states: FloatArray,
    times: FloatArray,
    rng: np.random.Generator,
) -> tuple[IntArray, FloatArray]:
    """Take each of the `states` through the legs from `first` up to `last`.

    Returns the reports, by state, leg and series; and for each state the log probability, short of
    a constant, of the reports that `legs` holds. Each series' row of `times` gets its first seen
    events in the places that are NaN, counted from the first leg's beginning. Counts stop at the
    last finite close, but times go on until there is no room or no more can come.
    """
    chain = make_chain(layout, legs, values)
    reports = np.zeros((len(states), last - first, legs.kind.size), np.int64)
    log_fit, table, rates = np.zeros(len(states)), new_table(chain), np.empty(chain.source.size)
    noted = np.zeros(legs.kind.size, np.int64)
    for row in range(len(states)):
        begin, events = 0.0, 0
        for leg in range(first, last):
            era, duration = legs.era[leg], legs.duration[leg]
            for _ in range(steps_in(legs, leg) if legs.step else 0):
                begin_step(chain, era, legs.step, states, row, table)
                for j in range(chain.source.size):
                    movers = draw_movers(table[WAITING, chain.source[j]], table[CHANCE, j], rng)
                    table[WAITING, chain.source[j]] -= movers
                    make_move(chain, era, j, movers, states, row)
            if not legs.step:
                events += _by_events(
                    chain, era, begin, duration, states, row, rates, times, noted, rng
                )
            if events >= _MOST_EVENTS:
                raise ValueError(
                    "A simulated outbreak has over 200 million events. Narrow the priors on the "
                    "rates, give the events an end, or use dynamics= with a fixed step."
                )
            begin += duration
            for s in range(legs.kind.size):
                if legs.closes[leg, s] and legs.kind[s] != TIMES:
                    true = true_number(chain, s, states, row)
                    reports[row, leg - first, s] = _report(chain, legs, leg, s, true, rng)
            if legs.stops[leg]:
                log_fit[row] += close(chain, legs, leg, states, row)
    return reports, log_fit


@kernel
def initial_states(layout: Layout, legs: Legs, values: FloatArray) -> FloatArray:
    """Of each outbreak."""
    return make_chain(layout, legs, values).initial


@kernel
def simulate_ode(
    layout: Layout, legs: Legs, values: FloatArray, outbreak: int, rng: np.random.Generator
) -> IntArray:
    """The reports of one outbreak, by leg and series."""
    chain, first = make_chain(layout, legs, values), legs.first[outbreak]
    ends, work = solve(chain, legs, outbreak, TOLERANCES[1], _MOST_WORK)
    if work == np.inf:
        raise ValueError("The differential equations explode. Narrow the priors on the rates.")
    reports = np.zeros((len(ends), legs.kind.size), np.int64)
    for row in range(len(ends)):
        for s in range(legs.kind.size):
            if legs.closes[first + row, s]:
                true = true_number(chain, s, ends, row)
                reports[row, s] = _report(chain, legs, first + row, s, true, rng)
    return reports
