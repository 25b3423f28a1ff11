"""Bayes factors for PyMC models, by O'Neill and Kypraios's mixture method."""

from pymc_mixbf._errors import ModelError, ReliabilityWarning

__all__ = ["ModelError", "ReliabilityWarning"]
