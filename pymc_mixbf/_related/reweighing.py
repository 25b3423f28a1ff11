"""Estimates under other priors, from the weighted points of a few models that were fitted.

Each point is shared out between those anchors by their posterior densities at it, so a model that
lies between two has bounded weights. The estimate is unbiased, whatever the shares.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import FloatArray
from pymc_mixbf._related.likeness import LogDensity
from pymc_mixbf._run.fit import REPLICATES
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.ratios import log_mean, log_sum, normalised, resample
from pymc_mixbf._stats.summary import RatioSummary

_FEWEST, _USUAL = 32, 512  # points in a replicate: at the least, and if they are cheap
_CHEAP_SECONDS = 0.1  # nominal
_MOST_ELEMENTS = 1 << 24  # of one anchor's points: 130 MB
_MARGIN = 0.5  # of the error that is wanted, since a related model's weights vary more


@dataclass(frozen=True)
class _Anchor:
    x: FloatArray
    log_ratio: FloatArray  # by (replicate, point), over the estimate of its integral
    log_integral: float
    density: LogDensity


class Reweigher:
    """Densities need only have the terms in which the models differ."""

    def __init__(self, error: float, rng: np.random.Generator) -> None:
        self._error, self._rng = error, rng
        self._anchors: list[_Anchor] = []
        self._log_totals: list[FloatArray] = []  # at each one's points, of all their posteriors

    def add(self, adapted: AdaptedModel, log_integral: float, density: LogDensity) -> None:
        x, log_ratio = self._points(adapted)
        new = _Anchor(x, log_ratio - log_integral, log_integral, density)
        self._log_totals = [
            np.logaddexp(total, density(old.x) - log_integral)
            for old, total in zip(self._anchors, self._log_totals, strict=True)
        ]
        self._anchors.append(new)
        self._log_totals.append(
            log_sum(np.array([a.density(x) - a.log_integral for a in self._anchors]), 0)
        )

    def _points(self, adapted: AdaptedModel) -> tuple[FloatArray, FloatArray]:
        least = max(_FEWEST, adapted.group)
        most = _MOST_ELEMENTS / REPLICATES / adapted.whole.dimension
        size = power_of_two(_CHEAP_SECONDS / REPLICATES / adapted.cost, least, min(_USUAL, most))
        parts: list[tuple[FloatArray, FloatArray]] = []
        while True:
            x, log_ratio = adapted.weighted_points(size, self._rng.spawn(REPLICATES))
            parts.append((x.reshape(REPLICATES, size, -1), log_ratio.reshape(REPLICATES, size)))
            x, log_ratio = (np.concatenate(own, axis=1) for own in zip(*parts, strict=True))
            size = log_ratio.shape[1]
            if 2 * size > most or RatioSummary.of(log_ratio).estimate.error < _MARGIN * self._error:
                return x.reshape(log_ratio.size, -1), log_ratio

    def _log_weights(self, density: LogDensity) -> list[FloatArray]:
        return [
            finite_or_impossible(a.log_ratio + (density(a.x) - total).reshape(a.log_ratio.shape))
            for a, total in zip(self._anchors, self._log_totals, strict=True)
        ]

    def summary(self, density: LogDensity) -> RatioSummary | None:
        """None if the model forbids any point, since it may then allow some that no anchor does."""
        weights = self._log_weights(density)
        if any(
            (np.isinf(w) & np.isfinite(a.log_ratio)).any()
            for w, a in zip(weights, self._anchors, strict=True)
        ):
            return None
        size = min(own.shape[1] for own in weights)
        pooled = [log_mean(own.reshape(REPLICATES, size, -1), axis=2) for own in weights]
        return RatioSummary.of(log_sum(np.array(pooled), axis=0))

    def sampler(self, density: LogDensity) -> Callable[[int, np.random.Generator], FloatArray]:
        """Of the model's posterior."""

        def draw(count: int, rng: np.random.Generator) -> FloatArray:
            weights = [own.ravel() - np.log(own.size) for own in self._log_weights(density)]
            rows = resample(normalised(np.concatenate(weights)), count, rng)
            return np.concatenate([anchor.x for anchor in self._anchors])[rows]

        return draw
