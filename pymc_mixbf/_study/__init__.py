"""Many comparisons at once: over data sets, or over the values of a prior's parameter."""

from pymc_mixbf._study.many import compare_many, prior_sensitivity

__all__ = ["compare_many", "prior_sensitivity"]
