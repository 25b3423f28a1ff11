"""A summary of any number of importance ratios, in bounded memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_mixbf._compat import pareto_k
from pymc_mixbf._records import Estimate, FloatArray
from pymc_mixbf._stats.ratios import log_mean, log_sum

_COLUMNS = 256
_WIDEST = 4096
_LARGEST = 2048
_KEPT = 2048  # of each replicate's ratios, for the chain of alpha


@dataclass(frozen=True)
class Tally:
    """Log ratios in rows that are independent replicates."""

    pooled: FloatArray  # each column is the log mean of `width` neighbouring ratios
    width: int
    first: FloatArray
    largest: FloatArray  # in ascending order
    log_squares: float

    @classmethod
    def of(cls, log_ratio: FloatArray) -> "Tally":
        flat = log_ratio.ravel()
        largest = np.sort(np.partition(flat, max(0, flat.size - _LARGEST))[-_LARGEST:])
        tally = cls(log_ratio, 1, log_ratio[:, :_KEPT].copy(), largest, float(log_sum(2 * flat)))
        return tally._pooled_by(cls.width_of(tally.size))

    @staticmethod
    def width_of(size: int) -> int:
        """How many neighbours are pooled in a block of this size."""
        return min(_WIDEST, max(1, size // _COLUMNS))

    def _pooled_by(self, width: int) -> "Tally":
        if width == self.width:
            return self
        pooled = log_mean(self.pooled.reshape(len(self.pooled), -1, width // self.width), axis=2)
        return Tally(pooled, width, self.first, self.largest, self.log_squares)

    def __add__(self, other: "Tally") -> "Tally":
        """The size of each must be a multiple of the other's width."""
        width = max(self.width, other.width)
        both = Tally(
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
        """The log of the mean ratio, with the error that the replicates show. NaN if all are 0."""
        rows = log_mean(self.pooled, axis=1)
        value = float(log_mean(rows))
        if not np.isfinite(value):
            return Estimate(np.nan, np.nan)
        error = np.exp(rows - value).std(ddof=1) / np.sqrt(len(rows))
        rounding = 64 * np.spacing(1 + abs(value))
        return Estimate(value, float(np.hypot(error, rounding)))

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        return float(np.exp(2 * (self.estimate.value + np.log(self.count)) - self.log_squares))

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the upper tail. Above 0.5 the ratios have no variance, if the tail lasts."""
        length = int(min(self.count / 5, 3 * np.sqrt(self.count), _LARGEST - 1))
        tail = self.largest[-length - 1 :]
        # Mirrored points of a symmetric posterior have one ratio between them.
        tail = tail[np.isfinite(tail)]
        tail = tail[np.diff(tail, prepend=-np.inf) > 1e-10]
        return pareto_k(tail) if len(tail) >= max(10, length / 3) else np.nan
