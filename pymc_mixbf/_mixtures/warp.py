"""Skewness and tail weight for each coordinate: Johnson's SU family."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixbf._compat import cached_property
from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray

_MAX_TILT = 0.9  # at 1 the range would end on one side
_MIN_CUBIC, _MAX_CUBIC = 1e-6, 3.0
_SERIES_BELOW = 0.03  # where four terms give arcsinh to 13 digits, sooner than a logarithm does
_LARGEST_PRODUCT = 1e100  # of slopes, before its log is taken so that it cannot overflow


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

    @property
    def table(self) -> FloatArray:
        """The parameters as the kernels take them. A `cubic` of 0 stands for the identity."""
        return np.array([self.shift, self.scale, self.square, self.cubic * (not self._is_identity)])

    @cached_property
    def _is_identity(self) -> bool:
        """As for most components of a large mixture, whose density would be half warping."""
        plain = (self.scale == 1).all() and (self.cubic == _MIN_CUBIC).all()
        return bool(plain and not self.shift.any() and not self.square.any())

    def forward(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For rows `u`: `v` and the log Jacobian."""
        if self._is_identity:
            return u, np.zeros(len(u))
        return _forward(np.ascontiguousarray(u), self.table)

    def graph(self, u: Any) -> tuple[Any, Any]:
        """The same for one symbolic point."""
        if self._is_identity:
            return u, pt.zeros(())
        f, slope, _ = self._parts(u, pt)
        return self.shift + self.scale * f, pt.log(self.scale * slope).sum()

    def inverse(self, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For rows `v`: `u`, and the log Jacobian of `forward` there."""
        v = np.ascontiguousarray(v)
        return (v, np.zeros(len(v))) if self._is_identity else _inverse(v, self.table)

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


@kernel
def curve(u: float, square: float, cubic: float) -> tuple[float, float, float]:
    """`Warp`'s function and its first two derivatives."""
    if cubic == 0:
        return u, 1.0, 0.0
    k = np.sqrt(cubic)
    tilt, growth = square / k, np.exp(k * u)
    up, down = (1 + tilt) / 2 * growth, (1 - tilt) / 2 / growth
    return (up - down - tilt) / k, up + down, k * (up - down)


@kernel
def _forward(u: FloatArray, table: FloatArray) -> tuple[FloatArray, FloatArray]:
    v, log_jacobian, level = np.empty(u.shape), np.empty(len(u)), 0.0
    for j in range(u.shape[1]):
        level += np.log(table[1, j])
    for i in range(len(u)):
        total, product = level, 1.0
        for j in range(u.shape[1]):
            f, slope, _ = curve(u[i, j], table[2, j], table[3, j])
            v[i, j], product = table[0, j] + table[1, j] * f, product * slope
            if not 1 / _LARGEST_PRODUCT < product < _LARGEST_PRODUCT:
                total, product = total + np.log(product), 1.0
        log_jacobian[i] = total + np.log(product)
    return v, log_jacobian


@kernel
def _inverse(v: FloatArray, table: FloatArray) -> tuple[FloatArray, FloatArray]:
    d, level = v.shape[1], 0.0
    u, log_jacobian = np.empty(v.shape), np.empty(len(v))
    gain, offset, phase, width = np.empty(d), np.empty(d), np.empty(d), np.empty(d)
    for j in range(d):
        width[j] = 1 / np.sqrt(table[3, j])
        phase[j] = np.arctanh(table[2, j] * width[j])
        gain[j], offset[j] = np.cosh(phase[j]) / table[1, j] / width[j], np.sinh(phase[j])
        level += np.log(table[1, j] / np.cosh(phase[j]))
    for i in range(len(v)):
        total, product = level, 1.0
        for j in range(d):
            sinh = gain[j] * (v[i, j] - table[0, j]) + offset[j]
            square = sinh * sinh
            cosh = np.sqrt(1 + square)
            if abs(sinh) < _SERIES_BELOW:
                angle = sinh * (1 - square * (1 / 6 - square * (3 / 40 - square * (5 / 112))))
            else:
                angle = np.copysign(np.log(abs(sinh) + cosh), sinh)
            u[i, j], product = (angle - phase[j]) * width[j], product * cosh
            if product > _LARGEST_PRODUCT:
                total, product = total + np.log(product), 1.0
        log_jacobian[i] = total + np.log(product)
    return u, log_jacobian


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
