"""A model as a component of the aligned hypermodel: its density, pulled back to a standard normal.

With several maps, each takes the part of the density that its normal approximation claims. The
parts sum to one everywhere, so nothing is lost or counted twice. Every form here gives ``log q(u) -
log Normal(u)``, where `q` integrates to the marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixbf._backend.graphs import log_sum_exp
from pymc_mixbf._compat import cached_property
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.terms import compiled_term, traced_term
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import log_normal
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._targets.target import Target

# Takes u and a row, and writes there the log ratio and then its gradient.
Term = Callable[[FloatArray, FloatArray], None]


@dataclass(frozen=True)
class Transport:
    target: Target
    mixture: MapMixture

    @cached_property
    def _normals(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        maps = self.mixture.maps
        levels = np.log(self.mixture.shares) - [mode.shape.log_det for mode in maps]
        return (
            np.array([m.centre for m in maps]),
            np.array([m.shape.whitening for m in maps]),
            levels,
        )

    def _claims(self, x: Any) -> Any:
        """Each map's log claim to the points or symbolic point `x`."""
        centres, whitening, levels = self._normals
        white = ((x[..., None, :] - centres)[..., None] * whitening).sum(axis=-2)
        return levels - 0.5 * (white * white).sum(axis=-1)

    def graph(self, u: Any) -> Any:
        terms = []
        for k, mode in enumerate(self.mixture.maps):
            v, log_jacobian = mode.warp.graph(u)
            x = mode.centre + mode.shape.times(v)
            terms.append(self.target.logp_graph(x) + log_jacobian + mode.shape.log_det)
            if len(self.mixture.maps) > 1:
                claims = self._claims(x)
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
                    claims = self._claims(x)
                    term += claims[:, k] - log_sum(claims, axis=1)
                total = np.logaddexp(total, term)
                taken = ~(term - total < -rng.exponential(size=len(u)))
                chosen[taken] = x[taken]
        return chosen, total - np.log(2) - log_normal(u)

    def terms(self) -> list[Term]:
        """One for each map, for a sampler that takes single points."""
        address, maps = self.target.gradient_address(), self.mixture.maps
        term = (
            partial(traced_term, self.target)
            if address is None
            else partial(compiled_term, address)
        )
        normals = np.empty((0, 1, 1))
        if len(maps) > 1:
            centres, whitening, levels = self._normals
            spread = np.broadcast_to(levels[:, None], centres.shape)
            normals = np.hstack([spread[:, None], centres[:, None], whitening])
        terms: list[Term] = []
        for k, mode in enumerate(maps):
            shape = mode.shape
            table = np.vstack([mode.warp.table, mode.centre, shape.scale])
            matrices = table, np.ascontiguousarray(shape.axes.T), shape.stretch - 1
            terms.append(partial(term, *matrices, shape.log_det, normals, k))
        return terms
