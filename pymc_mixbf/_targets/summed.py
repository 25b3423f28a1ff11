"""Sum discrete variables out of a density, where each term holds only a few of them.

Coordinates that share no term get one colour, and take their values together. A handful of
evaluations then give every term at every combination of its own coordinates: two for the labels of
a mixture of two, and four for a chain of binary states, however many there are.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_mixbf._backend import no_compiler
from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._backend.gradient import Gradient, differences
from pymc_mixbf._backend.graphs import summands
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._targets.elimination import Elimination, Table
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.sparsity import colouring, dependence
from pymc_mixbf._targets.target import Target
from pymc_mixbf._targets.window import Window
from pymc_mixbf._workers import spread

_CHUNK_ELEMENTS = 1 << 18
_MOST_IN_A_TERM = 24  # discrete coordinates; even binary ones then have too many combinations
_ELEMENT_SECONDS = 1e-8  # of copying a term or a coordinate
_UNSEEN = 1e-14  # a chance so small adds nothing to a gradient


class Summed(Target):
    """The density of the continuous coordinates alone."""

    remark = ", discrete variables summed out"

    def __init__(
        self, whole: ModelTarget, window: Window, scopes: sparse.csr_array, most_seconds: float
    ) -> None:
        """`scopes` marks the discrete coordinates of each term. Raises OverflowError if costly."""
        self._whole, self._low, self.density = whole, window.low, whole.density
        self.variables = tuple(v for v in whole.variables if not v.discrete)
        self._counts = counts = (window.high - window.low + 1).astype(int)
        self._row_seconds = _ELEMENT_SECONDS * (scopes.shape[0] + whole.dimension)

        # Terms with the same coordinates make one factor. The first factor has none.
        keys = scopes @ np.random.default_rng(0).integers(1, 2**50, len(counts))
        _, first, of_term = np.unique(np.append(0, keys), return_index=True, return_inverse=True)
        self._of_term, self._scopes = of_term[1:], scopes[first[1:] - 1]
        where = np.arange(len(keys)), self._of_term
        self._totals = sparse.csr_array((np.ones(len(keys)), where), (len(keys), len(first)))

        # Each row of the grid holds one combination of the colours, in every connected group.
        self._group = connected_components(self._scopes.T @ self._scopes, directed=False)[1]
        colours = colouring(self._scopes)
        radix = np.ones((self._group.max() + 1, colours.max() + 1))
        np.maximum.at(radix, (self._group, colours), counts)
        rows = radix.prod(axis=1).max()
        if rows * (whole.cost + self._row_seconds) > most_seconds:
            raise OverflowError
        self._strides = (radix.cumprod(axis=1) / radix).astype(int)[self._group, colours]
        digits = np.arange(int(rows))[:, None] // self._strides % radix[self._group, colours]
        self._grid = window.low + np.minimum(digits, counts - 1)

        own = np.split(self._scopes.indices, self._scopes.indptr[1:])[:-1]
        tables = [
            Table(factor, {int(v): int(self._strides[v]) * len(first) for v in variables})
            for factor, variables in enumerate(own, start=1)
        ]
        plan = Elimination.plan(tables, counts.tolist(), int(rows) * len(first), most_seconds)
        if plan is None:
            raise OverflowError
        self._plan = plan

    @classmethod
    def affordable(
        cls,
        whole: ModelTarget,
        window: Window,
        x: FloatArray,
        most_seconds: float,
        rng: np.random.Generator,
    ) -> "Summed | None":
        """If one point can be summed within `most_seconds`. `x` has possible points of `whole`."""
        if not (window.high - window.low).max() * whole.cost < most_seconds:
            return None
        is_plain = whole.density.black_box and len(window.low) == 1  # probing could save nothing
        probed = None if is_plain else _scopes(whole, window, x, rng)
        options = [] if probed is None else [probed]
        if len(window.low) <= _MOST_IN_A_TERM:
            shape = whole.terms(x[:1]).shape[1], len(window.low)
            options.append(sparse.csr_array(np.ones(shape, int)))
        for scopes in options:
            try:
                summed = cls(whole, window, scopes, most_seconds)
            except OverflowError:
                return None
            if summed.is_exact(x[:, ~whole.discrete], rng):
                return summed
        return None

    @property
    def cost(self) -> float:
        return len(self._grid) * (self._whole.cost + self._row_seconds) + self._plan.cost

    @property
    def gradient_cost(self) -> float:
        if self._weighted is None:
            return self.cost * (1 + 2 * self.dimension)
        return (
            2 * self.cost
            + len(self._grid) * self._weighted.evaluator.cheapest(len(self._grid) * 1024).cost
        )

    def plan(self, calls: float, points: float, gradient: bool) -> None:
        self.density.plan_terms(calls, points * len(self._grid))
        if gradient and self._weighted is not None:
            self._weighted.evaluator.plan(calls, points * len(self._grid))

    @cached_property
    def _weighted(self) -> Gradient | None:
        """The gradient of a weighted sum of the terms, whose weights follow the coordinates."""
        if not self.density.is_traceable:
            return None
        layout, count = self._whole.layout, len(self._of_term)
        with no_compiler():
            weight = pt.vector(shape=(count,))
            terms = [term.ravel().astype("float64") for term in summands(self.density.term_graphs)]
            total = pt.sum(weight * pt.concatenate(terms))
        both = Layout([*layout.variables, weight], [*layout.example, np.ones(count)])
        x = np.pad(self._whole.prior[:16], [(0, 0), (0, count)], constant_values=1)
        return Gradient.of(total, both, len(layout.variables), x)

    def _chunks(self, x: FloatArray) -> list[FloatArray]:
        each = len(self._grid) * (len(self._of_term) + self._whole.dimension)
        return np.array_split(x, max(1, min(len(x), len(x) * each // _CHUNK_ELEMENTS)))

    def _points(self, x: FloatArray, z: FloatArray) -> FloatArray:
        discrete = self._whole.discrete
        points = np.empty((len(x), z.shape[-2], len(discrete)))
        points[..., ~discrete], points[..., discrete] = x[:, None], z
        return points.reshape(-1, len(discrete))

    def _forward(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log density, and the entries of the elimination, which start by (row, factor)."""
        totals = self._whole.terms(self._points(x, self._grid)) @ self._totals
        log_sum, entries = self._plan.forward(
            totals.reshape(len(x), len(self._grid) * totals.shape[1])
        )
        return finite_or_impossible(log_sum + entries[:, 0]), entries

    def logp(self, x: FloatArray) -> FloatArray:
        return np.concatenate(spread(lambda part: self._forward(part)[0], self._chunks(x)))

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self._weighted is None or not len(x):
            return self.logp(x), differences(self.logp, x, np.arange(self.dimension))
        parts = zip(*spread(self._with_gradient, self._chunks(x)), strict=True)
        logp, gradient = map(np.concatenate, parts)
        if (undefined := np.isfinite(logp) & np.isnan(gradient).any(axis=1)).any():
            gradient[undefined] = differences(self.logp, x[undefined], np.arange(self.dimension))
        return logp, gradient

    def _with_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean of the whole density's gradient over the discrete values' posterior."""
        assert self._weighted is not None
        logp, entries = self._forward(x)
        shape = len(x), len(self._grid), self._totals.shape[1]
        chance = self._plan.chances(entries)[:, : shape[1] * shape[2]].reshape(shape)
        chance[:, 0, 0] = 1
        # An impossible value would give 0 * NaN: the likeliest stands in, with no weight.
        weight = (chance[..., 1:].reshape(-1, shape[2] - 1) @ self._scopes).reshape(*shape[:2], -1)
        z = np.where(
            weight > 0,
            self._grid,
            np.take_along_axis(self._grid[None], weight.argmax(1)[:, None], 1),
        )
        used = chance.max(axis=2).ravel() > _UNSEEN
        weights = chance.reshape(len(used), -1)[used][:, self._of_term]
        gradient = np.zeros((len(used), self._whole.dimension))
        gradient[used] = self._weighted(np.hstack([self._points(x, z)[used], weights]))[1]
        return logp, gradient.reshape(*shape[:2], -1).sum(axis=1)[:, ~self._whole.discrete]

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        values = [self._plan.draw(self._forward(part)[1], rng) for part in self._chunks(x)]
        return self._points(x, self._low + np.concatenate(values)[:, None])

    def locate(self, points: FloatArray, rng: np.random.Generator) -> FloatArray:
        return points[:, ~self._whole.discrete]

    def is_exact(self, x: FloatArray, rng: np.random.Generator) -> bool:
        """Whether the factors add up to the whole density, at likely values and at any others."""
        factors = self._totals.shape[1]
        if self.density.black_box and self._of_term.all() and self._scopes.toarray().all():
            return True  # every term has every coordinate, so nothing was assumed
        for part in self._chunks(x):
            entries = self._forward(part)[1]
            for share in np.geomspace(0.01, 1, 16):
                values = self._plan.draw(entries, rng)
                anywhere = rng.random(values.shape) < share
                values = np.where(anywhere, rng.integers(self._counts, size=values.shape), values)
                where = (values * self._strides) @ self._scopes.T * factors + np.arange(1, factors)
                chosen = np.take_along_axis(entries, where, axis=1).sum(axis=1) + entries[:, 0]
                whole = self._whole.logp(self._points(part, self._low + values[:, None]))
                if not np.allclose(whole, finite_or_impossible(chosen), 1e-9, 1e-7):
                    return False
        return True


def _scopes(
    whole: ModelTarget, window: Window, x: FloatArray, rng: np.random.Generator
) -> sparse.csr_array | None:
    """The discrete coordinates of each term, by probing around `x`. None if a term has many."""
    corners = np.repeat(x[:1], 2, axis=0)
    corners[:, whole.discrete] = window.low, window.high
    x = np.concatenate([x, corners])
    base, z = whole.terms(x), x[:, whole.discrete]
    others = window.low, window.high, np.floor(rng.uniform(window.low, window.high + 1, z.shape))

    def moved_by(marked: BoolArray) -> BoolArray:
        points = np.repeat(x[None], len(others), axis=0)
        points[..., whole.discrete] = [np.where(marked, other, z) for other in others]
        terms = whole.terms(points.reshape(-1, x.shape[1])).reshape(len(others), *base.shape)
        return ~np.asarray(np.isclose(terms, base, rtol=1e-12, atol=1e-10).all(axis=(0, 1)))

    def moves(rows: BoolArray) -> BoolArray:
        return np.array([moved_by(marked) for marked in rows])

    scopes, many = dependence(moves, base.shape[1], z.shape[1], _MOST_IN_A_TERM)
    unmoved = scopes.sum(axis=1) == 0
    return None if (many | (unmoved & _discrete_potentials(whole))).any() else scopes


def _discrete_potentials(whole: ModelTarget) -> BoolArray | IntArray:
    """The terms that may be a threshold on many coordinates, which no probe need have crossed."""
    graphs, discrete = (
        whole.density.term_graphs,
        {v for v in whole.layout.variables if v.dtype[0] != "f"},
    )
    if not whole.density.is_traceable:  # then there is one term
        return np.array([bool(whole.model.potentials)])
    first = len(graphs) - len(whole.model.potentials)
    with no_compiler():
        flags = [
            i >= first and not discrete.isdisjoint(ancestors([piece]))
            for i, graph in enumerate(graphs)
            for piece in summands([graph])
        ]
    return np.repeat(flags, whole.density.term_sizes)
