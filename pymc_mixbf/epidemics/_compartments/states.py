"""The hidden states that the exact filter has found so far, in a hash table."""

from math import log
from typing import Any, NamedTuple

import numpy as np

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import Chain
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel

LISTING_WORK = 40  # to list a state or an edge, in units of one step along an edge
STATES, EDGES, WORK, FULL = range(4)


class Graph(NamedTuple):
    """The states found so far, and the moves out of those that have been opened."""

    counters: IntArray  # at STATES, EDGES, WORK and FULL
    code: Any  # (column,): a state's key is its product with these, modulo 2 ** 64
    slots: Any  # a hash table of states, with -1 for none
    slot: Any  # where each state is in it
    key: Any
    state: FloatArray
    leaving: FloatArray  # the rate, or -1 until the state is opened
    tail: Any  # of each edge
    head: Any
    rate: FloatArray
    mass: FloatArray
    term: FloatArray
    flux: FloatArray
    total: FloatArray
    quota: IntArray  # (series,): the most seen moves that a tally may have


@inner_kernel
def new_graph(chain: Chain, room: Any) -> Graph:
    size, edges = chain.reads.shape[1], room * chain.source.size
    code, mixed = np.zeros(size, np.uint64), np.uint64(1)
    for i in range(size):  # any well-mixed numbers will do: these are from Knuth's generator
        mixed = mixed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        if i >= chain.relevant.size or chain.relevant[i]:
            code[i] = mixed ^ (mixed >> np.uint64(29))
    return Graph(
        np.zeros(4, np.int64),
        code,
        np.full(4 * room, -1, np.int32),
        np.empty(room, np.uint32),
        np.empty(room, np.uint64),
        np.empty((room, size)),
        np.empty(room),
        np.empty(edges, np.uint32),
        np.empty(edges, np.uint32),
        np.empty(edges),
        np.empty(room),
        np.empty(room),
        np.empty(room),
        np.empty(room),
        np.zeros(len(chain.reads), np.int64),
    )


@inline_kernel
def find(graph: Graph, key: Any) -> tuple[int, bool]:
    """The row of a state, and whether it is new, in which case the caller fills in `state`."""
    last = graph.slots.size - 1
    at = np.int64(key >> np.uint64(36)) & last
    while graph.slots[at] >= 0 and graph.key[graph.slots[at]] != key:
        at = (at + 1) & last
    row = np.int64(graph.slots[at])
    new = row < 0
    if new:
        row = graph.counters[STATES]
        graph.counters[STATES] += 1
        graph.slots[at], graph.slot[row], graph.key[row] = row, at, key
        graph.leaving[row], graph.mass[row] = -1.0, 0.0
        graph.term[row] = graph.flux[row] = graph.total[row] = 0.0
    return row, new  # type: ignore[return-value]


@loop_kernel
def forget(graph: Graph) -> int:
    """Empty the graph, and return how many states it had. Their rows stay as they were."""
    count = graph.counters[STATES]
    for row in range(count):
        graph.slots[graph.slot[row]] = -1
    graph.counters[WORK] += LISTING_WORK * (count + graph.counters[EDGES]) // 4
    graph.counters[STATES] = graph.counters[EDGES] = 0
    return count


@inline_kernel
def place(graph: Graph, states: FloatArray, row: int) -> int:
    """The graph's row for this state, which is added if it is new."""
    key = np.uint64(0)
    for i in range(graph.code.size):
        if graph.code[i]:
            key += graph.code[i] * np.uint64(states[row, i])
    to, new = find(graph, key)
    for i in range(graph.code.size if new else 0):
        graph.state[to, i] = states[row, i]
    return to


@loop_kernel
def keep(graph: Graph, floor: float) -> float:
    """Begin a new graph from `total`, scaled to 1. Returns the log of what it added up to."""
    count, whole = forget(graph), 0.0
    for row in range(count):
        whole += graph.total[row]
    for row in range(count):  # a state moves to its own row or an earlier one
        total = graph.total[row]
        if total > floor * whole:
            graph.mass[place(graph, graph.state, row)] += total / whole
    return log(whole) if whole > 0 else -np.inf
