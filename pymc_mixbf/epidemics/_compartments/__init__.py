"""Compartment models that users declare, as likelihoods inside ordinary PyMC models.

flows         contact, period and piecewise: what the user writes
parameters    the numbers and expressions in those, as one vector
network       the flows, checked and split into stages
schedule      the data, as legs between observations
compiling     how the inner kernels are compiled
chain         both as tables for the kernels
forward       the exact likelihood
guide         tilts that steer particles towards the data
particles     an unbiased estimate of the likelihood
simulate      new outbreaks
likelihood    the choice between the two filters
ops           the likelihood and the simulator as PyTensor operations
declare       Compartments itself
predict       new outbreaks at posterior draws
"""

from pymc_mixbf.epidemics._compartments.declare import Compartments
from pymc_mixbf.epidemics._compartments.flows import contact, period, piecewise

__all__ = ["Compartments", "contact", "period", "piecewise"]
