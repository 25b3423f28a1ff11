"""A PyMC model as a function of flat points in its unconstrained space."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mixbf._backend import BatchFunction, no_compiler, prior_draws, stabilise
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.doubts import density_doubts
from pymc_mixbf._targets.gradient import Gradient
from pymc_mixbf._targets.layout import Layout
from pymc_mixbf._targets.target import without_nan


class Density:
    """The joint density of a model's variables and data. Building it reads the data, once."""

    def __init__(self, model: pm.Model, rng: np.random.Generator, draws: int) -> None:
        with no_compiler():
            self.layout = layout = Layout(model)
            self.terms = stabilise(model.logp(sum=False))
            self.potentials = len(model.potentials)  # the last of the terms
            self._total = sum(pt.sum(term, dtype="float64") for term in self.terms)
            self._logp = BatchFunction(layout.variables, [self._total], layout.example)
            # Many where they are cheap, since one may land on the flank of a narrow peak.
            d = max(1, len(layout.start))
            draws = int(np.clip(0.01 / (self._logp.cost + 5e-8 * d), draws, 32 * draws))
            draws = max(64, min(draws, 4_000_000 // d))
            prior = prior_draws(model, draws, rng)
        self.prior = layout.flatten([prior[v.name] for v in layout.variables], draws)
        self.dimension = len(layout.start)
        self.discrete = layout.each([v.dtype[0] != "f" for v in layout.variables], bool)
        transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        self.constrained = layout.each([t is not None for t in transforms], bool)
        self.names = layout.each([rv.name for rv in model.free_RVs], object)
        self.variable_size = layout.each(list(layout.sizes), int)
        self.cost = self._logp.cost + 1e-7
        self._gradient = Gradient(self._total, layout, self.prior[:16])
        self.gradient_cost = self._gradient.cost

    def raw_logp(self, x: FloatArray) -> FloatArray:
        """With any NaN left in."""
        return self._logp(*self.layout.split(x), size=len(x))[0]

    def logp(self, x: FloatArray) -> FloatArray:
        return without_nan(self.raw_logp(x))

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._gradient(x)

    def logp_graph(self, x: Any) -> Any:
        return self.layout.substitute(self._total, x)

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return x

    def doubts(self, x: FloatArray) -> list[str]:
        return density_doubts(self, x)
