"""A PyMC model as a function of flat points in its unconstrained space."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace

from pymc_mixbf._batch import BatchFunction, initial_point, no_compiler, prior_draws, stabilise
from pymc_mixbf._batch.graphs import gradients
from pymc_mixbf._records import BoolArray, FloatArray, IntArray

_EXTREME = 25.0  # for a log or a logit


class Target(Protocol):
    """An unnormalised log density on rows of points. It is never NaN."""

    dimension: int
    discrete: BoolArray  # coordinates that hold whole numbers
    constrained: BoolArray  # coordinates that PyMC has transformed, such as log scales
    variable_size: IntArray  # how many coordinates each one's variable has
    cost: float  # nominal seconds for a point, without and with the gradient
    gradient_cost: float

    def logp(self, x: FloatArray) -> FloatArray: ...

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    def logp_graph(self, x: Any) -> Any:
        """The log density of one symbolic point."""

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Points of the whole model, with anything that was summed out drawn given `x`."""

    def doubts(self, x: FloatArray) -> list[str]:
        """Warnings about the density itself at points where the posterior is."""


def without_nan(logp: FloatArray) -> FloatArray:
    """NaN and +inf come from overflow far in the tails, and count as zero density."""
    return np.where(logp < np.inf, logp, -np.inf)


class Layout:
    """Where each value variable sits in a flat point."""

    def __init__(self, model: pm.Model) -> None:
        start = initial_point(model)
        self.variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self.example = [start[v.name] for v in self.variables]
        self.sizes = np.array([value.size for value in self.example], dtype=int)
        ends = np.cumsum(self.sizes)
        self.slices = [slice(int(e - n), int(e)) for e, n in zip(ends, self.sizes, strict=True)]
        self.start = self.flatten([value[None] for value in self.example], 1)[0]

    def each(self, values: Sequence[Any], dtype: type) -> Any:
        """One value for each variable, repeated over its coordinates."""
        return np.repeat(np.array(values, dtype=dtype), self.sizes)

    def flatten(self, arrays: Sequence[Any], rows: int) -> FloatArray:
        columns = [a.reshape(rows, n) for a, n in zip(arrays, self.sizes, strict=True)]
        return np.concatenate([np.empty((rows, 0)), *columns], axis=1)

    def split(self, x: FloatArray) -> list[Any]:
        parts = zip(self.slices, self.example, strict=True)
        return [x[:, where].reshape(len(x), *value.shape) for where, value in parts]

    def substitute(self, graph: Any, x: Any) -> Any:
        """`graph` in terms of the symbolic flat point `x`."""
        values = {
            v: v.type.filter_variable(x[where].reshape(value.shape).astype(v.dtype))
            for v, where, value in zip(self.variables, self.slices, self.example, strict=True)
        }
        return graph_replace(graph, values, strict=False) if values else graph


class Density:
    """The joint density of a model's variables and data. Building it reads the data, once."""

    def __init__(self, model: pm.Model, rng: np.random.Generator, draws: int) -> None:
        with no_compiler():
            self.layout = layout = Layout(model)
            self.terms = stabilise(model.logp(sum=False))
            self.potentials = len(model.potentials)  # the last of the terms
            self._total = sum(pt.sum(term, dtype="float64") for term in self.terms)
            self._logp = BatchFunction(layout.variables, [self._total], layout.example)
            # Many where they are cheap, since one may land on the flank of a narrow peak.
            d = max(1, len(layout.start))
            draws = int(np.clip(0.01 / (self._logp.cost + 5e-8 * d), draws, 32 * draws))
            draws = max(64, min(draws, 4_000_000 // d))
            prior = prior_draws(model, draws, rng)
        self.prior = layout.flatten([prior[v.name] for v in layout.variables], draws)
        self.dimension = len(layout.start)
        self.discrete = layout.each([v.dtype[0] != "f" for v in layout.variables], bool)
        transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        self.constrained = layout.each([t is not None for t in transforms], bool)
        self._names = layout.each([rv.name for rv in model.free_RVs], object)
        self.variable_size = layout.each(list(layout.sizes), int)
        self.cost = self._logp.cost + 1e-7
        self._gradient = Gradient(self._total, layout, self.prior[:16])
        self.gradient_cost = self._gradient.cost

    def _raw(self, x: FloatArray) -> FloatArray:
        return self._logp(*self.layout.split(x), size=len(x))[0]

    def logp(self, x: FloatArray) -> FloatArray:
        return without_nan(self._raw(x))

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._gradient(x)

    def logp_graph(self, x: Any) -> Any:
        return self.layout.substitute(self._total, x)

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return x

    def doubts(self, x: FloatArray) -> list[str]:
        logp = self._raw(x)
        possible = np.isfinite(logp)
        return self._endless(x[possible]) or self._overflowing(x[possible]) or self._undefined(logp)

    def _name(self, marked: BoolArray) -> str:
        """The variable with the coordinate that is marked in most rows."""
        return self._names[marked.sum(axis=0).argmax()]

    def _endless(self, x: FloatArray) -> list[str]:
        far = np.abs(x) > 1e50
        if far.any(axis=1).sum() <= 0.05 * len(x):
            return []
        return [
            f"the posterior of {self._name(far)!r} has no end, so it seems to be improper and the "
            "Bayes factor undefined. Give the variable a proper prior."
        ]

    def _undefined(self, logp: FloatArray) -> list[str]:
        share = np.isnan(logp).mean()
        if share < 0.02:
            return []
        return [
            f"the density is NaN at {share:.0%} of the points near its posterior, which were "
            "counted as impossible. Look for a log or root of a negative number, and constrain "
            "the variable or return -inf there."
        ]

    def _overflowing(self, x: FloatArray) -> list[str]:
        """Whether the posterior runs on to where a transform rounds onto its variable's bound."""
        flat = np.ptp(self.prior, axis=0) == 0  # which users often pass through exp themselves
        extreme = (np.abs(x) > _EXTREME) & (self.constrained | flat) & ~self.discrete
        rows = np.flatnonzero(extreme.any(axis=1))[:256]
        if not len(rows):
            return []
        inwards, here, further = (
            self.logp(np.where(extreme, factor * x, x)[rows]) for factor in (0.8, 1.0, 1.5)
        )
        # Only where the density was falling too slowly to have died out by then.
        cut = np.isinf(further) & (np.abs(inwards - here) < 2)
        if not cut.any():
            return []
        return [
            f"part of the posterior of {self._name(extreme[rows[cut]])!r} is closer to a bound than "
            "floating point can tell, and was not counted. Use a proper prior with less mass "
            "there: Gamma(0.001, 0.001), for one, has half of its own below 1e-300."
        ]


class Gradient:
    """A scalar graph with its gradient, by differences where PyTensor has none to give."""

    def __init__(
        self, total: Any, layout: Layout, trial: FloatArray, extra: dict[Any, Any] | None = None
    ) -> None:
        """`extra` has further inputs of the graph, with an example of each."""
        extra = extra or {}
        self._layout = layout
        self._smooth = [i for i, v in enumerate(layout.variables) if v.dtype[0] == "f"]
        inputs, example = [*layout.variables, *extra], [*layout.example, *extra.values()]
        wrt = [layout.variables[i] for i in self._smooth]
        with no_compiler():
            try:
                slopes = gradients(total, wrt) if wrt else []
            except (NotImplementedError, NullTypeGradError):
                slopes = []
            self._symbolic = len(slopes) == len(wrt)
            self._function = BatchFunction(inputs, [total, *slopes], example)
            value, slope = self._evaluate(trial, *(e[None] for e in extra.values()))
            if self._symbolic and np.isnan(slope[np.isfinite(value)]).any(axis=1).sum() > 4:
                # 0 * inf in a branch not taken, which PyTensor's rewrites remove.
                self._function = BatchFunction(inputs, stabilise([total, *slopes]), example)
        self.cost = (self._function.cost + 2e-7) * (1 if self._symbolic else 2 * len(layout.start))

    def _evaluate(self, x: FloatArray, *extra: Any) -> tuple[FloatArray, FloatArray]:
        value, *slopes = self._function(*self._layout.split(x), *extra, size=len(x))
        gradient = np.zeros(x.shape)
        for i, slope in zip(self._smooth, slopes, strict=False):
            gradient[:, self._layout.slices[i]] = slope.reshape(len(x), self._layout.sizes[i])
        return without_nan(value), gradient

    def __call__(self, x: FloatArray, *extra: Any) -> tuple[FloatArray, FloatArray]:
        value, gradient = self._evaluate(x, *extra)
        for i in [] if self._symbolic else self._smooth:
            for j in range(*self._layout.slices[i].indices(x.shape[1])):
                step = np.zeros(x.shape)
                step[:, j] = 1e-5 * (np.abs(x[:, j]) + 1e-2)
                above, below = (self._evaluate(y, *extra)[0] for y in (x + step, x - step))
                gradient[:, j] = (above - below) / (2 * step[:, j])
        return value, gradient
