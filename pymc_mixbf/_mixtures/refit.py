"""One step of adaptation: a better mixture, from the weighted points of a pool."""

import numpy as np

from pymc_mixbf._mixtures.clusters import clustered
from pymc_mixbf._mixtures.component import MixtureComponent, fit_component
from pymc_mixbf._mixtures.density import FEW_DIMENSIONS, Mixture
from pymc_mixbf._mixtures.pool import POINTS_PER_DIMENSION, UNCOVERED, Marginal, Pool
from pymc_mixbf._mixtures.regression import approached, smoothed_scores
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import normalised, tempered, thinned

CURVED = 0.15  # a misfit that one skewed component seldom leaves, unless the posterior bends
_EM_POINTS, _EM_STEPS = 2048, 3  # more of either gained nothing on the deceptive problems
_MOST_WARPED = 8  # components; with more, each has too few points for its skewness
_MOST_GROWN = 48  # components; more cost more than they gain
_PLENTY = 100  # effective points for each dimension, from which moments alone are as good as scores
_ISOLATED = 0.97  # of its own points that a component must claim, for the scores to be its own
_THRIFT = 0.3  # the power of the cost; under 1, as a pool understates a small mixture's misfit
# Multiples of the usual tail weight, of which the heaviest is used that adds little to the misfit.
# On nearly normal posteriors the lightest halves the error.
_TAILS, _TAIL_PRICE = (4, 2, 1, 0.5), 1.3


def refitted(mixture: Mixture, pool: Pool, rng: np.random.Generator) -> Mixture:
    """By EM: on scores where that serves, on moments, or with more components if it is curved."""
    marginal, count = pool.marginal, len(mixture.components)
    if not (pool.is_informative or marginal.has_scores):
        return approached(mixture, pool.x, pool.logp, pool.log_ratio, pool.latest)
    weight = pool.weight if pool.is_informative else tempered(pool.log_ratio, 0.1 / pool.rounds)
    rows, weight = thinned(weight, max(_EM_POINTS, 64 * count, 4 * marginal.dimension), rng)
    x, scores = pool.x[rows], None
    if marginal.has_scores:
        scores = pool.scores(rows)
    elif count == 1 and pool.effective_size < _PLENTY * marginal.dimension:
        scores = smoothed_scores(x, pool.logp[rows], weight, mixture.main)
    options = [_em_step(mixture, x, weight, scores)]
    if pool.is_informative and pool.misfit(options[0]) > CURVED:
        if scores is not None and count <= _MOST_WARPED:  # which an edge or a kink makes misleading
            options.append(_em_step(mixture, x, weight, None))
        more = min(count, int(pool.room) - count, _MOST_GROWN - count)
        if more > 0 and marginal.dimension <= FEW_DIMENSIONS:
            options.append(grown(mixture, pool, more, rng))
    return min(options, key=lambda option: loss(option, pool))


def loss(mixture: Mixture, pool: Pool) -> float:
    """Variance times cost, with Akaike's allowance for having been fitted to these points."""
    d, count = pool.marginal.dimension, len(mixture.components)
    optimism = (count - 1) * (d + 1) * (d + 2) / 2 / max(pool.effective_size, 1)
    cost = pool.marginal.cost + mixture.cost
    return (pool.misfit(mixture) + optimism + CURVED / 4) * cost**_THRIFT


def _em_step(
    mixture: Mixture,
    x: FloatArray,
    weight: FloatArray,
    scores: FloatArray | None,
    warp: bool = True,
) -> Mixture:
    """A component with too few of the points stays as it is."""
    member = normalised(mixture.log_parts(x), axis=0)
    masses, components = member @ weight, []
    for component, share, mass in zip(mixture.components, member, masses, strict=True):
        own = share * weight / max(mass, 1e-300)
        used = own > 1e-3 / len(own)
        if used.any() and 1 / (own @ own) > 8:
            score = scores[used] if scores is not None and own @ share > _ISOLATED else None
            warped = warp and (len(masses) <= _MOST_WARPED or score is not None)
            own = own[used] / own[used].sum()
            component = fit_component(x[used], own, score, component.factor, warped)
        components.append(component)
    return Mixture.of(components, masses)


def grown(mixture: Mixture, pool: Pool, more: int, rng: np.random.Generator) -> Mixture:
    """With `more` components, each starting at a point drawn by what it adds to the variance."""
    log_weight = np.minimum(pool.log_weight(mixture), UNCOVERED)
    order = np.argsort(-pool.log_ratio - 2 * log_weight - rng.gumbel(size=len(log_weight)))
    centres = pool.x[order[:more]]
    added = [
        MixtureComponent.normal(centre, mixture.components[k].factor).widened(0.7)
        for centre, k in zip(centres, mixture.nearest(centres), strict=True)
    ]
    mixture = mixture.joined(Mixture.of(added), 0.3)
    # EM leans towards the points that were served worst, as the least variance needs.
    rows, weight = thinned(
        normalised(pool.log_ratio + np.maximum(log_weight, 0) / 2), _EM_POINTS, rng
    )
    for step in range(_EM_STEPS):
        mixture = _em_step(mixture, pool.x[rows], weight, None, warp=step == _EM_STEPS - 1)
    return mixture


def covering(x: FloatArray, near: Mixture, marginal: Marginal) -> Mixture:
    """Components over the points `x`. Where they are few, these lean on the nearest of `near`."""
    is_small = marginal.dimension <= FEW_DIMENSIONS
    if is_small and len(x) >= POINTS_PER_DIMENSION * (marginal.dimension + 1):
        return clustered(x, np.full(len(x), 1 / len(x)), 16)
    nearest, components = near.nearest(x), []
    for k in np.unique(nearest):
        own, guess = x[nearest == k], near.components[k].factor
        # In many dimensions, only scores can give a covariance from so few points.
        scores = (
            np.nan_to_num(marginal.scores(own)) if marginal.has_scores and not is_small else None
        )
        weight = np.full(len(own), 1 / len(own))
        components.append(fit_component(own, weight, scores, guess, warped=False))
    return Mixture.of(components)


def patched(mixture: Mixture, pool: Pool) -> Mixture:
    """With components over the pool's uncovered points. Unlike a refit, that loses no coverage."""
    log_weight, d = pool.log_weight(mixture), pool.marginal.dimension
    rows = np.argsort(-log_weight)[: max((log_weight > UNCOVERED).sum(), 4 * (d + 1))]
    added = clustered(pool.x[rows], tempered(pool.log_ratio[rows], 0.5), 4)
    # The root of the mass, since these components are rough.
    return mixture.joined(added, float(np.clip(np.sqrt(pool.weight[rows].sum()), 0.05, 0.5)))


def with_safe_tails(mixture: Mixture, pool: Pool) -> Mixture:
    """The worse the fit, the heavier the tails: rare large ratios make an error hard to judge."""
    misfit = pool.misfit(mixture)
    if misfit > CURVED and pool.marginal.dimension <= FEW_DIMENSIONS:
        return mixture.with_tails(2).defended()
    options = [mixture.with_tails(multiple) for multiple in _TAILS]
    least = min(map(pool.misfit, options))
    return next(option for option in options if pool.misfit(option) <= _TAIL_PRICE * least)
