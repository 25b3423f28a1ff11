"""Sum discrete variables out of a density.

Coordinates that share no term of the density, such as the labels of a mixture, are independent
given the continuous ones. One evaluation then serves a value of every such group at once.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_mixbf._backend import BatchFunction, no_compiler
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._stats.ratios import log_sum, normalised
from pymc_mixbf._targets.density import Density
from pymc_mixbf._targets.gradient import Gradient
from pymc_mixbf._targets.target import without_nan

_MOST_SECONDS = 2e-3  # nominal, for one point
_NEGLIGIBLE = -25.0  # log of a value's mass over that of the value drawn
_LADDER = 2.0 ** np.arange(24)
_CHUNK_ELEMENTS = 1_000_000


@dataclass(frozen=True)
class Window:
    """The least and greatest value that is summed over, for each discrete coordinate."""

    low: FloatArray
    high: FloatArray

    @classmethod
    def of_prior(cls, density: Density) -> "Window":
        values = np.vstack([density.layout.start, density.prior])[:, density.discrete]
        return cls(np.nanmin(values, axis=0), np.nanmax(values, axis=0))

    def widened(self, density: Density, x: FloatArray, margin: float = 0.0) -> "Window":
        """Until the values outside have no mass worth having at the posterior draws `x`."""
        ends, logp = np.array([self.low, self.high]), density.logp(x)
        for i, j in enumerate(np.flatnonzero(density.discrete)):
            for side, sign in enumerate((-1, 1)):
                ladder = _LADDER[:1]
                while ends[1, i] - ends[0, i] < _LADDER[-1]:
                    points = np.repeat(x[None], len(ladder), axis=0)
                    points[..., j] = ends[side, i] + sign * ladder[:, None]
                    outside = density.logp(points.reshape(-1, x.shape[1])).reshape(len(ladder), -1)
                    mass = (outside - logp).max(axis=1) + np.log(ladder) + margin
                    if len(ladder) == 1 and mass[0] > -np.inf:
                        ladder = _LADDER
                    elif (mass > _NEGLIGIBLE).any():
                        ends[side, i] += sign * ladder[mass > _NEGLIGIBLE].max()
                    else:
                        break
        return Window(*ends)

    def covers(self, other: "Window") -> bool:
        return bool((self.low <= other.low).all() and (self.high >= other.high).all())


class Terms:
    """Every element of every term of a density, side by side."""

    def __init__(self, density: Density) -> None:
        self.density, layout = density, density.layout
        with no_compiler():
            self.graph = pt.concatenate([t.ravel().astype("float64") for t in density.terms])
            self._function = BatchFunction(layout.variables, [self.graph], layout.example)
            # A Potential may be a threshold on many coordinates, which no single probe crosses.
            whole = {v for v in layout.variables if v.dtype[0] != "f"}
            first = len(density.terms) - density.potentials
            coupling = [
                pt.full((t.size,), float(i >= first and bool(whole & set(ancestors([t])))))
                for i, t in enumerate(density.terms)
            ]
            flags = BatchFunction(layout.variables, [pt.concatenate(coupling)], layout.example)
            self._may_couple = flags.example[0].astype(bool)
            self.count = len(self._function.example[0])
            weight = pt.vector(shape=(self.count,))
            total, extra = pt.sum(weight * self.graph), {weight: np.ones(self.count)}
            self.weighted_gradient = Gradient(total, layout, density.prior[:16], extra)

    def __call__(self, x: FloatArray) -> FloatArray:
        return without_nan(self._function(*self.density.layout.split(x), size=len(x))[0])

    def groups(
        self, window: Window, x: FloatArray, rng: np.random.Generator
    ) -> tuple[IntArray, IntArray]:
        """The group of each discrete coordinate and of each term, by probing around points `x`.

        A term that no discrete coordinate moves is in group -1.
        """
        corners = np.repeat(x[:1], 2, axis=0)
        corners[:, self.density.discrete] = window.low, window.high
        x = np.concatenate([x, corners])
        base, rows = self(x), []
        for low, high, j in zip(
            window.low, window.high, np.flatnonzero(self.density.discrete), strict=True
        ):
            points = np.repeat(x[None], 3, axis=0)
            points[0, :, j], points[1, :, j] = low, high
            points[2, :, j] = rng.integers(low, high + 1, len(x))
            moved = self(points.reshape(-1, x.shape[1])).reshape(3, *base.shape)
            rows.append(sparse.csr_array((moved != base).any(axis=(0, 1))[None], dtype=int))
        touches = sparse.vstack(rows).tocsc()
        of_coordinate = connected_components(touches @ touches.T, directed=False)[1]
        of_term = np.full(self.count, -1)
        coordinates, terms = touches.nonzero()
        of_term[terms] = of_coordinate[coordinates]
        if (self._may_couple & (of_term < 0)).any():
            return np.zeros_like(of_coordinate), np.zeros_like(of_term)
        return of_coordinate, of_term


class Summed:
    """The density of the continuous coordinates alone."""

    def __init__(self, terms: Terms, window: Window, groups: tuple[IntArray, IntArray]) -> None:
        self._terms, self._density, self.window = terms, terms.density, window
        self._of_coordinate, self._of_term = groups
        self._smooth = smooth = ~self._density.discrete
        self.dimension = int(smooth.sum())
        self.discrete = np.zeros(self.dimension, dtype=bool)
        self.constrained = self._density.constrained[smooth]
        self.variable_size = self._density.variable_size[smooth]

        # Row k of the table holds the k-th combination of every group.
        counts = (window.high - window.low + 1).astype(int)
        sizes, strides = np.ones(self._of_coordinate.max() + 1, dtype=int), []
        for group, count in zip(self._of_coordinate, counts, strict=True):
            strides.append(sizes[group])
            sizes[group] *= count
        rows = np.arange(sizes.max())[:, None]
        self._table = window.low + rows // np.array(strides) % counts
        self._repeats = np.where(rows < sizes, 0.0, -np.inf)
        where = np.arange(terms.count), self._of_term % (len(sizes) + 1)
        self._totals = sparse.csr_array(
            (np.ones(terms.count), where), (terms.count, len(sizes) + 1)
        )
        self.cost = len(rows) * _row_cost(terms)
        self.gradient_cost = 2 * self.cost + len(rows) * terms.weighted_gradient.cost

    @classmethod
    def affordable(
        cls, terms: Terms, window: Window, x: FloatArray, rng: np.random.Generator
    ) -> "Summed | None":
        """`x` has points of the whole model with a positive density."""
        log_counts = np.log(window.high - window.low + 1)
        most = np.log(_MOST_SECONDS / _row_cost(terms))
        if not log_counts.max() < most:
            return None
        probed = terms.groups(window, x, rng)
        together = np.zeros_like(probed[0]), np.zeros_like(probed[1])
        for groups in (probed, together):
            if np.bincount(groups[0], log_counts).max() < most:
                summed = cls(terms, window, groups)
                if summed.is_exact(x[:, ~terms.density.discrete], rng):
                    return summed
        return None

    def _chunks(self, x: FloatArray) -> list[FloatArray]:
        each = len(self._table) * (self._terms.count + len(self._smooth))
        return np.array_split(x, max(1, min(len(x), len(x) * each // _CHUNK_ELEMENTS)))

    def _points(self, x: FloatArray, z: FloatArray) -> FloatArray:
        points = np.empty((len(x), z.shape[-2], len(self._smooth)))
        points[..., self._smooth], points[..., ~self._smooth] = x[:, None], z
        return points.reshape(-1, len(self._smooth))

    def _tabulated(self, x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The log density, each group's terms by (point, combination, group), and the rest."""
        totals = self._terms(self._points(x, self._table)) @ self._totals
        totals = totals.reshape(len(x), len(self._table), self._totals.shape[1])
        table = totals[..., :-1] + self._repeats
        rest = totals[:, 0, -1]
        return without_nan(rest + log_sum(table, axis=1).sum(axis=1)), table, rest

    def logp(self, x: FloatArray) -> FloatArray:
        return np.concatenate([self._tabulated(part)[0] for part in self._chunks(x)])

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        logp, gradient = zip(*map(self._with_gradient, self._chunks(x)), strict=True)
        return np.concatenate(logp), np.concatenate(gradient)

    def _with_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean of the whole density's gradient over the discrete values' posterior."""
        logp, table, _ = self._tabulated(x)
        chance = normalised(table, axis=1)
        # An impossible value would give 0 * NaN: the group's best stands in, with no weight.
        rows = np.where(chance > 0, np.arange(table.shape[1])[:, None], table.argmax(1)[:, None])
        z = self._table[rows[..., self._of_coordinate], np.arange(self._table.shape[1])]
        weight = np.concatenate([chance, chance[..., :1]], axis=2)[..., self._of_term]
        used = chance.max(axis=2).ravel() > 1e-14
        gradient = np.zeros((len(used), len(self._smooth)))
        gradient[used] = self._terms.weighted_gradient(
            self._points(x, z)[used], weight.reshape(len(used), self._terms.count)[used]
        )[1]
        return logp, gradient.reshape(*table.shape[:2], len(self._smooth)).sum(1)[:, self._smooth]

    def logp_graph(self, x: Any) -> Any:
        point = pt.vector(shape=(len(self._smooth),))
        terms = self._density.layout.substitute(self._terms.graph, point)
        graph = FunctionGraph(outputs=[terms], clone=True, copy_inputs=False, copy_orphans=False)
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        fixed = self._points(np.zeros((1, self.dimension)), self._table)
        points = fixed + pt.dot(x, np.eye(len(self._smooth))[self._smooth])
        terms = pt.maximum(vectorize_graph(graph.outputs[0], {point: points}), -1e100)
        totals = pt.dot(terms, self._totals.toarray())
        table = totals[:, :-1] + np.maximum(self._repeats, -1e100)
        top = table.max(axis=0)
        return totals[0, -1] + (top + pt.log(pt.exp(table - top).sum(axis=0))).sum()

    def _at_rows(self, x: FloatArray, rows: IntArray) -> FloatArray:
        """Whole points, in which each group has the combination that `rows` gives it."""
        z = self._table[rows[:, self._of_coordinate], np.arange(self._table.shape[1])]
        return self._points(x, z[:, None])

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        parts = []
        for part in self._chunks(x):
            table = self._tabulated(part)[1]
            parts.append(self._at_rows(part, np.argmax(table + rng.gumbel(size=table.shape), 1)))
        return np.concatenate(parts)

    def is_exact(self, x: FloatArray, rng: np.random.Generator) -> bool:
        """Whether the groups add up to the whole density, at likely values and at any others."""
        for part in self._chunks(x):
            _, table, rest = self._tabulated(part)
            for share in np.geomspace(0.01, 1, 16):
                anywhere = rng.random((len(part), 1, table.shape[2])) < share
                odds = np.where(anywhere, self._repeats, table) + rng.gumbel(size=table.shape)
                rows = np.argmax(odds, axis=1)
                chosen = np.take_along_axis(table, rows[:, None], axis=1).sum(axis=(1, 2))
                whole = self._density.logp(self._at_rows(part, rows))
                if not np.allclose(whole, without_nan(rest + chosen), 1e-9, 1e-7):
                    return False
        return True

    def doubts(self, x: FloatArray) -> list[str]:
        return self._density.doubts(self.complete(x[:64], np.random.default_rng(0)))


def _row_cost(terms: Terms) -> float:
    return terms.density.cost + 1e-8 * (terms.count + terms.density.dimension)
