"""The exact likelihood: a sum over the hidden counts, by uniformisation (Jensen 1953).

States are listed as probability reaches them, and those below a floor are dropped, so the cost
follows the prevalence and not the population. A state that is negligible today may explain
tomorrow's data, so the floor is lowered until the answer stops changing.
"""

from math import exp, log
from typing import Any, NamedTuple

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray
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

FLOORS = (1e-7, 1e-10, 1e-14, 1e-20, 1e-30, 1e-50, 1e-90, 1e-160, 1e-280)
# Between the log-likelihoods at two floors. The error at the lower is then about 300 times less.
_AGREEMENT = 5e-3
_MOST_STEPS = 300.0  # expected in one series: its first weight, exp(-steps), must not underflow
_HEADROOM = 1.15  # of the uniform rate over the fastest state's, so that few series start again
_FIRST_ROOM, _MOST_ROOM = 1 << 8, 1 << 21  # states; the most take a few hundred megabytes
_LISTING_WORK = 40  # to list a state or an edge, in units of one step along an edge
_STATES, _EDGES, _WORK, _FULL = range(4)


class Graph(NamedTuple):
    """The states found so far, and the moves out of those that have been opened."""

    tally: IntArray  # at _STATES, _EDGES, _WORK and _FULL
    code: Any  # (stage + 1,): a state's key is its product with these, modulo 2 ** 64
    slots: Any  # a hash table of states, with -1 for none
    slot: Any  # where each state is in it
    key: Any
    state: FloatArray  # the last column counts those seen since the last close
    leaving: FloatArray  # the rate, or -1 until the state is opened
    tail: Any  # of each edge
    head: Any
    rate: FloatArray
    mass: FloatArray
    term: FloatArray
    flux: FloatArray
    total: FloatArray


@inner_kernel
def _new_graph(chain: Chain, room: Any) -> Graph:
    size, edges = chain.counted.size, room * chain.source.size
    code, mixed = np.zeros(size + 1, np.uint64), np.uint64(1)
    for i in range(size + 1):  # any well-mixed numbers will do: these are from Knuth's generator
        mixed = mixed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        if i == size or chain.relevant[i]:
            code[i] = mixed ^ (mixed >> np.uint64(29))
    return Graph(
        np.zeros(4, np.int64),
        code,
        np.full(4 * room, -1, np.int32),
        np.empty(room, np.uint32),
        np.empty(room, np.uint64),
        np.empty((room, size + 1)),
        np.empty(room),
        np.empty(edges, np.uint32),
        np.empty(edges, np.uint32),
        np.empty(edges),
        np.empty(room),
        np.empty(room),
        np.empty(room),
        np.empty(room),
    )


@inline_kernel
def _find(graph: Graph, key: Any) -> tuple[int, bool]:
    """The row of a state, and whether it is new, in which case the caller fills in `state`."""
    last = graph.slots.size - 1
    at = np.int64(key >> np.uint64(36)) & last
    while graph.slots[at] >= 0 and graph.key[graph.slots[at]] != key:
        at = (at + 1) & last
    row = np.int64(graph.slots[at])
    new = row < 0
    if new:
        row = graph.tally[_STATES]
        graph.tally[_STATES] += 1
        graph.slots[at], graph.slot[row], graph.key[row] = row, at, key
        graph.leaving[row], graph.mass[row] = -1.0, 0.0
        graph.term[row] = graph.flux[row] = graph.total[row] = 0.0
    return row, new  # type: ignore[return-value]


@loop_kernel
def _open(chain: Chain, era: int, quota: Any, graph: Graph, floor: float) -> float:
    """List the moves out of the states whose `term` is above the floor. Returns their top rate."""
    state, size, fastest = graph.state, chain.counted.size, 0.0
    for row in range(graph.tally[_STATES]):
        if graph.leaving[row] >= 0 or graph.term[row] <= floor:
            continue
        if graph.tally[_STATES] + chain.source.size > graph.mass.size:
            graph.tally[_FULL] = 1
            break
        leaving = 0.0
        for j in range(chain.source.size):
            source, target, seen = chain.source[j], chain.target[j], chain.seen[j]
            rate = state[row, source] * hazard(chain, era, j, state, row)
            leaving += rate
            if not rate > 0 or state[row, size] + seen > quota:
                continue
            key = graph.key[row] + graph.code[target] - graph.code[source]
            to, new = _find(graph, key + graph.code[size] if seen else key)
            if new:
                for i in range(size + 1):
                    state[to, i] = state[row, i]
                state[to, source] -= 1
                state[to, target] += 1
                state[to, size] += seen
            edge = graph.tally[_EDGES]
            graph.tail[edge], graph.head[edge], graph.rate[edge] = row, to, rate
            graph.tally[_EDGES] += 1
        graph.leaving[row], fastest = leaving, max(fastest, leaving)
    return fastest


@loop_kernel
def _flow(graph: Graph) -> None:
    flux, term, head, tail, rate = graph.flux, graph.term, graph.head, graph.tail, graph.rate
    for edge in range(graph.tally[_EDGES]):
        flux[head[edge]] += rate[edge] * term[tail[edge]]
    graph.tally[_WORK] += graph.tally[_EDGES] + graph.tally[_STATES] + _LISTING_WORK


@loop_kernel
def _advance(
    chain: Chain, era: int, quota: int, graph: Graph, duration: float, floor: float
) -> float:
    """Carry `mass` forward into `total`, over `duration` or less. Returns how far."""
    term, flux, total, leaving = graph.term, graph.flux, graph.total, graph.leaving
    fastest, uniform = 0.0, -1.0
    while fastest > uniform and not graph.tally[_FULL]:
        for row in range(graph.tally[_STATES]):
            term[row], total[row] = graph.mass[row], 0.0
        fastest = max(fastest, _open(chain, era, quota, graph, 0.0))
        uniform = _HEADROOM * fastest + 1e-300
        duration = min(duration, _MOST_STEPS / uniform)
        mean, step, per_step = uniform * duration, 0, 1 / uniform
        weight, ahead = exp(-mean), 1.0  # ahead: at least the chance of so many steps
        while ahead > floor and fastest <= uniform:
            _flow(graph)
            for row in range(graph.tally[_STATES]):
                total[row] += weight * term[row]
                stays = 1 - leaving[row] * per_step if leaving[row] >= 0 else 0.0
                term[row], flux[row] = stays * term[row] + flux[row] * per_step, 0.0
            step += 1
            weight *= mean / step
            if step + 1 > mean:
                ahead = min(weight / (1 - mean / (step + 1)), 1.0)
            if ahead > floor:
                fastest = max(fastest, _open(chain, era, quota, graph, floor / ahead))
    return duration


@loop_kernel
def _never_seen(chain: Chain, era: int, graph: Graph, floor: float, budget: float) -> float:
    """The chance that nobody is seen again, by following the jumps and ignoring their times."""
    term, chance, moving = graph.term, 0.0, 1.0
    for row in range(graph.tally[_STATES]):
        term[row] = graph.mass[row]
    while moving > floor and graph.tally[_WORK] < budget and not graph.tally[_FULL]:
        for row in range(graph.tally[_STATES]):
            if term[row] > 0 and not can_be_seen(chain, era, graph.state, row):
                chance, term[row] = chance + term[row], 0.0
        _open(chain, era, np.int64(0), graph, floor)
        for row in range(graph.tally[_STATES]):
            if graph.leaving[row] > 0:
                term[row] /= graph.leaving[row]
        _flow(graph)
        moving = 0.0
        for row in range(graph.tally[_STATES]):
            term[row], graph.flux[row] = graph.flux[row], 0.0
            moving += term[row]
    return chance


@loop_kernel
def _forget(graph: Graph) -> int:
    """Empty the graph, and return how many states it had. Their rows stay as they were."""
    count = graph.tally[_STATES]
    for row in range(count):
        graph.slots[graph.slot[row]] = -1
    graph.tally[_WORK] += _LISTING_WORK * (count + graph.tally[_EDGES]) // 4
    graph.tally[_STATES] = graph.tally[_EDGES] = 0
    return count


@inline_kernel
def _add(graph: Graph, states: FloatArray, row: int, mass: float) -> None:
    key = np.uint64(0)
    for i in range(graph.code.size):
        key += graph.code[i] * np.uint64(states[row, i])
    to, new = _find(graph, key)
    for i in range(graph.code.size if new else 0):
        graph.state[to, i] = states[row, i]
    graph.mass[to] += mass


@loop_kernel
def _keep(graph: Graph, floor: float) -> float:
    """Begin a new graph from `total`, scaled to 1. Returns the log of what it added up to."""
    count, whole = _forget(graph), 0.0
    for row in range(count):
        whole += graph.total[row]
    for row in range(count):  # a state moves to its own row or an earlier one
        if graph.total[row] > floor * whole:
            _add(graph, graph.state, row, graph.total[row] / whole)
    return log(whole) if whole > 0 else -np.inf


@loop_kernel
def _see_one(chain: Chain, era: int, graph: Graph) -> None:
    """From `mass` to `total`, by the density of a seen move at this instant."""
    for row in range(graph.tally[_STATES]):
        graph.term[row] = graph.mass[row]
    _open(chain, era, np.int64(1), graph, 0.0)
    _flow(graph)
    for row in range(graph.tally[_STATES]):
        graph.total[row], graph.state[row, -1] = graph.flux[row] * graph.state[row, -1], 0.0


@loop_kernel
def _close(chain: Chain, legs: Legs, leg: int, graph: Graph) -> float:
    """Weigh `total` by what is observed, short of a factor whose log is returned."""
    state, total, value, top = graph.state, graph.total, legs.value[leg], -np.inf
    for row in range(graph.tally[_STATES]):
        if legs.kind == COUNTS:
            total[row] *= state[row, -1] == value
            state[row, -1] = 0.0
        if total[row] > 0 and legs.more[leg] and not can_be_seen(chain, -1, state, row):
            total[row] = 0.0
    if legs.kind in (COUNTS, TIMES):
        return 0.0
    chance = chain.reporting[legs.survey_era[leg]]
    for row in range(graph.tally[_STATES]):
        graph.term[row] = -np.inf
        if total[row] > 0:
            graph.term[row] = log_survey(legs.kind, value, prevalence(chain, state, row), chance)
        top = max(top, graph.term[row])
    for row in range(graph.tally[_STATES]):
        total[row] *= exp(graph.term[row] - top) if top > -np.inf else 0.0
    return top


@loop_kernel
def _sweep(
    chain: Chain, legs: Legs, outbreak: int, graph: Graph, floor: float, budget: float
) -> float:
    """One outbreak's log-likelihood at one floor. NaN if the room or the budget runs out."""
    _forget(graph)
    for i in range(graph.code.size):
        graph.state[0, i] = chain.initial[outbreak, i] if i < chain.counted.size else 0.0
    _add(graph, graph.state, 0, 1.0)
    log_like = 0.0
    for leg in range(legs.first[outbreak], legs.first[outbreak + 1]):
        era, left = legs.era[leg], legs.duration[leg]
        quota = legs.value[leg] if legs.kind == COUNTS else 0
        if left == np.inf:
            log_like += log(_never_seen(chain, era, graph, floor, budget))
            break
        while log_like > -np.inf:
            left -= _advance(chain, era, quota, graph, left, floor)
            if graph.tally[_FULL] or graph.tally[_WORK] > budget or not left >= 0:
                return np.nan
            if left == 0 and legs.closes[leg]:
                log_like += _close(chain, legs, leg, graph)
            log_like += _keep(graph, floor)
            if left == 0:
                break
        for _ in range(legs.value[leg] if legs.kind == TIMES and legs.closes[leg] else 0):
            _see_one(chain, era, graph)
            log_like += _keep(graph, floor)
    return np.nan if graph.tally[_FULL] or graph.tally[_WORK] > budget else log_like


@kernel
def forward_filter(
    layout: Layout, legs: Legs, values: FloatArray, budget: float, levels: IntArray
) -> tuple[float, int]:
    """The log-likelihood, or NaN if it takes more work than `budget`; and the work done.

    `levels` has the position in `FLOORS` to use for each outbreak. Where it is -1, the floor is
    found, and written there.
    """
    chain = make_chain(layout, values)
    graph, log_like = _new_graph(chain, np.int64(_FIRST_ROOM)), 0.0
    for outbreak in range(levels.size):
        level, before, value = max(levels[outbreak], 0), np.nan, np.nan
        while True:
            value = _sweep(chain, legs, outbreak, graph, FLOORS[level], budget)
            work = graph.tally[_WORK]
            if graph.tally[_FULL] and graph.mass.size < _MOST_ROOM:
                graph = _new_graph(chain, min(8 * graph.mass.size, _MOST_ROOM))
                graph.tally[_WORK] = work
            elif np.isnan(value):
                return value, work
            elif levels[outbreak] >= 0 or value - before < _AGREEMENT or level == len(FLOORS) - 1:
                break
            else:
                level, before = level + 1, value
        levels[outbreak], log_like = level, log_like + value
    return log_like, graph.tally[_WORK]
