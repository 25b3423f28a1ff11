"""O'Neill and Kypraios's allocation samplers for their Examples 3, 4 and 5."""

from pymc_mixbf.epidemics._paper.sampling import allocate

__all__ = ["allocate"]
