"""Outer points from a mixture, with an estimate at each of the integral over the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._proposals.proposal import Generators, Proposal
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._stats.points import normal_points
from pymc_mixbf._stats.ratios import log_mean
from pymc_mixbf._targets.target import Target
from pymc_mixbf._workers import spread

_CHUNK_ELEMENTS = 400_000  # enough to spread Python's overhead, and few enough to share the work
_CALLS_PER_CHUNK = 6  # of the target, in a few passes of Newton's method
_SOBOL_INPUTS = 16  # of the inner ones; the head comes first, and matters most


class Inner(Protocol):
    """Integrates out all but the `outer` coordinates."""

    @property
    def target(self) -> Target: ...

    @property
    def outer(self) -> IntArray: ...

    @property
    def remark(self) -> str: ...

    @property
    def inputs(self) -> int:
        """How many standard normal numbers an estimate starts from."""

    @property
    def is_rounded(self) -> bool:
        """See `Proposal.is_rounded`."""

    def cost(self, estimates: int) -> float:
        """Nominal seconds for so many estimates at one outer point."""

    def elements(self, estimates: int) -> int:
        """The numbers that those hold at once."""

    def gradients(self, estimates: int) -> float:
        """How many of the target's they take."""

    def estimate(
        self, s: FloatArray, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Whole points and log estimates, for standard normal `w` by (outer, estimate, input)."""

    def estimate_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The log estimate, given that it ends at `x`."""

    def mixed(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """See `Proposal.mixed`."""


def most_rows(inner: Inner, estimates: int) -> int:
    """Outer points that are taken at a time."""
    return max(1, _CHUNK_ELEMENTS // inner.elements(estimates))


def in_chunks(
    work: Callable[[slice, np.random.Generator], Sequence[FloatArray]],
    rows: int,
    most: int,
    rng: np.random.Generator,
) -> list[FloatArray]:
    """Each array that `work` gives, for all the rows. A chunk has a random stream of its own."""
    count = -(-rows // most)
    ends, rngs = np.arange(count + 1) * rows // count, rng.spawn(count)
    parts = spread(lambda i: work(slice(ends[i], ends[i + 1]), rngs[i]), range(count))
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def plan_estimates(inner: Inner, outer_points: float, estimates: int) -> None:
    chunks = outer_points * min(1.0, inner.elements(estimates) / _CHUNK_ELEMENTS)
    inner.target.plan(
        _CALLS_PER_CHUNK * chunks, outer_points * inner.gradients(estimates), gradient=True
    )


def _estimates(
    inner: Inner, s: FloatArray, count: int, even: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """`count` at each outer point, in antithetic pairs. `even` has the start of the first pair."""
    w = rng.standard_normal((len(s), (count + 1) // 2, inner.inputs))
    w[:, 0, : even.shape[1]] = even
    x, log_estimate = inner.estimate(s, np.concatenate([w, -w], axis=1)[:, :count], rng)
    return x, finite_or_impossible(log_estimate)


def log_marginal(inner: Inner, count: int, rng: np.random.Generator, s: FloatArray) -> FloatArray:
    """An estimate of the outer coordinates' own density."""

    def chunk(rows: slice, rng: np.random.Generator) -> list[FloatArray]:
        return [log_mean(_estimates(inner, s[rows], count, s[rows, :0], rng)[1], axis=1)]

    return in_chunks(chunk, len(s), most_rows(inner, count), rng)[0]


@dataclass(frozen=True)
class ConditionalProposal(Proposal):
    target: Target
    outer: Mixture | None  # None if there is no outer coordinate
    inner: Inner
    estimates: int  # at each outer point

    @property
    def group(self) -> int:
        return self.estimates

    @property
    def cost(self) -> float:
        return (
            self.inner.cost(self.estimates) + (self.outer.cost if self.outer else 0)
        ) / self.estimates

    @property
    def description(self) -> str:
        count = len(self.inner.outer)
        return f"conditional on {count} coordinate{'s' * (count != 1)}{self.inner.remark}"

    @property
    def is_rounded(self) -> bool:  # type: ignore[override]
        return self.inner.is_rounded

    def plan(self, points: float) -> None:
        plan_estimates(self.inner, points / self.estimates, self.estimates)

    def draw(self, size: int, rngs: Generators) -> tuple[FloatArray, FloatArray]:
        count, k = min(self.estimates, size), self.outer.inputs if self.outer else 0
        u = normal_points(size // count, k + min(self.inner.inputs, _SOBOL_INPUTS), rngs)
        s, log_density = self.outer.at(u[:, :k]) if self.outer else (u[:, :0], np.zeros(len(u)))
        x, log_estimate = in_chunks(
            lambda rows, own: _estimates(self.inner, s[rows], count, u[rows, k:], own),
            len(s),
            most_rows(self.inner, count),
            rngs[0],
        )
        log_ratio = finite_or_impossible(log_estimate - log_density[:, None])
        return x.reshape(-1, x.shape[2]), log_ratio.ravel()

    def mixed(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.inner.mixed(x, rng)

    def log_ratio_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        if not len(x):
            return np.empty(0)
        (log_estimate,) = in_chunks(
            lambda rows, own: [self.inner.estimate_at(x[rows], own)],
            len(x),
            most_rows(self.inner, 1),
            rng,
        )
        log_density = self.outer.log_density(x[:, self.inner.outer]) if self.outer else 0.0
        return log_estimate - log_density
