"""Integrals of prior densities in several dimensions, by importance sampling from t densities.

The engine's mixtures would not serve: their tails are too light for a Cauchy prior, and compressing
the coordinates bends a wide correlated one.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from pymc_mixbf._declare.mass.faults import Unchecked
from pymc_mixbf._declare.probe import fixed_rng
from pymc_mixbf._records import Estimate, FloatArray

MAX_DIMENSIONS = 40
GOAL = 2e-4  # standard error of a log mass at which sampling stops
_FREEDOM = np.array([30.0, 6.0, 6.0, 1.0])  # the proposal mixes t distributions equally
_REPLICATES = 16
_MOST_POINTS = 2**20  # about a second


def mean_of_weights(log_weights: FloatArray) -> Estimate:
    """From weights in independent rows, unless a few of them make up the mean."""
    log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
    top = log_weights.max()
    if not np.isfinite(top):
        raise Unchecked("no point of positive density was found")
    weights = np.exp(log_weights - top)
    if weights.sum() < 200:
        raise Unchecked("the numerical integral did not settle")
    means = weights.mean(axis=1)
    error = means.std(ddof=1) / means.mean() / np.sqrt(len(means))
    return Estimate(float(top + np.log(means.mean())), float(error))


def _standard_points(dimension: int, size: int, rng: np.random.Generator) -> tuple[FloatArray, ...]:
    """Quasi-random points of the proposal, and its log density at them."""
    cube = qmc.Sobol(dimension + 1, rng=rng).random(size) + 2.0**-31
    part, level = np.divmod(cube[:, :1] * len(_FREEDOM), 1)
    freedom = _FREEDOM[part.astype(int)]
    points = special.ndtri(cube[:, 1:]) * np.sqrt(freedom / special.chdtri(freedom, level))
    half = (_FREEDOM + dimension) / 2
    constants = special.gammaln(half) - special.gammaln(_FREEDOM / 2)
    constants -= dimension / 2 * np.log(_FREEDOM * np.pi) + np.log(len(_FREEDOM))
    radii = (points**2).sum(axis=1, keepdims=True)
    return points, special.logsumexp(constants - half * np.log1p(radii / _FREEDOM), axis=1)


def _tempered(log_weights: FloatArray, effective: float) -> tuple[FloatArray, bool]:
    """Weights flattened until enough of them count, and whether they already did."""
    finite = np.isfinite(log_weights)
    if not finite.any():
        raise Unchecked("no point of positive density was found")
    relative = np.where(finite, log_weights - log_weights[finite].max(), -np.inf)
    for power in 0.5 ** np.arange(100):
        weights = np.exp(power * relative)
        if weights.sum() ** 2 / (weights**2).sum() >= min(effective, finite.sum() / 2):
            break
    return weights / weights.sum(), power == 1


def log_integral(
    density: Callable[[FloatArray], FloatArray], seeds: FloatArray, most: int = _MOST_POINTS
) -> Estimate:
    """The integral of ``exp(density)``, starting from rough draws (points, dimension).

    `most`, a power of two, bounds the number of points in the estimate.
    """
    dimension, rng = seeds.shape[1], fixed_rng()
    if dimension > MAX_DIMENSIONS:
        raise Unchecked(f"it has more than {MAX_DIMENSIONS} dimensions")
    low, centre, high = np.quantile(seeds, [0.16, 0.5, 0.84], axis=0)
    factor = np.diag(np.where(high > low, (high - low) / 2, 1.0))

    def weigh(size: int) -> tuple[FloatArray, FloatArray]:
        points, log_proposal = _standard_points(dimension, size, rng)
        volume = np.log(np.diag(factor)).sum()
        heights = density(centre + points @ factor.T)  # which may overflow far out in the tails
        return points, np.where(heights < np.inf, heights, -np.inf) - log_proposal + volume

    settled = 0
    for _ in range(100):
        points, log_weights = weigh(4096)
        weights, untempered = _tempered(log_weights, 100 + 10 * dimension)
        # One step of the EM fit of a t distribution, which heavy tails do not throw.
        weights = weights * (6 + dimension) / (6 + (points**2).sum(axis=1))
        weights /= weights.sum()
        shift = weights @ points
        spread = (points - shift).T * weights @ (points - shift) + 1e-3 * np.eye(dimension)
        centre, factor = centre + factor @ shift, factor @ linalg.cholesky(spread, lower=True)
        steady = untempered and np.abs(np.log(np.diag(spread))).max() < 0.3
        if (settled := settled + steady) == 4:
            break
    else:
        raise Unchecked("the numerical integral did not settle")

    for size in sorted({2**12, min(most, _MOST_POINTS) // _REPLICATES}):
        estimate = mean_of_weights(np.array([weigh(size)[1] for _ in range(_REPLICATES)]))
        if estimate.error < GOAL:
            break
    return estimate
