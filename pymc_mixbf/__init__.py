"""Bayes factors for PyMC models, by O'Neill and Kypraios's mixture method."""

from pymc_mixbf import datasets, defaults, steps
from pymc_mixbf._compare import compare, from_trace, hypermodel
from pymc_mixbf._compare_terms import compare_terms
from pymc_mixbf._declare import missing_data, optional, prior_potential
from pymc_mixbf._errors import ModelError, ReliabilityWarning
from pymc_mixbf._load import load
from pymc_mixbf._results import Comparison
from pymc_mixbf._stats.lemma import bayes_factors_from_alpha
from pymc_mixbf._study import compare_many, design, prior_sensitivity, sequential
from pymc_mixbf._version import __version__ as __version__

__all__ = [
    "Comparison",
    "ModelError",
    "ReliabilityWarning",
    "bayes_factors_from_alpha",
    "compare",
    "compare_many",
    "compare_terms",
    "datasets",
    "defaults",
    "design",
    "from_trace",
    "hypermodel",
    "load",
    "missing_data",
    "optional",
    "prior_potential",
    "prior_sensitivity",
    "sequential",
    "steps",
]
