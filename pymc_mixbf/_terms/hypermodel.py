"""All the models of a space on one graph: the paper's hypermodel with shared parameters.

An indicator for each term says which model is current. A variable that the model lacks is given a
normal density in place of its prior, which changes no marginal likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import BatchFunction, no_compiler
from pymc_mixbf._compat import cached_property
from pymc_mixbf._declare.optional import term_of
from pymc_mixbf._declare.private import private_copy, rewire
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._terms.family import Values
from pymc_mixbf._terms.presence import Presence
from pymc_mixbf._terms.space import Space

_DRAWS = 256  # of the full model, for the centres and scales
_CHECKED_MODELS = 3  # on which the density is compared with PyMC's


@dataclass(frozen=True)
class Hypermodel:
    """The target's coordinates are those of the full model, and then the indicators."""

    target: ModelTarget
    space: Space
    presence: Mapping[str, Presence]
    full: AdaptedModel
    draws: FloatArray  # of the full model
    centre: FloatArray  # with `scale`, of the density of a coordinate that the model lacks
    scale: FloatArray

    def present(self, models: BoolArray) -> BoolArray:
        """By (model, coordinate of the full model)."""
        found, whole = np.ones((len(models), len(self.centre)), bool), self.full.whole
        for variable, where in zip(whole.variables, whole.layout.slices, strict=True):
            if variable.name in self.presence:
                found[:, where] = self.presence[variable.name].of(models).reshape(len(models), -1)
        return found

    def values(self, x: FloatArray) -> Values:
        names = [variable.name for variable in self.target.variables[:-1]]
        return dict(zip(names, self._own_scale(*self.target.layout.split(x)), strict=True))

    @cached_property
    def _own_scale(self) -> BatchFunction:
        model, layout = self.target.model, self.target.layout
        with no_compiler():
            graphs = model.replace_rvs_by_values(model.free_RVs[:-1]) if model.free_RVs[1:] else []
        return BatchFunction(layout.variables, graphs, layout.example)


def flags_of(model: pm.Model, space: Space) -> dict[Variable, int]:
    """The constants that say that a term is in the model, with the term's position."""
    constants = (v for v in ancestors(model.named_vars.values()) if isinstance(v, Constant))
    names = {flag: term.name for flag in constants if (term := term_of(flag))}
    return {flag: space.terms.index(name) for flag, name in names.items() if name in space.terms}


def hypermodel_of(
    full: AdaptedModel, space: Space, presence: Mapping[str, Presence], rng: np.random.Generator
) -> Hypermodel | None:
    """None if the full model does not hold all the others, or the graph is not PyMC's own."""
    whole, name = full.whole, "indicators"
    if not set(presence) <= {variable.name for variable in whole.variables}:
        return None
    draws = full.target.complete(full.trial.resampled(_DRAWS, rng), rng)
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    scale = np.where(high > low, (high - low) / 2, 1.0)
    with no_compiler(), pm.Model(model=None):
        model = private_copy(whole.model)
        while name in model.named_vars:
            name += "_"
        flags, indicators = flags_of(model, space), pm.Uniform.dist(0, 1, shape=len(space))
        rewire(model, {flag: (indicators > 0.5)[j] for flag, j in flags.items()})
        model.register_rv(indicators, name, default_transform=None)
        has = (model.rvs_to_values[indicators] > 0.5).astype("float64")
        terms = model.logp(sum=False)
        owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        for i, (owner, term) in enumerate(zip(owners, terms, strict=True)):
            if owner.name in presence:
                shape, where = whole.variables[i].shape, whole.layout.slices[i]
                own = centre[where].reshape(shape), scale[where].reshape(shape)
                idle = log_normal_density(model.rvs_to_values[owner], *own)
                if (is_in := presence[owner.name].of(has)).ndim == 0 and term.ndim != idle.ndim:
                    term, idle = term.sum(), idle.sum()
                term = pt.switch(is_in, term, idle)
            model.replace_term(owner.name, term)
    target = ModelTarget(model, rng)
    some = rng.random((_CHECKED_MODELS, len(space))) < 0.5
    if not target.density.check(np.hstack([draws[:_CHECKED_MODELS], some])):
        return None
    return Hypermodel(target, space, presence, full, draws, centre, scale)


def log_normal_density(x: Any, centre: FloatArray, scale: FloatArray) -> Any:
    return -0.5 * ((x - centre) / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))
