"""Outer points from affine maps, with an estimate at each of the integral over the rest."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._proposals.maps.mixture import MapMixture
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


def _chunks(
    inner: Inner, count: int, estimates: int, rng: np.random.Generator
) -> list[tuple[slice, np.random.Generator]]:
    rows = max(1, _CHUNK_ELEMENTS // inner.elements(estimates))
    starts = range(0, count, rows)
    return [
        (slice(i, i + rows), own) for i, own in zip(starts, rng.spawn(len(starts)), strict=True)
    ]


def plan_estimates(inner: Inner, outer_points: float, estimates: int) -> None:
    chunks = outer_points * min(1.0, inner.elements(estimates) / _CHUNK_ELEMENTS)
    inner.target.plan(
        _CALLS_PER_CHUNK * chunks, outer_points * inner.gradients(estimates), gradient=True
    )


def estimates_at(
    inner: Inner,
    s: FloatArray,
    count: int,
    rng: np.random.Generator,
    even: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """`count` at each outer point, in antithetic pairs. `even` has the start of the first pair."""

    def chunk(piece: tuple[slice, np.random.Generator]) -> tuple[FloatArray, FloatArray]:
        rows, rng = piece
        w = rng.standard_normal((len(s[rows]), (count + 1) // 2, inner.inputs))
        if even is not None:
            w[:, 0, : even.shape[1]] = even[rows]
        return inner.estimate(s[rows], np.concatenate([w, -w], axis=1)[:, :count], rng)

    x, log_estimate = zip(*spread(chunk, _chunks(inner, len(s), count, rng)), strict=True)
    return np.concatenate(x), finite_or_impossible(np.concatenate(log_estimate))


def log_marginal(inner: Inner, count: int, rng: np.random.Generator, s: FloatArray) -> FloatArray:
    """An estimate of the outer coordinates' own density."""
    return log_mean(estimates_at(inner, s, count, rng)[1], axis=1)


@dataclass(frozen=True)
class ConditionalProposal(Proposal):
    target: Target
    outer: MapMixture | None  # None if there is no outer coordinate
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

    def plan(self, points: float) -> None:
        plan_estimates(self.inner, points / self.estimates, self.estimates)

    def draw(self, size: int, rngs: Generators) -> tuple[FloatArray, FloatArray]:
        count, k = min(self.estimates, size), self.outer.inputs if self.outer else 0
        u = normal_points(size // count, k + min(self.inner.inputs, _SOBOL_INPUTS), rngs)
        s, log_density = self.outer.at(u[:, :k]) if self.outer else (u[:, :0], np.zeros(len(u)))
        x, log_estimate = estimates_at(self.inner, s, count, rngs[0], u[:, k:])
        return x.reshape(-1, x.shape[2]), finite_or_impossible(
            log_estimate - log_density[:, None]
        ).ravel()

    def log_ratio_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        parts = spread(
            lambda p: self.inner.estimate_at(x[p[0]], p[1]), _chunks(self.inner, len(x), 1, rng)
        )
        log_density = self.outer.log_density(x[:, self.inner.outer]) if self.outer else 0.0
        return np.concatenate([np.empty(0), *parts]) - log_density
