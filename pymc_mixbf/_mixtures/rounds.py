"""Rounds of adaptive importance sampling: draw into the pool, and refit, while that pays."""

from collections.abc import Callable

import numpy as np

from pymc_mixbf._mixtures.density import FEW_DIMENSIONS, Mixture
from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._mixtures.refit import CURVED, loss, refitted
from pymc_mixbf._stats.points import power_of_two

_MOST_ROUNDS = 16  # a black box that starts far from its mode may take a dozen
_ROUND_SECONDS = 0.08  # nominal; a costlier round gets only the fewest points that serve
_FIRST_POINTS, _MOST_POINTS = 512, 8192  # a round doubles: a posterior that resists needs more
_REFIT_SECONDS = 5e-3  # for each component, as measured
_GAIN = 0.8  # a round that leaves more of the loss has stalled
_PATIENCE = 2  # stalled rounds in a row


def round_size(pool: Pool, mixture: Mixture) -> int:
    marginal, d = pool.marginal, pool.marginal.dimension
    # With scores a covariance is known from a few times d points, and without from as many again.
    least = min(max(64, 4 * d), 1024) if marginal.has_scores else 16 + 14 * d
    if not marginal.has_scores and d > 1 and _may_have_arms(pool):
        least *= 2  # with half as many, variance components lost a tail on one seed in eight
    least = max(least, min(32 * len(mixture.components), _MOST_POINTS))
    affordable = _ROUND_SECONDS / (marginal.cost + 2 * mixture.cost)
    return power_of_two(min(affordable, _FIRST_POINTS * 2**pool.rounds), least, _MOST_POINTS)


def _may_have_arms(pool: Pool) -> bool:
    """Whether the bulk has been found, in so few dimensions that a wide round can look further."""
    return pool.marginal.dimension <= FEW_DIMENSIONS and pool.rounds > 0 and pool.room > 1


def draw_round(pool: Pool, mixture: Mixture, rng: np.random.Generator) -> None:
    """From a wider mixture than this: one that is fitted to its own points misses its tails."""
    d, wide = pool.marginal.dimension, mixture.with_tails(2)
    if _may_have_arms(pool):
        if not pool.marginal.has_scores:  # so no chain can follow an arm: this round must find it
            wide, pool.has_wide_round = wide.widened(1 + 1 / np.sqrt(d)).defended(), True
        elif len(mixture.components) > 1 or pool.misfit(mixture) > CURVED:
            wide = wide.with_tails(4).widened(1 + 0.5 / np.sqrt(d)).defended()
    pool.add(wide, round_size(pool, mixture), rng)


def settled(
    mixture: Mixture,
    pool: Pool,
    precision: Precision,
    rng: np.random.Generator,
    is_needless: Callable[[Mixture], bool] = lambda _: False,
) -> Mixture:
    """The best mixture that the rounds come to. The pool must have had a round already."""
    best, stalls = mixture, 0
    for _ in range(_MOST_ROUNDS):
        if stalls == _PATIENCE or not np.isfinite(pool.logp).any():
            break
        if pool.is_informative and not _is_worth_a_round(best, pool, precision):
            break
        if is_needless(mixture := refitted(mixture, pool, rng)):
            return mixture
        draw_round(pool, mixture, rng)
        gain = loss(mixture, pool) / loss(best, pool)
        best = mixture if gain < 1 or not pool.is_informative else best
        stalls = (
            stalls + 1 if gain > _GAIN and (pool.is_informative or pool.marginal.has_scores) else 0
        )
    return best


def _is_worth_a_round(mixture: Mixture, pool: Pool, precision: Precision) -> bool:
    """Whether the fit is poor, or halving its misfit would save more than a round costs."""
    misfit, cost = pool.misfit(mixture), pool.marginal.cost + mixture.cost
    d = pool.marginal.dimension
    price = round_size(pool, mixture) * cost + _REFIT_SECONDS * len(mixture.components)
    is_checked = pool.has_wide_round or pool.marginal.has_scores or d > FEW_DIMENSIONS
    return not is_checked or misfit > 2 * CURVED or precision.seconds(misfit, cost) / 2 > price
