"""Likelihoods of tiny compartment models, from dense matrices. It shares no code with the package.

A model is a function of the state (a dict) and the time that lists its moves, each as
(source, target, total rate, chance of being seen). Its rates change only at `changes`.
"""

import itertools

import numpy as np
from scipy.linalg import block_diag, expm


class DenseChain:
    def __init__(self, initial, moves, changes=()):
        people = sum(initial.values())
        counts = itertools.product(range(people + 1), repeat=len(initial))
        self.states = [dict(zip(initial, x, strict=True)) for x in counts if sum(x) == people]
        # SciPy's expm loses digits on a triangular matrix with near-equal diagonal entries.
        np.random.default_rng(0).shuffle(self.states)
        self.start = np.array([float(state == initial) for state in self.states])
        self.moves, self.changes = moves, changes

    def _generators(self, time):
        """That of all but the seen moves, and the rates of those."""
        hidden, seen = np.zeros((2, len(self.states), len(self.states)))
        for i, state in enumerate(self.states):
            for source, target, rate, chance in self.moves(state, time):
                if rate:
                    after = state | {source: state[source] - 1, target: state[target] + 1}
                    seen[i, self.states.index(after)] += rate * chance
                    hidden[i, self.states.index(after)] += rate * (1 - chance)
                    hidden[i, i] -= rate
        return hidden, seen

    def _advance(self, mass, begin, end, count):
        """With exactly `count` seen events, or any number if that is NaN."""
        levels, size = 1 if np.isnan(count) else int(count) + 1, mass.size
        mass = np.append(mass, np.zeros((levels - 1) * size))
        cuts = [begin, *(t for t in self.changes if begin < t < end), end]
        for a, b in itertools.pairwise(cuts):
            hidden, seen = self._generators((a + b) / 2)
            whole = block_diag(*[hidden] * levels) + np.kron(np.eye(levels, k=1), seen)
            mass = mass @ expm((b - a) * (hidden + seen if np.isnan(count) else whole))
        return mass[-size:]

    def counts(self, edges, counts, over=False):
        mass = self.start
        for (begin, end), count in zip(itertools.pairwise(edges), counts, strict=True):
            mass = self._advance(mass, begin, end, count)
        return np.log(self._advance(mass, edges[-1], edges[-1] + 1e3 * over, 0).sum())

    def times(self, times, end=None):
        mass = self.start
        for before, time in itertools.pairwise([0, *times]):
            mass = self._advance(mass, before, time, 0) @ self._generators(time)[1]
        return np.log(self._advance(mass, times[-1], 1e3 if end is None else end, 0).sum())

    def prevalence(self, times, values, chance):
        """`chance` takes a value, a state and a time."""
        mass = self.start
        for (before, time), value in zip(itertools.pairwise([0, *times]), values, strict=True):
            mass = self._advance(mass, before, time, np.nan)
            mass = mass * [chance(value, state, time) for state in self.states]
        return np.log(mass.sum())
