"""A model's prior as a model of its own, with every correction that its evidence has."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mixbf._backend import no_compiler
from pymc_mixbf._declare.density import likelihood
from pymc_mixbf._declare.graphs import value_ancestors
from pymc_mixbf._declare.markers import is_missing_data
from pymc_mixbf._declare.mass import PriorMass
from pymc_mixbf._declare.private import PrivateModel, private_copy
from pymc_mixbf._errors import ModelError


def prior_alone(name: str, model: PrivateModel, mass: PriorMass) -> pm.Model:
    """Of the likelihood, only the limits on its parameters are left."""
    for variable in sorted(mass.improper):
        raise ModelError(
            f"'{variable}' in model '{name}' has an improper prior, so no region has a prior "
            "chance. Give it a proper prior."
        )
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
    return prior


def follows_data(model: pm.Model) -> bool:
    """Whether some prior depends on an observed variable, which a simulation would draw anew."""
    return not set(model.observed_RVs).isdisjoint(value_ancestors(model.free_RVs))
