"""The integral of a model's prior density, which PyMC does not promise to be 1."""

from pymc_mixbf._declare.mass.total import PriorMass, prior_mass

__all__ = ["PriorMass", "prior_mass"]
