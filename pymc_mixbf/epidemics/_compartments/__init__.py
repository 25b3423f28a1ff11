"""Compartment models that users declare, as likelihoods inside ordinary PyMC models.

flows         contact, period, birth and piecewise: what the user writes
parameters    the numbers and expressions in those, as one vector
series        what is observed, and how it is reported
watch         when each series was watched
network       the flows, checked and split into stages
schedule      the data, as legs between observations
compiling     how the inner kernels are compiled
chain         all of that as tables for the kernels
reports       the probability of a report, given the true number
stepping      the law of one fixed step
states        the hidden states that the exact filter has found
forward       the exact likelihood
cells         the guide's grid of times
fluid         the likeliest mean path, given the data
guide         tilts that steer particles towards the data
propagate     particles from one observation to the next
particles     an unbiased estimate of the likelihood
ode           the likelihood under the differential equations
simulate      new outbreaks
likelihood    the likelihood and its gradient at given values
tuning        the choice between the two filters
ops           the likelihood and the simulator as PyTensor operations
declare       Compartments itself
predict       predictions one interval ahead
"""

from pymc_mixbf.epidemics._compartments.declare import Compartments
from pymc_mixbf.epidemics._compartments.flows import birth, contact, period, piecewise

__all__ = ["Compartments", "birth", "contact", "period", "piecewise"]
