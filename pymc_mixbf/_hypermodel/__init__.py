"""The hypermodel as a PyMC model, and Markov chains on it."""

from pymc_mixbf._hypermodel.build import build_hypermodel
from pymc_mixbf._hypermodel.sampling import sample_hypermodel
from pymc_mixbf._hypermodel.trace import complete_trace

__all__ = ["build_hypermodel", "complete_trace", "sample_hypermodel"]
