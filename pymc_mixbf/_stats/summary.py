"""A summary of any number of importance ratios, in bounded memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._compat import cached_property, pareto_k
from pymc_mixbf._records import Estimate, FloatArray
from pymc_mixbf._stats.ratios import log_mean, log_sum

_COLUMNS, _WIDEST = 256, 4096  # pooled means that are kept, and the most ratios in one
_LARGEST = 2048  # ratios kept for the tail's shape, which uses 3 sqrt(n) of them
_EDGE_SHARE = 1e-3  # of ratios that are zero; fewer are overflow in the far tails
_MOST_K = 0.7  # above it, the mean of the ratios converges too slowly to use (Vehtari et al. 2024)
_HARMLESS_TAIL = 0.25  # with this efficiency or more, even the largest ratios carry little
_KEPT = 2048  # of each replicate's ratios, for the chain of alpha


def mean_of_replicates(rows: FloatArray, resolution: float) -> Estimate:
    """The log of the mean of independent unbiased estimates, given as logs. NaN if all are 0."""
    value = float(log_mean(rows))
    if not np.isfinite(value):
        return Estimate(np.nan, np.nan)
    error = np.exp(rows - value).std(ddof=1) / np.sqrt(len(rows))
    rounding = 64 * np.spacing(1 + abs(value))
    return Estimate(value, float(np.hypot(error, max(rounding, resolution))))


@dataclass(frozen=True)
class RatioSummary:
    """Log ratios in rows that are independent replicates."""

    pooled: FloatArray  # each column is the log mean of `width` neighbouring ratios
    width: int
    first: FloatArray
    largest: FloatArray  # in ascending order
    log_squares: float

    @classmethod
    def of(cls, log_ratio: FloatArray) -> "RatioSummary":
        flat = log_ratio.ravel()
        largest = np.sort(np.partition(flat, max(0, flat.size - _LARGEST))[-_LARGEST:])
        summary = cls(log_ratio, 1, log_ratio[:, :_KEPT].copy(), largest, float(log_sum(2 * flat)))
        return summary._pooled_by(cls.width_of(summary.size))

    @classmethod
    def stacked(cls, parts: Sequence["RatioSummary"]) -> "RatioSummary":
        """Of further replicates, all of one size."""
        return cls(
            np.vstack([part.pooled for part in parts]),
            parts[0].width,
            np.vstack([part.first for part in parts]),
            np.sort(np.concatenate([part.largest for part in parts]))[-_LARGEST:],
            float(log_sum(np.array([part.log_squares for part in parts]))),
        )

    @staticmethod
    def width_of(size: int) -> int:
        """How many neighbours are pooled in a block of this size."""
        return min(_WIDEST, max(1, size // _COLUMNS))

    def _pooled_by(self, width: int) -> "RatioSummary":
        if width == self.width:
            return self
        pooled = log_mean(self.pooled.reshape(len(self.pooled), -1, width // self.width), axis=2)
        return RatioSummary(pooled, width, self.first, self.largest, self.log_squares)

    def __add__(self, other: "RatioSummary") -> "RatioSummary":
        """The size of each must be a multiple of the other's width."""
        width = max(self.width, other.width)
        both = RatioSummary(
            np.hstack([self._pooled_by(width).pooled, other._pooled_by(width).pooled]),
            width,
            np.hstack([self.first, other.first])[:, :_KEPT],
            np.sort(np.append(self.largest, other.largest))[-_LARGEST:],
            float(np.logaddexp(self.log_squares, other.log_squares)),
        )
        halve = both.pooled.shape[1] % (2 * _COLUMNS) == 0 and width < _WIDEST
        return both._pooled_by(2 * width) if halve else both

    @property
    def size(self) -> int:
        """Ratios in each replicate."""
        return self.pooled.shape[1] * self.width

    @property
    def count(self) -> int:
        return self.pooled.size * self.width

    @cached_property
    def estimate(self) -> Estimate:
        """The log of the mean ratio, with the error that the replicates show."""
        return mean_of_replicates(log_mean(self.pooled, axis=1), self.resolution)

    @property
    def resolution(self) -> float:
        """The error that replicates may all share, where the density has an edge.

        Sobol points put nearly the same number beyond it each time. If one pair falls there in a
        few replicates only, the ones that were run may all agree, and be off by about so much.
        """
        return 4 / self.count if np.isneginf(self.first).mean() > _EDGE_SHARE else 0.0

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        return float(np.exp(2 * (self.estimate.value + np.log(self.count)) - self.log_squares))

    @property
    def is_heavy_tailed(self) -> bool:
        return self.ess < _HARMLESS_TAIL * self.count and self.pareto_k > _MOST_K

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the upper tail. Above 0.5 the ratios have no variance, if the tail lasts."""
        length = int(min(self.count / 5, 3 * np.sqrt(self.count), _LARGEST - 1))
        tail = self.largest[-length - 1 :]
        # Antithetic points of a symmetric posterior have one ratio between them.
        tail = tail[np.isfinite(tail)]
        tail = tail[np.diff(tail, prepend=-np.inf) > 1e-10]
        return pareto_k(tail) if len(tail) >= max(10, length / 3) else np.nan
