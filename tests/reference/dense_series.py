"""Likelihoods of several series from one tiny outbreak. It shares no code with the package.

A model is a function of the numbers (a dict) and the time, that lists its flows, each as (name,
source, target, total rate). None is the world outside. A series is a set of flows or compartments
with its reports, each as (time, value, law), where `law(true number)` is a SciPy distribution.
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

MOST = 14  # in any compartment or tally; the tests' models are most unlikely to have more


def _after(state, changes, names, series):
    """`changes` pairs each flow with the number who take it."""
    state = list(state)
    for (flow, source, target, _), people in changes:
        for i, name in enumerate(names):
            state[i] += people * ((name == target) - (name == source))
        for i, (added, _) in enumerate(series, len(names)):
            state[i] += people * (flow in added)
    return tuple(state)


def _by_events(mass, flows_at, after, duration):
    states, entries = list(mass), []
    index = {state: i for i, state in enumerate(states)}
    for i, state in enumerate(states):
        for flow in flows_at(state):
            entries.append((i, i, -flow[3]))
            if flow[3] and max(new := after(state, [(flow, 1)])) <= MOST:
                if index.setdefault(new, len(states)) == len(states):
                    states.append(new)
                entries.append((index[new], i, flow[3]))
    rows, columns, rates = zip(*entries, strict=True)
    generator = sparse.csr_array((rates, (rows, columns)), (len(states),) * 2, float)
    start = np.array([mass.get(state, 0.0) for state in states])
    return dict(zip(states, expm_multiply(duration * generator, start), strict=True))


def _ways(flows, people, step):
    """Each split of one source's people between its flows, with its probability."""
    rates = np.array([flow[3] for flow in flows])
    splits = np.array(list(itertools.product(range(min(people, MOST) + 1), repeat=len(flows))))
    if flows[0][1] is None:
        chances = stats.poisson.pmf(splits, rates * step).prod(axis=1)
    else:
        splits = splits[splits.sum(axis=1) <= people]
        stay = np.exp(-rates.sum() / people * step)
        whole = np.column_stack([splits, people - splits.sum(axis=1)])
        chances = stats.multinomial.pmf(whole, people, [*(1 - stay) * rates / rates.sum(), stay])
    pairs = zip(splits.tolist(), chances, strict=True)
    return [(list(zip(flows, split, strict=True)), p) for split, p in pairs if p > 1e-11]


def _one_step(mass, flows_at, after, names, step):
    new = defaultdict(float)
    for state, weight in mass.items():
        by_source = defaultdict(list)
        for flow in filter(lambda flow: flow[3], flows_at(state)):
            by_source[flow[1]].append(flow)
        people = dict(zip(names, state, strict=False))
        each = [_ways(flows, people.get(name, MOST), step) for name, flows in by_source.items()]
        for ways in itertools.product(*each):
            if (chance := weight * np.prod([p for _, p in ways])) > 1e-11:
                new[after(state, [pair for pairs, _ in ways for pair in pairs])] += chance
    return new


def log_likelihood(initial, flows, series, *, changes=(), step=None, start=0):
    """A count's interval begins at the series' previous report, whose value may be NaN."""
    names, total = list(initial), 0.0
    mass = {(*initial.values(), *[0] * len(series)): 1.0}
    times = {start, *changes, *(time for _, reports in series for time, _, _ in reports)}
    times = np.arange(start, max(times) + step / 2, step) if step else sorted(times)

    def after(state, changes):
        return _after(state, changes, names, series)

    for begin, end in itertools.pairwise(time for time in times if time >= start):

        def flows_at(state, begin=begin):
            return flows(dict(zip(names, state, strict=False)), begin)

        if step:
            mass = _one_step(mass, flows_at, after, names, step)
        else:
            mass = _by_events(mass, flows_at, after, end - begin)
        for column, (added, reports) in enumerate(series, len(names)):
            for _, value, law in filter(lambda report: report[0] == end, reports):
                states = np.array(list(mass))
                true = states[:, column] + states[:, : len(names)] @ np.isin(names, list(added))
                weights = np.array(list(mass.values())) * (np.isnan(value) or law(true).pmf(value))
                states[:, column], total = 0, total + np.log(weights.sum())
                mass = defaultdict(float)
                for state, weight in zip(states.tolist(), weights / weights.sum(), strict=True):
                    if weight > 0:
                        mass[tuple(state)] += weight
    return total
