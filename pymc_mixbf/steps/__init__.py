"""Step methods for a hypermodel, to pass to ``pm.sample(step=...)``."""

from pymc_mixbf.steps._allocation import Allocation
from pymc_mixbf.steps._independence import Independence
from pymc_mixbf.steps._within import within_model

__all__ = ["Allocation", "Independence", "within_model"]
