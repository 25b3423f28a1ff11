"""Share the work between outer and inner coordinates."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._proposals.conditional.proposal import Inner

_MOST_ESTIMATES = 128  # at one outer point
_MOST_ELEMENTS = 2_000_000  # held for one outer point


@dataclass(frozen=True)
class Design:
    """A way to integrate the inner coordinates, with the variance of its log estimates."""

    inner: Inner
    variance: float
    drawn: int | None = None  # outer coordinates that a proposal draws, if not all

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
        outer = outer_variance(len(self.inner.outer) if self.drawn is None else self.drawn)
        # Heavy tails make the mean of the estimates worse than their variance says.
        spread = min(self.variance + max(self.variance - 1, 0), 100)
        return (outer + (1 + outer) * np.expm1(spread) / estimates) * self.inner.cost(estimates)


def outer_variance(count: int) -> float:
    """That of the ratios of a mixture at Sobol points, as seen on the benchmark's hierarchies."""
    return 0.001 + 0.004 * count**2
