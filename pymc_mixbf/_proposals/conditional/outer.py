"""Share the work between outer and inner coordinates, and fit maps to the outer ones."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_mixbf._proposals.conditional.proposal import (
    Inner,
    log_marginal,
    plan_estimates,
)
from pymc_mixbf._proposals.explore.hamiltonian import States
from pymc_mixbf._proposals.explore.scales import conditional_scale
from pymc_mixbf._proposals.maps.affine import Shape, fit_affine
from pymc_mixbf._proposals.maps.by_values import ValueFit, fit_by_values, with_wide_rounds
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._records import AIMED_ERROR, IntArray
from pymc_mixbf._stats.points import power_of_two

_MOST_ESTIMATES = 128  # at one outer point
_MOST_ELEMENTS = 2_000_000  # held for one outer point
_ROUND_SECONDS = 0.1  # nominal, of fitting the outer maps


@dataclass(frozen=True)
class Design:
    """A way to integrate the inner coordinates, with the variance of its log estimates."""

    inner: Inner
    variance: float

    @property
    def estimates(self) -> int:
        """At each outer point: more if they are cheap and vary much."""
        counts = [2**k for k in range(bool(self.inner.inputs), _MOST_ESTIMATES.bit_length())]
        counts = [n for n in counts if n == counts[0] or self.inner.elements(n) < _MOST_ELEMENTS]
        return int(min(counts, key=self._loss))

    @property
    def loss(self) -> float:
        return self._loss(self.estimates)

    def _loss(self, estimates: int) -> float:
        outer = outer_variance(len(self.inner.outer))
        # Heavy tails make the mean of the estimates worse than their variance says.
        spread = min(self.variance + max(self.variance - 1, 0), 100)
        return (outer + (1 + outer) * np.expm1(spread) / estimates) * self.inner.cost(estimates)


def outer_variance(count: int) -> float:
    """That of the ratios of affine maps at Sobol points, as seen on the benchmark's hierarchies."""
    return 0.001 + 0.004 * count**2


def first_outer_maps(outer: IntArray, draws: States) -> MapMixture:
    s = draws.x[:, outer]
    guess = Shape.diagonal(np.maximum(s.std(axis=0), conditional_scale(draws)[outer]))
    start = fit_affine(s, np.full(len(s), 1 / len(s)), None, guess)
    return MapMixture.of([start.widened(1 + 0.4 / np.sqrt(len(outer)))])


def least_round(count: int) -> int:
    """The fewest points in a round of fitting so many outer coordinates."""
    return 16 + 14 * count


def fit_outer(design: Design, start: MapMixture, rng: np.random.Generator) -> ValueFit:
    inner, k = design.inner, len(design.inner.outer)
    count = min(design.estimates, power_of_two(16 * design.variance, 1 + bool(inner.inputs), 32))
    size = power_of_two(_ROUND_SECONDS / inner.cost(count), least_round(k), max(1024, 64 * k))
    plan_estimates(inner, 4 * size + design.loss / inner.cost(count) / AIMED_ERROR**2, count)
    fit = fit_by_values(partial(log_marginal, inner, count, rng), start, size, rng)
    return with_wide_rounds(fit, design.variance / count, rng)
