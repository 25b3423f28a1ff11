"""How each model's estimate settled as draws came in."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pymc_mixbf._records import FloatArray, Groups, IntArray

_POINTS = 200


@dataclass(frozen=True)
class Running:
    """The log marginal likelihood from the first `count` draws, less that from all of them."""

    count: IntArray
    deviation: FloatArray
    error: FloatArray | None  # None for Markov chains, which are too few to give one


def running_estimate(trace: Groups, component: int) -> Running:
    """From the proposals if the trace has them, otherwise from the weights of the chains."""
    width = 1  # how many draws each term is the mean of
    if "proposals" in trace:
        proposals = trace["proposals"].isel(component=component)
        log_ratio, width = proposals["log_ratio"], int(proposals.get("pooled", 1))
        terms = log_ratio.dropna("proposal").transpose("replicate", "proposal").to_numpy()
        # Sobol points are balanced only in runs of a power of two.
        lengths = 2 ** np.arange(1, terms.shape[1].bit_length())
    else:
        log_weight = trace["posterior"]["log_weight"].isel(component=component)
        terms = log_weight.transpose("chain", "draw").to_numpy()
        lengths = np.geomspace(min(10, terms.shape[1]), terms.shape[1], _POINTS).astype(int)
    if not np.isfinite(terms).any():
        return Running(np.empty(0, dtype=np.int64), np.empty(0), None)
    lengths = np.union1d(lengths, [terms.shape[1]])
    scaled = np.exp(terms - logsumexp(terms) + np.log(terms.size))
    means = np.cumsum(scaled, axis=1)[:, lengths - 1] / lengths
    pooled = means.mean(axis=0)
    pooled[pooled == 0] = np.nan
    error = None
    if "proposals" in trace:
        error = means.std(axis=0, ddof=1) / np.sqrt(len(terms)) / pooled
    return Running(lengths * len(terms) * width, np.log(pooled), error)


def weight_quantiles(trace: Groups, component: int, levels: FloatArray) -> FloatArray:
    """Quantiles of a component's weight over its mean. All are 1 if the overlap is perfect."""
    log_weight = trace["posterior"]["log_weight"].isel(component=component).to_numpy()
    if np.isnan(log_weight).any() or not np.isfinite(log_weight).any():
        return np.full(len(levels), np.nan)
    return np.quantile(np.exp(log_weight - logsumexp(log_weight)) * log_weight.size, levels)
