"""Many comparisons at once: over data sets, priors, looks at growing data, or simulations."""

from pymc_mixbf._study.designing import design
from pymc_mixbf._study.many import compare_many, prior_sensitivity, sequential

__all__ = ["compare_many", "design", "prior_sensitivity", "sequential"]
