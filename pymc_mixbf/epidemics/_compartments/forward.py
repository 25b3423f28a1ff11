"""The exact likelihood: a sum over the hidden counts, by uniformisation (Jensen 1953) or
from one fixed step to the next.

States are listed as probability reaches them, and those below a floor are dropped, so the cost
follows the prevalence and not the population. A state that is negligible today may explain
tomorrow's data, so the floor is lowered until the answer stops changing.
"""

from math import exp, log

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import (
    COUNTS,
    NO_SERIES,
    TIMES,
    Chain,
    Layout,
    Legs,
    can_be_seen,
    hazard,
    make_chain,
    make_move,
)
from pymc_mixbf.epidemics._compartments.compiling import inner_kernel, loop_kernel
from pymc_mixbf.epidemics._compartments.reports import close, log_binomial, log_constant
from pymc_mixbf.epidemics._compartments.states import (
    EDGES,
    FULL,
    LISTING_WORK,
    STATES,
    WORK,
    Graph,
    find,
    forget,
    keep,
    new_graph,
    place,
)
from pymc_mixbf.epidemics._compartments.stepping import (
    CHANCE,
    WAITING,
    begin_step,
    new_table,
    steps_in,
)

FLOORS = (1e-7, 1e-10, 1e-14, 1e-20, 1e-30, 1e-50, 1e-90, 1e-160, 1e-280)
# Between the log-likelihoods at two floors. The error at the lower is then about 300 times less.
_AGREEMENT = 5e-3
_MOST_STEPS = 300.0  # expected in one series: its first weight, exp(-steps), must not underflow
_HEADROOM = 1.15  # of the uniform rate over the fastest state's, so that few series start again
_FIRST_ROOM, _MOST_ROOM = 1 << 8, 1 << 21  # states; the most take a few hundred megabytes


@loop_kernel
def _open(chain: Chain, era: int, graph: Graph, floor: float) -> float:
    """List the moves out of the states whose `term` is above the floor. Returns their top rate."""
    state, size, fastest = graph.state, chain.relevant.size, 0.0
    for row in range(graph.counters[STATES]):
        if graph.leaving[row] >= 0 or graph.term[row] <= floor:
            continue
        if graph.counters[STATES] + chain.source.size > graph.mass.size:
            graph.counters[FULL] = 1
            break
        leaving = 0.0
        for j in range(chain.source.size):
            source, target, seen = chain.source[j], chain.target[j], chain.seen[j]
            rate = state[row, source] * hazard(chain, era, j, state, row, 0)
            leaving += rate
            if not rate > 0 or (seen != NO_SERIES and state[row, size + seen] >= graph.quota[seen]):
                continue
            key = graph.key[row] + graph.code[target] - graph.code[source]
            for s in range(graph.quota.size):
                if chain.adds[era, j, s]:
                    key += graph.code[size + s]
            to, new = find(graph, key)
            if new:
                for i in range(graph.code.size):
                    state[to, i] = state[row, i]
                make_move(chain, era, j, 1.0, state, to)
            edge = graph.counters[EDGES]
            graph.tail[edge], graph.head[edge], graph.rate[edge] = row, to, rate
            graph.counters[EDGES] += 1
        graph.leaving[row], fastest = leaving, max(fastest, leaving)
    return fastest


@loop_kernel
def _flow(graph: Graph) -> None:
    flux, term, head, tail, rate = graph.flux, graph.term, graph.head, graph.tail, graph.rate
    for edge in range(graph.counters[EDGES]):
        flux[head[edge]] += rate[edge] * term[tail[edge]]
    graph.counters[WORK] += graph.counters[EDGES] + graph.counters[STATES] + LISTING_WORK


@loop_kernel
def _advance(chain: Chain, era: int, graph: Graph, duration: float, floor: float) -> float:
    """Carry `mass` forward into `total`, over `duration` or less. Returns how far."""
    term, flux, total, leaving = graph.term, graph.flux, graph.total, graph.leaving
    fastest, uniform = 0.0, -1.0
    while fastest > uniform and not graph.counters[FULL]:
        for row in range(graph.counters[STATES]):
            term[row], total[row] = graph.mass[row], 0.0
        fastest = max(fastest, _open(chain, era, graph, 0.0))
        uniform = _HEADROOM * fastest + 1e-300
        duration = min(duration, _MOST_STEPS / uniform)
        mean, step, per_step = uniform * duration, 0, 1 / uniform
        weight, ahead = exp(-mean), 1.0  # ahead: at least the chance of so many steps
        while ahead > floor and fastest <= uniform:
            _flow(graph)
            for row in range(graph.counters[STATES]):
                total[row] += weight * term[row]
                stays = 1 - leaving[row] * per_step if leaving[row] >= 0 else 0.0
                term[row], flux[row] = stays * term[row] + flux[row] * per_step, 0.0
            step += 1
            weight *= mean / step
            if step + 1 > mean:
                ahead = min(weight / (1 - mean / (step + 1)), 1.0)
            if ahead > floor:
                fastest = max(fastest, _open(chain, era, graph, floor / ahead))
    return duration


@loop_kernel
def _never_seen(chain: Chain, era: int, graph: Graph, floor: float, budget: float) -> float:
    """The chance that nobody is seen again, by following the jumps and ignoring their times."""
    term, chance, moving = graph.term, 0.0, 1.0
    for row in range(graph.counters[STATES]):
        term[row] = graph.mass[row]
    while moving > floor and graph.counters[WORK] < budget and not graph.counters[FULL]:
        for row in range(graph.counters[STATES]):
            if term[row] > 0 and not can_be_seen(chain, era, NO_SERIES, graph.state, row):
                chance, term[row] = chance + term[row], 0.0
        _open(chain, era, graph, floor)
        for row in range(graph.counters[STATES]):
            if graph.leaving[row] > 0:
                term[row] /= graph.leaving[row]
        _flow(graph)
        moving = 0.0
        for row in range(graph.counters[STATES]):
            term[row], graph.flux[row] = graph.flux[row], 0.0
            moving += term[row]
    return chance


@inner_kernel
def _step(chain: Chain, era: int, step: float, graph: Graph, floor: float, budget: float) -> None:
    """From `mass` to `total` in one fixed step, through every number who may make each move."""
    moves, table = chain.source.size, new_table(chain)
    # Row j holds the state, those who have yet to move, and the probability, before move j.
    state, waiting = np.empty((moves + 1, graph.code.size)), np.empty((moves + 1, table.shape[1]))
    mass, movers = np.empty(moves + 1), np.empty(moves + 1)
    for row in range(graph.counters[STATES]):
        begin_step(chain, era, step, graph.state, row, table)
        for i in range(graph.code.size):
            state[0, i] = graph.state[row, i]
        for i in range(chain.relevant.size):
            waiting[0, i] = table[WAITING, i]
        j, mass[0], movers[0] = 0, graph.mass[row], -1
        while j >= 0:
            graph.counters[WORK] += 2 * LISTING_WORK
            graph.counters[FULL] = graph.counters[STATES] == graph.mass.size
            if graph.counters[FULL] or graph.counters[WORK] > budget:
                return
            if j == moves:
                graph.total[place(graph, state, j)] += mass[j]
                j -= 1
                continue
            movers[j] += 1
            people, chance = waiting[j, chain.source[j]], table[CHANCE, j]
            mass[j + 1] = mass[j] * exp(log_binomial(movers[j], people, chance))
            if mass[j + 1] > floor:
                for i in range(graph.code.size):
                    state[j + 1, i] = state[j, i]
                for i in range(chain.relevant.size):
                    waiting[j + 1, i] = waiting[j, i] - movers[j] * (i == chain.source[j])
                make_move(chain, era, j, movers[j], state, j + 1)
                j += 1
                movers[j] = -1
            elif not movers[j] < people * chance:
                j -= 1


@loop_kernel
def _see_one(chain: Chain, era: int, series: int, graph: Graph) -> None:
    """From `mass` to `total`, by the density of a seen move of the series at this instant."""
    for row in range(graph.counters[STATES]):
        graph.term[row] = graph.mass[row]
    graph.quota[series], tally = 1, chain.relevant.size + series
    _open(chain, era, graph, 0.0)
    _flow(graph)
    graph.quota[series] = 0
    for row in range(graph.counters[STATES]):
        graph.total[row], graph.state[row, tally] = graph.flux[row] * graph.state[row, tally], 0.0


@loop_kernel
def _close(chain: Chain, legs: Legs, leg: int, graph: Graph) -> float:
    """Weigh `total` by what is reported, short of a factor whose log is returned."""
    total, top = graph.total, -np.inf
    for row in range(graph.counters[STATES]):
        graph.term[row] = close(chain, legs, leg, graph.state, row) if total[row] > 0 else -np.inf
        top = max(top, graph.term[row])
    for row in range(graph.counters[STATES]):
        total[row] *= exp(graph.term[row] - top) if graph.term[row] > -np.inf else 0.0
    return top + log_constant(chain, legs, leg)


@inner_kernel
def _sweep(
    chain: Chain, legs: Legs, outbreak: int, graph: Graph, floor: float, budget: float
) -> float:
    """One outbreak's log-likelihood at one floor. NaN if the room or the budget runs out."""
    forget(graph)
    graph.mass[place(graph, chain.initial, outbreak)] = 1.0
    log_like = 0.0
    for leg in range(legs.first[outbreak], legs.first[outbreak + 1]):
        era, left = legs.era[leg], float(steps_in(legs, leg)) if legs.step else legs.duration[leg]
        for s in range(legs.kind.size):
            graph.quota[s] = legs.value[leg, s] if legs.kind[s] == COUNTS else 0
        if left == np.inf:
            log_like += log(_never_seen(chain, era, graph, floor, budget))
            break
        while log_like > -np.inf:
            if legs.step and left:
                _step(chain, era, legs.step, graph, floor, budget)
                left -= 1
            else:
                left -= _advance(chain, era, graph, left, floor)
            if graph.counters[FULL] or graph.counters[WORK] > budget or not left >= 0:
                return np.nan
            if left == 0 and legs.stops[leg]:
                log_like += _close(chain, legs, leg, graph)
            log_like += keep(graph, floor)
            if left == 0:
                break
        for s in range(legs.kind.size):
            for _ in range(legs.value[leg, s] * (legs.kind[s] == TIMES and legs.closes[leg, s])):
                _see_one(chain, era, s, graph)
                log_like += keep(graph, floor)
    return np.nan if graph.counters[FULL] or graph.counters[WORK] > budget else log_like


@kernel
def forward_filter(
    layout: Layout, legs: Legs, values: FloatArray, budget: float, levels: IntArray
) -> tuple[float, int]:
    """The log-likelihood, or NaN if it takes more work than `budget`; and the work done.

    `levels` has the position in `FLOORS` to use for each outbreak. Where it is -1, the floor is
    found, and written there.
    """
    chain = make_chain(layout, legs, values)
    graph, log_like = new_graph(chain, np.int64(_FIRST_ROOM)), 0.0
    for outbreak in range(levels.size):
        level, before, value = max(levels[outbreak], 0), np.nan, np.nan
        while True:
            value = _sweep(chain, legs, outbreak, graph, FLOORS[level], budget)
            work = graph.counters[WORK]
            if graph.counters[FULL] and graph.mass.size < _MOST_ROOM:
                graph = new_graph(chain, min(8 * graph.mass.size, _MOST_ROOM))
                graph.counters[WORK] = work
            elif np.isnan(value):
                return value, work
            elif levels[outbreak] >= 0 or value - before < _AGREEMENT or level == len(FLOORS) - 1:
                break
            else:
                level, before = level + 1, value
        levels[outbreak], log_like = level, log_like + value
    return log_like, graph.counters[WORK]
