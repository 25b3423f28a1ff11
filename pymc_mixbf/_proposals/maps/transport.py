"""A model as a component of the aligned hypermodel: its density, pulled back to a standard normal.

With several maps, each takes the part of the density that its normal approximation claims. The
parts sum to one everywhere, so nothing is lost or counted twice. Every form here gives ``log q(u) -
log Normal(u)``, where `q` integrates to the marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixbf._backend.graphs import log_sum_exp
from pymc_mixbf._jit import kernel
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.warp import curve
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import log_normal
from pymc_mixbf._stats.ratios import log_sum, normalised
from pymc_mixbf._targets.target import Target

# Takes u and a row, and writes there the log ratio and then its gradient.
Term = Callable[[FloatArray, FloatArray], None]


@dataclass(frozen=True)
class Transport:
    target: Target
    mixture: MapMixture

    @cached_property
    def _normals(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        maps, unit = self.mixture.maps, np.eye(self.target.dimension)
        levels = np.log(self.mixture.shares) - [mode.shape.log_det for mode in maps]
        return (
            np.array([m.centre for m in maps]),
            np.array([m.shape.solve(unit) for m in maps]),
            levels,
        )

    def _claims(self, x: Any) -> tuple[Any, Any]:
        """Each map's log claim to the points or symbolic point `x`, and their whitened offsets."""
        centres, whitening, levels = self._normals
        white = ((x[..., None, :] - centres)[..., None] * whitening).sum(axis=-2)
        return levels - 0.5 * (white * white).sum(axis=-1), white

    def graph(self, u: Any) -> Any:
        terms = []
        for k, mode in enumerate(self.mixture.maps):
            v, log_jacobian = mode.warp.graph(u)
            x = mode.centre + mode.shape.times(v)
            terms.append(self.target.logp_graph(x) + log_jacobian + mode.shape.log_det)
            if len(self.mixture.maps) > 1:
                claims = self._claims(x)[0]
                terms[k] += claims[k] - log_sum_exp(claims)
        total = terms[0] if len(terms) == 1 else log_sum_exp(pt.maximum(pt.stack(terms), -1e100))
        return total + 0.5 * (pt.sum(u * u) + self.target.dimension * np.log(2 * np.pi))

    def averaged(self, u: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """For rows `u`: one of the points that u and -u map to, and their log mean ratio."""
        chosen, total = np.empty(u.shape), np.full(len(u), -np.inf)
        for k, mode in enumerate(self.mixture.maps):
            for sign in (1, -1):
                v, log_jacobian = mode.warp.forward(sign * u)
                x = mode.centre + mode.shape.times(v)
                term = self.target.logp(x) + log_jacobian + mode.shape.log_det
                if len(self.mixture.maps) > 1:
                    claims = self._claims(x)[0]
                    term += claims[:, k] - log_sum(claims, axis=1)
                total = np.logaddexp(total, term)
                taken = ~(term - total < -rng.exponential(size=len(u)))
                chosen[taken] = x[taken]
        return chosen, total - np.log(2) - log_normal(u)

    def terms(self) -> list[Term]:
        """One for each map, for a sampler that takes single points."""
        density = self.target.point_function() or self._at_point
        terms: list[Term] = []
        for k, mode in enumerate(self.mixture.maps):
            shape = mode.shape
            table = np.vstack([mode.warp.table, mode.centre, shape.scale])
            matrices = table, np.ascontiguousarray(shape.axes.T), shape.stretch - 1
            claimed = partial(self._claimed, density, k) if len(self.mixture.maps) > 1 else density
            terms.append(partial(_term, claimed, matrices, shape.log_det))
        return terms

    def _at_point(self, x: FloatArray) -> tuple[FloatArray]:
        return (np.append(*self.target.logp_and_gradient(x[None])),)

    def _claimed(self, density: Any, k: int, x: FloatArray) -> tuple[FloatArray]:
        claims, white = self._claims(x)
        slopes = -(self._normals[1] @ white[..., None])[..., 0]
        own = np.append(claims[k] - log_sum(claims), slopes[k] - normalised(claims) @ slopes)
        return (density(x)[0] + own,)


def _term(density: Any, matrices: Any, log_det: float, u: FloatArray, row: FloatArray) -> None:
    try:
        table, axes, stretch = matrices
        _pull_back(u, table, axes, stretch, log_det, density(_push(u, *matrices))[0], row)
    except (ValueError, ArithmeticError):  # as from a matrix that is singular
        row[0] = np.nan


@kernel
def _stretched(v: FloatArray, axes: FloatArray, stretch: FloatArray) -> FloatArray:
    result = v.copy()
    for k in range(len(axes)):
        along = 0.0
        for j in range(len(v)):
            along += axes[k, j] * v[j]
        for j in range(len(v)):
            result[j] += along * stretch[k] * axes[k, j]
    return result


@kernel
def _push(u: FloatArray, table: FloatArray, axes: FloatArray, stretch: FloatArray) -> FloatArray:
    v = np.empty(table.shape[1])
    for j in range(len(v)):
        v[j] = table[0, j] + table[1, j] * curve(u[j], table[2, j], table[3, j])[0]
    return table[4] + table[5] * _stretched(v, axes, stretch)


@kernel
def _pull_back(
    u: FloatArray,
    table: FloatArray,
    axes: FloatArray,
    stretch: FloatArray,
    log_det: float,
    density: FloatArray,
    row: FloatArray,
) -> None:
    score = _stretched(density[1:] * table[5], axes, stretch)
    row[0] = density[0] + log_det
    for j in range(len(score)):
        _, slope, bend = curve(u[j], table[2, j], table[3, j])
        row[0] += np.log(table[1, j] * slope) + 0.5 * (u[j] ** 2 + np.log(2 * np.pi))
        row[1 + j] = score[j] * table[1, j] * slope + bend / slope + u[j]
