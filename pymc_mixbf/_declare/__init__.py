"""From what the user wrote to checked models."""

from pymc_mixbf._declare.candidates import declare
from pymc_mixbf._declare.markers import missing_data, prior_potential
from pymc_mixbf._declare.optional import optional

__all__ = ["declare", "missing_data", "optional", "prior_potential"]
