"""Pairs of models on real data, written as a PyMC user would write them.

Each function returns ``(models, data)``. A log Bayes factor is of the second model over the first.
"""

from benchmarks.corpus import multilevel, regression, series

CASES = multilevel.CASES | regression.CASES | series.CASES
