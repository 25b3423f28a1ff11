"""A PyMC model as a target, in its own unconstrained space."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import prior_draws
from pymc_mixbf._backend.density import Density
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._declare.density import likelihood
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.held import Held
from pymc_mixbf._targets.target import Target, Variable

# Many where they are cheap, since one may land on the flank of a narrow peak.
_PRIOR_DRAWS, _FEWEST_PRIOR_DRAWS = 1 << 15, 64
_PRIOR_ELEMENTS = 1 << 17
_FEW_DIMENSIONS_DRAWS = 4096


class ModelTarget(Target):
    """`prior` holds draws from the prior, which are NaN where a transform excludes them."""

    def __init__(self, model: pm.Model, rng: np.random.Generator) -> None:
        self.model, self.layout = model, Layout.of(model)
        layout, d = self.layout, max(1, len(self.layout.start))
        enough = min(_FEW_DIMENSIONS_DRAWS, 8 * _PRIOR_ELEMENTS // d)
        count = max(_FEWEST_PRIOR_DRAWS, enough, min(_PRIOR_DRAWS, _PRIOR_ELEMENTS // d))
        draws = prior_draws(model, count, rng, hurried=True)
        self.prior = layout.flatten([draws[v.name] for v in layout.variables], count)
        self.density = Density(model, layout, self.prior)
        transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        self.variables = tuple(
            Variable(rv.name, x.shape, x.dtype.kind != "f", t and (t.name or type(t).__name__))
            for rv, x, t in zip(model.free_RVs, layout.example, transforms, strict=True)
        )
        self.has_plateau = self._is_often_tied()

    def log_likelihood(self, x: FloatArray) -> FloatArray:
        """The data's part of `logp`. The rest is the prior's, before its mass is divided out."""
        owners, of_data = [*self.model.basic_RVs, *self.model.potentials], likelihood(self.model)
        return self.density.part(x, [i for i, owner in enumerate(owners) if owner in of_data])

    def _is_often_tied(self) -> bool:
        """Whether the likelihood is the very same at most draws from the prior."""
        is_constant = set(ancestors(likelihood(self.model))).isdisjoint(self.model.free_RVs)
        if is_constant or self.discrete.any() or self.density.black_box:
            return False
        values = self.log_likelihood(self.prior[:_FEWEST_PRIOR_DRAWS])
        values = values[np.isfinite(values)]
        return len(np.unique(values)) < len(values) / 2

    def logp(self, x: FloatArray) -> FloatArray:
        return self.density.logp(x)

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.density.logp_and_gradient(x)

    def terms(self, x: FloatArray) -> FloatArray:
        return self.density.terms(x)

    def given(self, outer: IntArray) -> Target:
        inner = np.delete(self.variable_of, outer)
        held = tuple(i for i in range(len(self.variables)) if i not in inner)
        return Held.if_it_pays(self, self.layout, held) or self

    def gradient_address(self) -> int | None:
        return self.density.gradient_address()

    def logp_graph(self, x: Any) -> Any:
        return self.layout.substitute(self.density.total, x)

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return x
