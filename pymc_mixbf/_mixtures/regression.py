"""Stand-ins for a gradient, by regression on a density's values, which may be costly and noisy."""

import numpy as np

from pymc_mixbf._mixtures.component import (
    CovarianceFactor,
    MixtureComponent,
    fit_component,
    fit_factor,
)
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.ratios import tempered

_POINTS_PER_COEFFICIENT = 3  # of the quadratic: enough to average out noise and skewness
_LONGEST_STEP, _WIDEST, _NARROWEST = 8.0, 3.0, 0.03  # in the spread of the points fitted to
_SETBACK = 10.0  # in log density, beyond what noise or chance would give


def approached(
    mixture: Mixture, x: FloatArray, logp: FloatArray, log_ratio: FloatArray, latest: int
) -> Mixture:
    """A step towards the mass, from points that are too far from it to have useful weights.

    The last `latest` of them are from `mixture`. Each component steps by the points nearest to it,
    since one quadratic cannot describe two modes. One whose points are all far lower is dropped.
    """
    nearest, is_latest = mixture.nearest(x), np.arange(len(x)) >= len(x) - latest
    steps = []
    for k, component in enumerate(mixture.components):
        own = nearest == k
        if not _is_astray(own, logp, x.shape[1]):
            steps.append(_step(x[own], logp[own], log_ratio[own], is_latest[own], component.factor))
    return Mixture.of(steps)


def _is_astray(rows: BoolArray, logp: FloatArray, dimension: int) -> bool:
    return bool(logp[rows].max(initial=-np.inf) < logp.max() - _SETBACK - dimension)


def _step(
    x: FloatArray,
    logp: FloatArray,
    log_ratio: FloatArray,
    is_latest: BoolArray,
    guess: CovarianceFactor,
) -> MixtureComponent:
    d, possible, latest = x.shape[1], np.isfinite(logp).sum(), is_latest.sum()
    for_quadratic = _POINTS_PER_COEFFICIENT * (d + 1) * (d + 2) // 2
    if _is_astray(is_latest, logp, d):
        best = x[np.argsort(-logp)[: min(possible, 2 * d + 1)]]
        spread = np.sqrt(np.square(best - best[0]).mean(axis=0))
        factor = CovarianceFactor.diagonal(np.where(spread > 0, spread, guess.scale))
        return MixtureComponent.normal(best[0], factor)
    if possible >= for_quadratic:
        # With all that are as high as posterior draws, or a start that is too narrow shrinks.
        typical = np.count_nonzero(logp > logp.max() - d / 2 - np.sqrt(2 * d))
        highest = np.argsort(-logp)[: max(for_quadratic, min(possible, latest // 2), typical)]
        return _quadratic_step(x[highest], logp[highest], guess)
    # The mass may lie beyond the points, so look further.
    weight = tempered(log_ratio, min(0.5, (10 + 3 * d) / len(x)))
    return fit_component(x, weight, None, guess).widened(1 + 0.6 / np.sqrt(d))


def _quadratic_step(x: FloatArray, logp: FloatArray, guess: CovarianceFactor) -> MixtureComponent:
    """The normal density of a least-squares quadratic, kept near where there are points."""
    centre, factor = fit_factor(x, np.full(len(x), 1 / len(x)), None, guess)
    u, d = factor.solve(x - centre), x.shape[1]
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
    centre = centre + factor.times(step * min(1, _LONGEST_STEP / length))
    return MixtureComponent.normal(centre, CovarianceFactor.of(factor.times((axes * spread).T).T))


def smoothed_scores(
    x: FloatArray, logp: FloatArray, weight: FloatArray, near: MixtureComponent
) -> FloatArray | None:
    """The gradient of a polynomial through the values. With it, few points give a good fit."""
    u, d = near.factor.solve(x - near.centre), x.shape[1]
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
    return near.factor.push_forward(slope)
