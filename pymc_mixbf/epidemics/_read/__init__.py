"""Read line lists and count tables as people save them: bytes -> rows -> columns -> values."""

from pymc_mixbf.epidemics._read.cases import read_cases

__all__ = ["read_cases"]
