"""Proposals from a particle filter, for an outbreak that is still going.

The data may then say little about how many are infected, and the posterior may stretch from a slow
outbreak to one that infected everyone at once. The model's own infection process covers all that.
One proposal is a pair of rates with its particles: simulated outbreaks, weighed by the removals.
Unlike the filters of `Compartments`, this one takes any Gamma period and a flat start.
"""

from pymc_mixbf.epidemics._filter.pilot import fit_filter

__all__ = ["fit_filter"]
