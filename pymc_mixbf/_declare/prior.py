"""A model's prior as a model of its own, with every correction that its evidence has."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import no_compiler
from pymc_mixbf._declare.density import likelihood
from pymc_mixbf._declare.graphs import value_ancestors
from pymc_mixbf._declare.markers import is_missing_data
from pymc_mixbf._declare.mass import PriorMass
from pymc_mixbf._declare.private import PrivateModel, private_copy
from pymc_mixbf._errors import ModelError


def prior_alone(name: str, model: PrivateModel, mass: PriorMass) -> pm.Model:
    """Of the likelihood only its parameters' limits are left. An improper prior is made normal."""
    for rv in filter(is_missing_data, model.free_RVs):
        raise ModelError(
            f"The missing data '{rv.name}' in model '{name}' have no prior to draw from. Declare "
            "the restricted model with prior_potential, and compare the two."
        )
    limits = {factor.owner: factor.term for factor in mass.factors}
    with no_compiler(), pm.Model(model=None):
        prior = private_copy(model)
    for owner in likelihood(model):
        prior.replace_term(owner.name, limits.get(owner, pt.as_tensor(np.float64(0))))
    for rv in (rv for rv in prior.free_RVs if rv.name in mass.improper):
        prior.replace_term(rv.name, pm.logp(pm.Normal.dist(), prior.rvs_to_values[rv]).sum())
    for potential in improper_factors(model, mass):
        prior.replace_term(potential.name, pt.as_tensor(np.float64(0)))
    return prior


def improper_factors(model: pm.Model, mass: PriorMass) -> list[Variable]:
    """The Potentials that only shape an improper prior, as Jeffreys's does."""

    def parents(owner: Variable) -> set[str]:
        return {v.name for v in value_ancestors([owner], model.free_RVs) if v in model.free_RVs}

    owners = (factor.owner for factor in mass.factors if factor.owner in model.potentials)
    return [owner for owner in owners if parents(owner) <= mass.improper]


def is_plain(model: pm.Model, mass: PriorMass) -> bool:
    """Whether its proper priors can be simulated as they are written."""
    is_corrected = len(mass.factors) > len(improper_factors(model, mass))
    return mass.irregular <= mass.improper and not is_corrected and not _follows_data(model)


def _follows_data(model: pm.Model) -> bool:
    """Whether some prior depends on an observed variable, which a simulation would draw anew."""
    return not set(model.observed_RVs).isdisjoint(value_ancestors(model.free_RVs))
