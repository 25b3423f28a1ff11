"""Fit maps to a density from its values alone, where those are costly and may be noisy.

Far from the mass, a quadratic through the highest points says where to go. Once enough points have
weight, the maps take their moments. Wider rounds may then look for tails and arms.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._proposals.maps.affine import AffineMap, Shape, fit_shape
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.pool import Pool
from pymc_mixbf._proposals.maps.refit import FEW_DIMENSIONS, POOR_FIT
from pymc_mixbf._records import AIMED_ERROR, FloatArray
from pymc_mixbf._stats.ratios import tempered

_MOST_ROUNDS = 16
_POINTS_PER_COEFFICIENT = 3  # of the quadratic: enough to average out noise and skewness
_LONGEST_STEP, _WIDEST, _NARROWEST = 8.0, 3.0, 0.03  # in the spread of the points fitted to
_SETBACK = 10.0  # in log density, beyond what noise or chance would give
_MOST_MAPS = 4
_PLENTY = 100  # effective points for each dimension, whose moments alone give a good map
_EM_STEPS = 3  # after a round, of several maps
# These four gave about the fewest points in all, on ten exact posteriors of variance components.
_MOST_WIDE_ROUNDS, _WIDE_SHARE = 6, 2.0  # and the size of one, over the usual
_WIDE_TAILS = 2.0  # multiples of the usual weight
_CURVED = 0.15  # a variance of the ratios that one more map may cut


@dataclass(frozen=True)
class ValueFit:
    maps: MapMixture
    pool: Pool  # of every point that was tried

    @cached_property
    def mixture(self) -> MapMixture:
        """The maps, defended unless one fits well: an arm may go on beyond the last of several."""
        is_curved = len(self.maps.maps) > 1 or self.pool.variance(self.maps) > POOR_FIT
        return self.maps.defended() if is_curved else self.maps


def _quadratic_step(x: FloatArray, logp: FloatArray, guess: Shape) -> AffineMap:
    """The normal density of a least-squares quadratic, kept near where there are points."""
    centre, shape = fit_shape(x, np.full(len(x), 1 / len(x)), None, guess)
    u, d = shape.solve(x - centre), x.shape[1]
    i, j = np.triu_indices(d)
    coefficients = np.linalg.lstsq(np.c_[np.ones(len(u)), u, u[:, i] * u[:, j]], logp - logp.max())[
        0
    ]
    upper = np.zeros((d, d))
    upper[i, j] = coefficients[d + 1 :]
    curvature, axes = np.linalg.eigh(-upper - upper.T)
    curvature = np.clip(curvature, _WIDEST**-2, None)
    step = axes @ (coefficients[1 : d + 1] @ axes / curvature)
    length = max(float(np.linalg.norm(step)), 1e-300)
    # A long step is in doubt by a share of its length.
    spread = np.maximum(curvature**-0.5, _NARROWEST * (1 + min(length, _LONGEST_STEP)))
    if length > _LONGEST_STEP:  # still far off: lengthen the stride
        spread = np.maximum(spread, np.minimum(np.abs(step @ axes) / _LONGEST_STEP, _WIDEST))
    centre = centre + shape.times(step * min(1, _LONGEST_STEP / length))
    return AffineMap.normal(centre, Shape.from_factor(shape.times((axes * spread).T).T))


def _smoothed_score(
    x: FloatArray, logp: FloatArray, weight: FloatArray, near: AffineMap
) -> FloatArray | None:
    """The gradient of a polynomial through the values. With it, few points give a good map."""
    u, d = near.shape.solve(x - near.centre), x.shape[1]
    i, j = np.triu_indices(d)
    basis, used = np.c_[np.ones(len(u)), u, u**3, u[:, i] * u[:, j]], weight > 1e-3 * weight.max()
    if used.sum() < 2 * basis.shape[1]:
        return None
    root = weight[used] ** 0.25  # flatter than the weights, so that the tails have a say
    coefficients = np.linalg.lstsq(root[:, None] * basis[used], root * (logp[used] - logp.max()))[0]
    upper = np.zeros((d, d))
    upper[i, j] = coefficients[2 * d + 1 :]
    slope = (
        coefficients[1 : d + 1] + 3 * coefficients[d + 1 : 2 * d + 1] * u**2 + u @ (upper + upper.T)
    )
    return near.shape.push_forward(slope)


def fit_by_values(
    log_density: Callable[[FloatArray], FloatArray],
    mixture: MapMixture,
    size: int,
    rng: np.random.Generator,
) -> ValueFit:
    """Starting from `mixture`, in rounds of `size` points. `log_density` may be an estimate."""
    d = len(mixture.main.centre)
    for_quadratic = _POINTS_PER_COEFFICIENT * (d + 1) * (d + 2) // 2
    pool, settled = Pool(log_density, d, size), 0
    for _ in range(_MOST_ROUNDS):
        achieved = pool.add(mixture, rng)
        x, logp, effective = pool.x, pool.logp, pool.effective_size
        possible = np.isfinite(logp).sum()
        if not possible:
            break
        if effective > 10 + 3 * d:
            weight, settled = pool.weight, settled + 1
            curved = settled >= 3 and achieved < 0.6 and effective > 40 * d * len(mixture.maps)
            if curved and len(mixture.maps) < _MOST_MAPS:
                mixture = pool.grown(mixture)
            few = len(mixture.maps) == 1 and effective < _PLENTY * d
            score = _smoothed_score(x, logp, weight, mixture.main) if few else None
            for _ in range(1 if len(mixture.maps) == 1 else _EM_STEPS):
                mixture = mixture.refitted(x, weight, score)
            if effective > 30 + 15 * d and achieved > 0.75 - 0.08 * settled:
                break
        elif logp[-size:].max() < logp.max() - _SETBACK - d:  # the last step went astray
            best = x[np.argsort(-logp)[: min(possible, 2 * d + 1)]]
            spread = np.sqrt(np.square(best - best[0]).mean(axis=0))
            spread = np.where(spread > 0, spread, mixture.main.shape.scale)
            mixture = MapMixture.of([AffineMap.normal(best[0], Shape.diagonal(spread))])
        elif possible >= for_quadratic:
            # With all that are as high as posterior draws, or a start that is too narrow shrinks.
            typical = np.count_nonzero(logp > logp.max() - d / 2 - np.sqrt(2 * d))
            highest = np.argsort(-logp)[: max(for_quadratic, min(possible, size // 2), typical)]
            mixture = MapMixture.of(
                [_quadratic_step(x[highest], logp[highest], mixture.main.shape)]
            )
        else:  # the mass may lie beyond the points, so look further
            weight = tempered(pool.log_ratio, min(0.5, (10 + 3 * d) / len(x)))
            mixture = mixture.refitted(x, weight, None).widened(1 + 0.6 / np.sqrt(d))
    return ValueFit(mixture, pool)


def with_wide_rounds(fit: ValueFit, noise: float, rng: np.random.Generator) -> ValueFit:
    """Look for tails and arms, while that costs less than the sampling that it may save.

    Maps that are fitted to their own points seldom find them. `noise` is the variance of a log
    estimate of the density, which no map can cut.
    """
    mixture, pool, d = fit.maps, fit.pool, fit.pool.x.shape[1]

    def misfit() -> float:
        return (1 + pool.variance(mixture)) * np.exp(-noise) - 1

    for done in range(_MOST_WIDE_ROUNDS if d <= FEW_DIMENSIONS else 0):
        # A round seldom saves more than half of the sampling.
        if not misfit() / AIMED_ERROR**2 > max(2, done + 1) * _WIDE_SHARE * pool.size:
            break
        wide = mixture.with_tails(_WIDE_TAILS).widened(1 + 1 / np.sqrt(d)).defended()
        pool.add(wide, rng, _WIDE_SHARE)
        is_curved = misfit() > _CURVED
        if is_curved and len(mixture.maps) < _MOST_MAPS:
            mixture = pool.grown(mixture)
        for _ in range(1 if len(mixture.maps) == 1 else _EM_STEPS):
            mixture = mixture.refitted(pool.x, pool.weight, None)
        if not is_curved:  # it found nothing that the maps lacked
            break
    return ValueFit(mixture, pool)
