"""Importance ratios, held as logs: their means, efficiency and tails."""

from typing import Any

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray

_LEAST_STEP, _HALVINGS = 1e-16, 9  # which find a step in the power to within 7%


def log_sum(values: FloatArray, axis: int | None = None) -> Any:
    """SciPy's logsumexp, several times faster for leaving out its signs and weights."""
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis=axis)


def log_mean(values: FloatArray, axis: int | None = None) -> Any:
    return log_sum(values, axis) - np.log(values.size if axis is None else values.shape[axis])


def normalised(log_weight: FloatArray, axis: int = -1) -> FloatArray:
    """Weights that sum to one along `axis`; equal ones where all are zero."""
    log_weight = np.maximum(log_weight, -1e300)
    weight = np.exp(log_weight - log_weight.max(axis=axis, keepdims=True))
    return weight / weight.sum(axis=axis, keepdims=True)


def efficiency(log_ratio: FloatArray) -> float:
    """Kish's effective sample size, as a share of the sample."""
    if not np.isfinite(log_ratio).any():
        return 0.0
    weight = normalised(log_ratio.ravel())
    return float(1 / (weight @ weight) / weight.size)


def tempered(log_ratio: FloatArray, least: float) -> FloatArray:
    """Weights from the largest power of the ratios, up to 1, whose efficiency is `least`."""
    least *= np.isfinite(log_ratio).mean()
    power = 1.0
    while power > 1e-12 and efficiency(power * log_ratio) < least:
        power *= 0.7
    return normalised(power * log_ratio)


def next_power(gap: FloatArray, power: float, least: float) -> float:
    """The furthest, up to 1, to which weighing by ``exp(gap)`` keeps an efficiency of `least`."""
    step, least = 1 - power, least * np.isfinite(gap).mean()
    if efficiency(step * gap) >= least:
        return 1.0
    low, high = np.log(_LEAST_STEP), np.log(step)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if efficiency(np.exp(middle) * gap) >= least else (low, middle)
    return power + float(np.exp(low))


def thinned(
    weight: FloatArray, count: int, rng: np.random.Generator
) -> tuple[BoolArray, FloatArray]:
    """At most about `count` rows, and their weights. Light rows are dropped at random."""
    chance = np.minimum(1, weight * count)
    kept = rng.random(len(chance)) < chance
    return kept, normalised(np.log(weight[kept] / chance[kept]))


def resample(weight: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """Systematic resampling: `count` rows, in random order.

    The rows are shuffled first, since every second point of a Sobol sequence lies in one half.
    """
    order = rng.permutation(len(weight))
    total = np.cumsum(weight[order])
    chosen = total.searchsorted((np.arange(count) + rng.random()) / count * total[-1])
    return rng.permutation(order[chosen])
