"""A PyMC model's log density at batches of flat points, checked against PyMC's own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mixbf._backend.compiled import Compiled
from pymc_mixbf._backend.evaluator import Backend, Evaluator
from pymc_mixbf._backend.gradient import Gradient, differences
from pymc_mixbf._backend.graphs import lowered, no_compiler, summands
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._backend.operations import black_box_seconds, operations
from pymc_mixbf._backend.reference import Reference
from pymc_mixbf._backend.stability import stabilise
from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import FloatArray

# Below this a log density is a penalty that stands for -inf. Its square is still a float.
_IMPOSSIBLE = -1e100
# PyMC keeps some constants in single precision, which this package does not.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-4
EXTREME = 25.0  # a log or logit from which PyMC's own density loses digits to rounding
_IRRELEVANT = 100.0  # log density so far below the highest seen, beyond the dimension, adds nothing
_MOST_REMEMBERED = 4096  # values of a black box: more than a frugal fit takes
_USUAL_BATCH = 2048
_MOST_INFINITE = 64  # points kept of those with an infinite density: enough to find a cause


class Density:
    """The joint density of a model's variables and data. Building it reads the data, once.

    `logp` is never NaN or +inf. It gives -inf there so that a search may go on, but keeps the
    points that were +inf in `infinite`, for the caller to account for.
    """

    def __init__(self, model: pm.Model, layout: Layout, prior: FloatArray) -> None:
        self.layout, self._prior = layout, prior
        self.discrete = layout.each([v.dtype[0] != "f" for v in layout.variables], bool)
        transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        self.constrained = layout.each([t is not None for t in transforms], bool)
        self.infinite: list[FloatArray] = []
        self._known = prior[:0], np.empty(0)  # points with PyMC's own density there
        self._references: dict[bool, Reference] = {}
        self.is_traceable = True  # until the tracer is found to disagree with PyMC
        with no_compiler():
            self._as_written = model.logp(sum=False)
        self._use(stabilise)
        ops = list(operations([self.total]))
        self.black_box = any(map(black_box_seconds, ops))
        self.noisy = any(getattr(op, "noisy", False) for op in ops)

    def _use(self, rewrite: Any) -> None:
        with no_compiler():
            self.term_graphs = rewrite(self._as_written)
            self.total = sum(pt.sum(term, dtype="float64") for term in self.term_graphs)
        self._value = Evaluator(self.layout, [self.total])
        self._seen: dict[bytes, float] = {}
        for derived in ("_gradient", "_terms"):
            self.__dict__.pop(derived, None)

    @cached_property
    def _gradient(self) -> Gradient | None:
        if self._value.backend.name == Reference.name:
            return None
        gradient = Gradient.of(
            self.total, self.layout, len(self.layout.variables), self._prior[:16]
        )
        if gradient is None or self.is_traceable:
            return gradient
        return gradient if gradient.evaluator.compile_only() else None

    @cached_property
    def _terms(self) -> Evaluator:
        with no_compiler():
            return Evaluator(self.layout, summands(self.term_graphs))

    def _reference(self, rewritten: bool) -> Reference:
        if rewritten not in self._references:
            seconds = self._value.backend.cost + self._value.backend.overhead / 16
            self._references[rewritten] = Reference(
                self._as_written, self.layout, seconds, rewritten
            )
        return self._references[rewritten]

    @property
    def _evaluators(self) -> list[Evaluator]:
        """Those made so far whose first output is the log density."""
        gradient = self.__dict__.get("_gradient")
        return [self._value, *([] if gradient is None else [gradient.evaluator])]

    def _cheapest(self, size: int) -> Backend:
        """For so many values alone. A compiled gradient may give a few sooner than the tracer."""
        backends = [evaluator.cheapest(size) for evaluator in self._evaluators]
        return min(backends, key=lambda backend: size * backend.cost + backend.overhead)

    @property
    def backend(self) -> str:
        """The name of the last back end that was turned to."""
        names = [evaluator.backend.name for evaluator in self._evaluators]
        return "compiled" if "compiled" in names else names[0]

    @property
    def cost(self) -> float:
        backend = self._cheapest(_USUAL_BATCH)
        return backend.cost + backend.overhead / _USUAL_BATCH

    @property
    def gradient_cost(self) -> float:
        if self._gradient is None:
            return self.cost * (1 + 2 * (~self.discrete).sum())
        return self._gradient.evaluator.cheapest(_USUAL_BATCH).cost

    def plan(self, calls: float, points: float, gradient: bool) -> None:
        """Announce work to come, so that it is compiled if that pays. Not for use by threads."""
        evaluator = self._value
        if gradient and self._gradient is not None:
            evaluator = self._gradient.evaluator
        elif gradient:
            calls, points = (work * self.gradient_cost / self.cost for work in (calls / 2, points))
        elif self._cheapest(1) is not evaluator.backend:
            calls = 0
        if evaluator.plan(calls, points) and not self._agrees(evaluator):
            evaluator.keep_only()

    def raw_logp(self, x: FloatArray) -> FloatArray:
        """With NaN and +inf left in."""
        if not self.black_box or len(x) > _MOST_REMEMBERED:
            return self._cheapest(len(x))(x)[0][:, 0]
        # Fitting and checking come back to many points, and each call of a black box counts.
        seen, keys = self._seen, [row.tobytes() for row in x]
        new = {key: i for i, key in enumerate(keys) if key not in seen}
        found = dict(zip(new, self._value(x[list(new.values())])[0][:, 0], strict=True))
        if len(seen) < _MOST_REMEMBERED:
            seen.update(found)
        return np.array([found[key] if key in found else seen[key] for key in keys])

    def _cleaned(self, logp: FloatArray, x: FloatArray) -> FloatArray:
        if len(self.infinite) < _MOST_INFINITE and np.isposinf(logp).any():
            self.infinite.extend(x[logp == np.inf][:8])
        return finite_or_impossible(logp)

    def logp(self, x: FloatArray) -> FloatArray:
        return self._cleaned(self.raw_logp(x), x)

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self._gradient is None:
            return self.logp(x), differences(self.logp, x, np.flatnonzero(~self.discrete))
        logp, gradient = self._gradient(x)
        return self._cleaned(logp, x), gradient

    def terms(self, x: FloatArray) -> FloatArray:
        """Columns that add up to `logp`: as many as the graph shows it to be a sum of."""
        if not self.is_traceable:
            return self.logp(x)[:, None]
        return finite_or_impossible(np.concatenate(self._terms(x), axis=1))

    def part(self, x: FloatArray, terms: Sequence[int]) -> FloatArray:
        """The sum of the terms at these positions in ``model.logp(sum=False)``."""
        zero = pt.zeros((), "float64")
        function: Callable[[FloatArray], list[FloatArray]]
        if self.is_traceable:
            with no_compiler():
                total = sum((pt.sum(self.term_graphs[i], dtype="float64") for i in terms), zero)
            function = Evaluator(self.layout, [total])
        else:
            written = [zero, *(self._as_written[i] for i in terms)]
            function = Reference(written, self.layout, self.cost, rewritten=True)
        return finite_or_impossible(function(x)[0][:, 0])

    @property
    def term_sizes(self) -> list[int]:
        """How many columns each of the `summands` of `term_graphs` gives."""
        return self._terms.sizes

    def plan_terms(self, calls: float, points: float) -> None:
        if (
            self.is_traceable
            and self._terms.plan(calls, points)
            and not self._agrees(self._terms, summed=True)
        ):
            self._terms.keep_only()

    @property
    def is_differentiable(self) -> bool:
        return self.is_traceable and self._gradient is not None

    def gradient_address(self) -> int | None:
        """For a sampler that takes one point at a time: compiled code, if there is any."""
        backend = self._gradient and self._gradient.evaluator.backend
        return backend.address if isinstance(backend, Compiled) and backend.is_native else None

    def check(self, x: FloatArray) -> bool:
        """Whether the density is PyMC's at `x`. If not, change to a back end on which it is."""
        # A filter's noise follows the last bits of its arguments, which any rewrite may change.
        if self._value.backend.name == Reference.name or self.noisy:
            return True
        x = np.concatenate([self._known[0], x])
        # Where the graph as written is finite and agrees, no rewrite for stability could matter.
        for rewritten in (False, True):
            self._known = x, self._reference(rewritten)(x)[0][:, 0]
            conclusive = rewritten or np.isfinite(self._known[1]).all()
            if conclusive and all(map(self._agrees, self._evaluators)):
                return True
        self.infinite.clear()
        first_time, self.is_traceable = self.is_traceable, False
        self._use(lowered)  # without the rewrites of this package, which may be the cause
        if not (first_time and self._value.compile_only() and self._agrees(self._value)):
            self._value.keep_only(self._reference(True))
        return False

    def _agrees(self, evaluator: Evaluator, summed: bool = False) -> bool:
        x, theirs = self._known
        top = np.max(theirs, initial=_IMPOSSIBLE, where=np.isfinite(theirs))
        floor = max(top - _IRRELEVANT - x.shape[1], _IMPOSSIBLE)
        # Where PyMC rounds a variable onto its bound, the stabilised graph does better.
        rounded = (np.abs(x[:, self.constrained]) > EXTREME).any(axis=1)
        for outputs in evaluator.on_each_backend(x):
            ours = np.hstack(outputs if summed else outputs[:1]).sum(axis=1)
            with np.errstate(invalid="ignore"):
                tolerance = _ABSOLUTE * (1 + top - theirs) + _RELATIVE * np.abs(theirs)
                close = np.isfinite(theirs) & (np.abs(ours - theirs) <= tolerance)
            neither = ~(theirs > floor) & ~(ours > floor)
            if not (close | neither | (ours == theirs) | (rounded & np.isfinite(ours))).all():
                return False
        return True


def finite_or_impossible(logp: FloatArray) -> FloatArray:
    return np.where((logp < np.inf) & (logp > _IMPOSSIBLE), logp, -np.inf)
