"""A model as a component of the aligned hypermodel: its density, pulled back to a standard normal.

Each component of the model's mixture takes the part of the density that its normal approximation
claims. The parts sum to one everywhere, so nothing is lost or counted twice. Every form here gives
``log q(u) - log Normal(u)``, where `q` integrates to the marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixbf._backend.graphs import log_sum_exp
from pymc_mixbf._compat import cached_property
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._proposals.transport.terms import compiled_term, traced_term
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import log_normal
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._targets.target import Target

# Takes u and a row, and writes there the log ratio and then its gradient.
Term = Callable[[FloatArray, FloatArray], None]


@dataclass(frozen=True)
class Transport:
    target: Target
    mixture: Mixture

    @cached_property
    def _normals(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        components = self.mixture.components
        levels = np.log(self.mixture.shares) - [one.factor.log_det for one in components]
        return (
            np.array([m.centre for m in components]),
            np.array([m.factor.whitening for m in components]),
            levels,
        )

    def _claims(self, x: Any) -> Any:
        """Each component's log claim to the points or symbolic point `x`."""
        centres, whitening, levels = self._normals
        white = ((x[..., None, :] - centres)[..., None] * whitening).sum(axis=-2)
        return levels - 0.5 * (white * white).sum(axis=-1)

    def graph(self, u: Any) -> Any:
        terms = []
        for k, one in enumerate(self.mixture.components):
            v, log_jacobian = one.warp.graph(u)
            x = one.centre + one.factor.times(v)
            terms.append(self.target.logp_graph(x) + log_jacobian + one.factor.log_det)
            if len(self.mixture.components) > 1:
                claims = self._claims(x)
                terms[k] += claims[k] - log_sum_exp(claims)
        total = terms[0] if len(terms) == 1 else log_sum_exp(pt.maximum(pt.stack(terms), -1e100))
        return total + 0.5 * (pt.sum(u * u) + self.target.dimension * np.log(2 * np.pi))

    def averaged(self, u: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """For rows `u`: one of the points that u and -u map to, and their log mean ratio."""
        chosen, total = np.empty(u.shape), np.full(len(u), -np.inf)
        for k, one in enumerate(self.mixture.components):
            for sign in (1, -1):
                v, log_jacobian = one.warp.forward(sign * u)
                x = one.centre + one.factor.times(v)
                term = self.target.logp(x) + log_jacobian + one.factor.log_det
                if len(self.mixture.components) > 1:
                    claims = self._claims(x)
                    term += claims[:, k] - log_sum(claims, axis=1)
                total = np.logaddexp(total, term)
                taken = ~(term - total < -rng.exponential(size=len(u)))
                chosen[taken] = x[taken]
        return chosen, total - np.log(2) - log_normal(u)

    def terms(self) -> list[Term]:
        """One for each component, for a sampler that takes single points."""
        address, components = self.target.gradient_address(), self.mixture.components
        term = (
            partial(traced_term, self.target)
            if address is None
            else partial(compiled_term, address)
        )
        normals = np.empty((0, 1, 1))
        if len(components) > 1:
            centres, whitening, levels = self._normals
            spread = np.broadcast_to(levels[:, None], centres.shape)
            normals = np.hstack([spread[:, None], centres[:, None], whitening])
        terms: list[Term] = []
        for k, one in enumerate(components):
            factor = one.factor
            table = np.vstack([one.warp.table, one.centre, factor.scale])
            matrices = table, np.ascontiguousarray(factor.axes.T), factor.stretch - 1
            terms.append(partial(term, *matrices, factor.log_det, normals, k))
        return terms
