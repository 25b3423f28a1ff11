"""Skewness and tail weight for each coordinate: Johnson's SU family."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mixbf._records import FloatArray

_MAX_TILT = 0.9  # at 1 the range would end on one side
_MIN_CUBIC, _MAX_CUBIC = 1e-6, 3.0


@dataclass(frozen=True)
class Warp:
    """``v = shift + scale * f(u)``, with ``f(u) = u + square u^2/2 + cubic u^3/6 + ...``.

    In full, ``f(u) = (sinh(k u) + t (cosh(k u) - 1)) / k``, with ``k^2 = cubic``, ``t k = square``.
    """

    shift: FloatArray
    scale: FloatArray
    square: FloatArray
    cubic: FloatArray

    @classmethod
    def identity(cls, shape: int | tuple[int, ...]) -> "Warp":
        return cls(np.zeros(shape), np.ones(shape), np.zeros(shape), np.full(shape, _MIN_CUBIC))

    def _parts(self, u: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """f and its first two derivatives."""
        k = np.sqrt(self.cubic)
        tilt, growth = self.square / k, xp.exp(k * u)
        up, down = (1 + tilt) / 2 * growth, (1 - tilt) / 2 / growth
        return (up - down - tilt) / k, up + down, k * (up - down)

    def forward(self, u: Any, xp: Any = np) -> tuple[Any, Any]:
        """`v` and the log Jacobian over the last axis. `xp` is NumPy or `pytensor.tensor`."""
        f, slope, _ = self._parts(u, xp)
        return self.shift + self.scale * f, xp.log(self.scale * slope).sum(axis=-1)

    def inverse(self, v: Any, xp: Any = np) -> tuple[Any, Any]:
        """`u` and the log Jacobian of `forward` there."""
        k = np.sqrt(self.cubic)
        phase = np.arctanh(self.square / k)
        sinh = k * np.cosh(phase) * (v - self.shift) / self.scale + np.sinh(phase)
        log_slope = 0.5 * xp.log1p(sinh * sinh) + np.log(self.scale / np.cosh(phase))
        return (xp.arcsinh(sinh) - phase) / k, log_slope.sum(axis=-1)

    def residual(self, u: FloatArray, score: FloatArray) -> FloatArray:
        """The derivative in `u` of log(target / proposal), from the target's score in `v`."""
        _, slope, bend = self._parts(u)
        return score * self.scale * slope + bend / slope + u

    def improved(self, misfit: FloatArray, rate: float = 1.0) -> "Warp":
        """One natural-gradient step. ``misfit[k]`` is the mean of ``residual * He_k(u)``."""
        limits = zip(misfit, (1, 2, 6, 24), (1.0, 0.4, 0.15, 0.03), strict=True)
        c = [rate * np.clip(np.nan_to_num(m) / norm, -most, most) for m, norm, most in limits]
        square = np.clip(self.square + 2 * c[2], -1.2, 1.2)
        least = (square / _MAX_TILT) ** 2 + _MIN_CUBIC
        cubic = np.clip(self.cubic + 6 * c[3], least, _MAX_CUBIC)
        shift = self.shift + self.scale * (c[0] - (square - self.square) / 2)
        return Warp(shift, self.scale * np.exp(c[1] - (cubic - self.cubic) / 2), square, cubic)


def hermite(u: FloatArray, first: int) -> list[FloatArray]:
    """Four successive Hermite polynomials He_k(u)."""
    square = u * u
    return [np.ones_like(u), u, square - 1, u * (square - 3), square * (square - 6) + 3][first:][:4]


def fit_warp(v: FloatArray, weight: FloatArray, score: FloatArray | None) -> Warp:
    """The warp closest to weighted draws. With scores, its noise vanishes as the fit nears."""
    warp = Warp.identity(v.shape[1])
    for _ in range(25):
        u = np.clip(warp.inverse(v)[0], -6, 6)
        if score is None:  # the same means, by Stein's identity
            misfit = np.array([weight @ h for h in hermite(u, 1)])
        else:
            residual = np.clip(warp.residual(u, score), -20, 20)
            misfit = np.array([weight @ (residual * h) for h in hermite(u, 0)])
        warp, old = warp.improved(misfit, 0.7), warp
        moves = (warp.shift - old.shift) / old.scale, np.log(warp.scale / old.scale)
        if max(np.abs(m).max(initial=0) for m in (*moves, warp.square - old.square)) < 0.004:
            break
    return warp
