"""One component of a mixture: a standard normal given heavier tails, a warp and a covariance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mixbf._backend.tracing.vectorised import inline_log
from pymc_mixbf._compat import cached_property
from pymc_mixbf._jit import kernel
from pymc_mixbf._mixtures.warp import Warp, fit_warp
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import log_normal

_MAX_RANK = 256
# In log density: what a warp of one coordinate may lose by chance, and the most that a draw counts.
_MOST_LOSS, _ASTRAY = 0.25, 10.0


@dataclass(frozen=True)
class CovarianceFactor:
    """The matrix ``diag(scale) (I + axes diag(stretch - 1) axes')``: diagonal plus low rank.

    With as many axes as coordinates it is a square root of any covariance.
    """

    scale: FloatArray
    axes: FloatArray
    stretch: FloatArray

    @classmethod
    def diagonal(cls, scale: FloatArray) -> "CovarianceFactor":
        return cls(scale, np.zeros((len(scale), 0)), np.zeros(0))

    @classmethod
    def of(cls, root: FloatArray) -> "CovarianceFactor":
        """For the covariance ``root @ root.T``."""
        scale = np.linalg.norm(root, axis=1)
        axes, stretch, _ = np.linalg.svd(root / scale[:, None])
        return cls(scale, axes, np.maximum(stretch, 1e-12))

    def _stretched(self, v: Any, power: int) -> Any:
        if not len(self.stretch):
            return v
        return v + ((v @ self.axes) * (self.stretch**power - 1)) @ self.axes.T

    def times(self, v: Any) -> Any:
        return self._stretched(v, 1) * self.scale

    def solve(self, x: Any) -> Any:
        return self._stretched(x / self.scale, -1)

    def whitened(self, x: FloatArray) -> FloatArray:
        """`solve` for many rows, by a single product where that is quicker."""
        return x @ self.whitening if 2 * len(self.stretch) > len(self.scale) else self.solve(x)

    @cached_property
    def whitening(self) -> FloatArray:
        return self.solve(np.eye(len(self.scale)))

    def pull_back(self, gradient: FloatArray) -> FloatArray:
        return self._stretched(gradient * self.scale, 1)

    def push_forward(self, gradient: FloatArray) -> FloatArray:
        return self._stretched(gradient, -1) / self.scale

    @property
    def log_det(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())


def usual_tail(dimension: int) -> float:
    """Tails like a t with ten degrees of freedom in few dimensions, at little cost in many."""
    return min(0.1, 0.3 / max(dimension, 1) ** 1.3)


@dataclass(frozen=True)
class MixtureComponent:
    """``x = centre + factor(warp(u exp(tail (|u|^2 - d - 1) / 2)))``.

    The radial factor gives the tails of a t distribution with ``1 / tail`` degrees of freedom,
    while keeping `x` a smooth function of `u` alone.
    """

    centre: FloatArray
    factor: CovarianceFactor
    warp: Warp
    tail: float

    @classmethod
    def normal(cls, centre: FloatArray, factor: CovarianceFactor) -> "MixtureComponent":
        return cls(centre, factor, Warp.identity(len(centre)), usual_tail(len(centre)))

    @property
    def cost(self) -> float:
        return 1e-7 + len(self.centre) * (6e-8 + 2e-10 * len(self.factor.stretch))

    def forward(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Points and their log density."""
        d, square = len(self.centre), np.einsum("ij,ij->i", u, u)
        log_factor = self.tail * (square - d - 1) / 2
        v, warped = self.warp.forward(u * np.exp(log_factor)[:, None])
        radial = d * log_factor + np.log1p(self.tail * square)
        log_density = log_normal(u) - radial - warped - self.factor.log_det
        return self.centre + self.factor.times(v), log_density

    def log_density(self, x: FloatArray) -> FloatArray:
        y, warped = self.warp.inverse(self.factor.whitened(x - self.centre))
        return _heavy_tailed(y, float(self.tail), warped + self.factor.log_det)

    def widened(self, multiple: float) -> "MixtureComponent":
        return replace(self, factor=replace(self.factor, scale=self.factor.scale * multiple))


@kernel
def _heavy_tailed(y: FloatArray, tail: float, log_jacobian: FloatArray) -> FloatArray:
    """The log density of `MixtureComponent`'s radial step at rows `y`, less `log_jacobian`.

    ``tail |u|^2`` is Lambert's W of `z` below, which two of Fritsch's steps find to rounding.
    """
    n, d = y.shape
    gain, level = tail * np.exp(tail * (d + 1)), d * (tail * (d + 1) - np.log(2 * np.pi)) / 2
    z, w, result = np.full(n, 1e-300), np.empty(n), np.empty(n)
    for i in range(n):  # in short loops, which become vector instructions
        for j in range(d):
            z[i] += gain * y[i, j] * y[i, j]
    for i in range(n):
        small, large = z[i] / (1 + 0.7 * z[i]), 0.85 * inline_log(z[i])
        w[i] = small if z[i] < 3 else large
    for _ in range(2):
        for i in range(n):
            result[i] = inline_log(z[i] / w[i]) - w[i]
        for i in range(n):
            gap, more = result[i], 1 + w[i]
            q = more * (more + gap * (2 / 3))
            w[i] *= 1 + gap * (q - gap / 2) / (more * (q - gap))
    for i in range(n):
        value = level - w[i] * (1 / tail + d) / 2 - inline_log(1 + w[i]) - log_jacobian[i]
        result[i] = -np.inf if np.isnan(value) else value
    return result


def _power(matrix: FloatArray, power: float) -> FloatArray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1] + 1e-300) ** power) @ vectors.T


def fit_factor(
    x: FloatArray, weight: FloatArray, score: FloatArray | None, guess: CovarianceFactor
) -> tuple[FloatArray, CovarianceFactor]:
    """The centre and factor of weighted draws, leaning on `guess` where they say too little.

    With scores, the covariance S solves ``S Cov(score) S = Cov(x)``, which is exact for a normal
    distribution from d + 1 draws.
    """
    count, d = float(1 / (weight @ weight)), x.shape[1]
    root = np.sqrt(weight)[:, None]
    centre = weight @ x
    spread = root * (x - centre)
    slope = None if score is None else root * (score - weight @ score)
    if d > _MAX_RANK or (count < 2 * d and len(guess.stretch) < d):
        factor = _low_rank(spread, slope, count, guess)
    else:
        # Work in the guess's coordinates, where a ridge means "as guessed".
        ridge = np.eye(d) * ((d + 1 if slope is None else 0.05 * d) / count)
        white = guess.solve(spread)
        covariance = white.T @ white + ridge
        if slope is None:
            covariance /= 1 + ridge[0, 0]
        else:
            pulled = guess.pull_back(slope)
            covariance = _geometric_mean(covariance, pulled.T @ pulled + ridge)
        factor = CovarianceFactor.of(guess.times(_power(covariance, 0.5)).T)
    if score is not None:
        step = factor.pull_back(weight @ score)
        centre = centre + factor.times(np.clip(step, -1, 1))
    return centre, factor


def _geometric_mean(covariance: FloatArray, precision: FloatArray) -> FloatArray:
    root = _power(covariance, 0.5)
    return root @ _power(root @ precision @ root, -0.5) @ root


def _low_rank(
    spread: FloatArray, slope: FloatArray | None, count: float, guess: CovarianceFactor
) -> CovarianceFactor:
    """A diagonal fit, stretched along the few axes where the draws clearly disagree with it."""
    scale = np.linalg.norm(spread, axis=0)
    if slope is not None:
        scale = np.sqrt(scale / np.linalg.norm(slope, axis=0))
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, guess.scale)
    if slope is None:
        return CovarianceFactor.diagonal(scale)
    spread, slope = spread / scale, slope * scale
    # A randomised range finder for the directions in which score = -x fails most.
    misfit = spread + slope
    rank = min(_MAX_RANK // 4, *misfit.shape, max(1, int(count / 8)))
    basis = misfit[:: len(misfit) // rank][:rank].T
    for _ in range(3):
        basis = np.linalg.qr(misfit.T @ (misfit @ basis))[0]
    a, b, ridge = spread @ basis, slope @ basis, np.eye(rank) * 1e-6
    variance, axes = np.linalg.eigh(_geometric_mean(a.T @ a + ridge, b.T @ b + ridge))
    clear = np.abs(np.log(variance)) > 0.3
    return CovarianceFactor(scale, basis @ axes[:, clear], np.sqrt(variance[clear]))


def _without_outliers(x: FloatArray, weight: FloatArray) -> FloatArray:
    """A few draws from a Cauchy tail would set the axes. The warp alone should see them."""
    low, high = np.quantile(x, [0.16, 0.84], axis=0, weights=weight, method="inverted_cdf")
    inner = weight * (np.abs(x - (low + high) / 2) <= 3 * (high - low)).all(axis=1)
    return inner / inner.sum() if inner.sum() > 0.5 else weight


def fit_component(
    x: FloatArray,
    weight: FloatArray,
    score: FloatArray | None,
    guess: CovarianceFactor,
    warped: bool = True,
) -> MixtureComponent:
    """The component for draws whose weights sum to one."""
    centre, factor = fit_factor(x, _without_outliers(x, weight) if warped else weight, score, guess)
    fitted = MixtureComponent.normal(centre, factor)
    if not warped or 1 / (weight @ weight) < (30 if score is not None else 20 + 10 * len(centre)):
        return fitted
    pulled = None if score is None else factor.pull_back(score)
    skewed = replace(fitted, warp=fit_warp(factor.solve(x - centre), weight, pulled))
    # Scores that are rough, or that an edge makes misleading, can lead a warp away from its draws.
    loss = weight @ np.clip(fitted.log_density(x) - skewed.log_density(x), -_ASTRAY, _ASTRAY)
    return skewed if loss < _MOST_LOSS * np.sqrt(len(centre)) else fitted
