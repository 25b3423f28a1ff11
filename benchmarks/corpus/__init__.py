"""Pairs of models on real data, written as a PyMC user would write them.

Each function returns ``(models, data)``. A log Bayes factor is of the second model over the first.
"""

from benchmarks.corpus import (
    costly,
    multilevel,
    regression,
    series,
    simulated_groups,
    simulated_series,
    unseen,
)

CASES = multilevel.CASES | regression.CASES | series.CASES
SIMULATED = simulated_groups.CASES | simulated_series.CASES
ALL = CASES | SIMULATED | costly.CASES | unseen.CASES
