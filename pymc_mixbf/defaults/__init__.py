"""Linear models and t-tests under the default priors of R's BayesFactor and JASP."""

from pymc_mixbf.defaults._linear import Linear
from pymc_mixbf.defaults._t_test import t_test

__all__ = ["Linear", "t_test"]
