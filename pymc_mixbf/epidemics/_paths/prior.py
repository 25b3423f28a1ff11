"""The missing-data prior: a mixture of laws under which people are infected independently.

Within one part of the mixture, a person's spell has density proportional to

    f(removal - infection) * tilt(infection),

where `f` is the Gamma density with the part's own rate, and `tilt` is constant on each of a row of
cells. The number hidden has a law of its own. If the start is fixed, one person is infected at
that very time, with no tilt. Paths on which the outbreak breaks off are not excluded.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._paths import periods
from pymc_mixbf.epidemics._paths.outbreak import Outbreak, Paths


class Tables(NamedTuple):
    """The prior as the kernels read it. The last axis runs over its parts."""

    edges: FloatArray
    log_tilt: FloatArray  # by cell, after a row of zeros for the fixed start
    rate: FloatArray
    log_constant: FloatArray  # by the number hidden
    entry: FloatArray  # the cumulative chances of the cells, for proposing a hidden infection


@dataclass(frozen=True)
class RemovalGroups:
    """The distinct removal times or intervals. The hidden form the last group."""

    lower: FloatArray
    upper: FloatArray
    of_case: IntArray
    count: IntArray  # of cases, so without the last group

    @classmethod
    def of(cls, outbreak: Outbreak) -> "RemovalGroups":
        upper, first, of_case, count = np.unique(outbreak.upper, True, True, True)
        lower = np.append(outbreak.lower[first], outbreak.end)
        return cls(lower, np.append(upper, periods.FAR), of_case, count)


def masses(
    outbreak: Outbreak, groups: RemovalGroups, edges: FloatArray, rate: float
) -> tuple[FloatArray, FloatArray]:
    """The untilted mass of each group (rows) in each cell, and at a fixed start."""
    shape = outbreak.shape
    edges = np.maximum(edges, -periods.FAR / max(rate, 1.0))
    to_lower = rate * (groups.lower[:, None] - edges)
    to_upper = rate * (groups.upper[:-1, None] - edges)
    if outbreak.exact:
        cases = periods.between(shape, to_upper[:, 1:], to_upper[:, :-1])
        first = rate * periods.density(shape, to_upper[:, 0])
    else:
        cases = periods.into_interval(shape, to_lower[:-1], to_upper) / rate
        first = periods.between(shape, to_lower[:-1, 0], to_upper[:, 0])
    hidden = np.maximum(np.diff(periods.excess(shape, to_lower[-1])), 0.0) / rate
    lasting = periods.between(shape, to_lower[-1:, 0], np.array([np.inf]))
    return np.vstack([cases, hidden]), np.append(first, lasting)


@dataclass(frozen=True)
class SpellLaw:
    """One law of the mixture."""

    rate: float
    tilt: FloatArray
    cells: FloatArray  # (group, cell): cumulative chances
    first: FloatArray  # by group: a member's odds of being the one infected at a fixed start
    hidden: FloatArray  # the chance of each number hidden
    log_constant: FloatArray

    @classmethod
    def of(
        cls,
        outbreak: Outbreak,
        groups: RemovalGroups,
        rate: float,
        untilted: tuple[FloatArray, FloatArray],
        tilt: FloatArray,
        hidden: FloatArray,
    ) -> "SpellLaw | None":
        """None if the rate is so unsuitable that the masses underflow."""
        cells = np.cumsum(untilted[0] * tilt, axis=1)
        total, number = cells[:, -1].copy(), np.arange(hidden.size)
        if not np.all(total > 1e-200):
            return None
        first = untilted[1] / total
        log_total = groups.count @ np.log(total[:-1]) + number * np.log(total[-1])
        log_total -= gammaln(number + 1)
        if outbreak.fixed_start:
            odds = groups.count @ first[:-1] + number * first[-1]
            hidden = np.where(odds > 1e-200, hidden, 0.0)
            log_total += np.log(np.maximum(odds, 1e-200))
        if not hidden.any():
            return None
        hidden = hidden / hidden.sum()
        with np.errstate(divide="ignore"):
            log_constant = np.log(hidden) - log_total
        log_constant += outbreak.periods * (outbreak.shape * np.log(rate) - gammaln(outbreak.shape))
        return cls(rate, tilt, cells / total[:, None], first, hidden, log_constant)


@dataclass(frozen=True)
class PathPrior:
    """The mixture."""

    outbreak: Outbreak
    groups: RemovalGroups
    edges: FloatArray
    parts: tuple[SpellLaw, ...]
    weights: FloatArray
    entry: FloatArray

    def tables(self) -> Tables:
        log_tilt = np.log(np.column_stack([np.append(1.0, part.tilt) for part in self.parts]))
        rate = np.array([part.rate for part in self.parts])
        log_constant = np.column_stack([part.log_constant for part in self.parts])
        return Tables(self.edges, log_tilt, rate, log_constant + np.log(self.weights), self.entry)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Paths, IntArray]:
        """Independent paths, and the part that each came from."""
        outbreak = self.outbreak
        labels = rng.choice(len(self.parts), count, p=self.weights)
        group = np.append(self.groups.of_case, np.full(outbreak.most_hidden, -1))
        size, cell = np.empty(count, np.int64), np.zeros((count, group.size), np.int64)
        for label in np.unique(labels):
            rows = labels == label
            size[rows], cell[rows] = self._cells(self.parts[label], group, int(rows.sum()), rng)
        paths = Paths(np.zeros(cell.shape), np.zeros(cell.shape), size)
        used = paths.used
        row, person = np.nonzero(used)
        rate = np.array([part.rate for part in self.parts])[labels[row]]
        paths.infection[used], paths.removal[used] = self._spells(
            group[person], cell[used], rate, rng
        )
        return paths, labels

    def _cells(
        self, part: SpellLaw, group: IntArray, count: int, rng: np.random.Generator
    ) -> tuple[IntArray, IntArray]:
        """The number infected, and each person's cell, which is -1 for the fixed start."""
        size = self.outbreak.cases + rng.choice(part.hidden.size, count, p=part.hidden)
        group = group[: size.max()] % len(part.cells)
        # One search for all groups: row g of the table is shifted to (g, g + 1].
        shifted = (part.cells + np.arange(len(part.cells))[:, None]).ravel()
        found = np.searchsorted(shifted, group + rng.random((count, group.size)), side="right")
        width = part.cells.shape[1]
        cell = np.zeros((count, self.outbreak.cases + self.outbreak.most_hidden), np.int64)
        cell[:, : group.size] = np.minimum(found - group * width, width - 1)
        if self.outbreak.fixed_start:
            odds = np.cumsum(part.first[group])
            cell[np.arange(count), np.searchsorted(odds, rng.random(count) * odds[size - 1])] = -1
        return size, cell

    def _spells(
        self, group: IntArray, cell: IntArray, rate: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        outbreak = self.outbreak
        shape, hidden, first = outbreak.shape, group < 0, cell < 0
        a, b = self.edges[cell], self.edges[cell + 1]
        c, d = self.groups.lower[group], self.groups.upper[group]
        infection, removal = np.full(cell.size, outbreak.start), d.copy()
        known = ~hidden & outbreak.exact

        k = known & ~first
        period = periods.draw_between(shape, (rate * (d - b))[k], (rate * (d - a))[k], rng)
        infection[k] = d[k] - period / rate[k]

        d = np.where(hidden, np.inf, d)
        k = ~known & first
        period = periods.draw_between(shape, (rate * (c - b))[k], (rate * (d - b))[k], rng)
        removal[k] = outbreak.start + period / rate[k]

        k = ~known & ~first
        # The first cell of a flat start is cut, for the hidden, where under 1e-15 of it is left.
        a = np.where(hidden & np.isinf(a), b - (40 + shape + 9 * np.sqrt(shape)) / rate, a)
        begins, ends = ((rate * a)[k], (rate * b)[k]), ((rate * c)[k], (rate * d)[k])
        infection[k], removal[k] = periods.draw_spells(shape, begins, ends, rng) / rate[k]

        if shape == 1:
            removal[hidden] = outbreak.end
        # A very small shape gives periods that are lost in rounding.
        return np.minimum(infection, np.nextafter(removal, -np.inf)), removal
