"""What a user gets back: the `Comparison`, with its tables, pictures and files."""

from pymc_mixbf._results.comparison import Comparison, compact
from pymc_mixbf._results.names import check_model_prior

__all__ = ["Comparison", "check_model_prior", "compact"]
