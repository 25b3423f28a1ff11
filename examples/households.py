"""Did influenza spread within households? Tecumseh, Michigan, 1977-78.

python examples/households.py
"""

import numpy as np
import pymc as pm

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep


def community_only(table):
    ep.FinalSizes("infected", community=pm.Beta("community", 1, 1), observed=table)


def with_spread(shape):
    def model(table):
        community, within = pm.Beta("community", 1, 1), pm.Exponential("within", 1)
        ep.FinalSizes("infected", community=community, within=within, shape=shape, observed=table)

    return model


models = {
    "community only": community_only,
    "exponential period": with_spread(1),
    "fixed period": with_spread(np.inf),
}
table = mbf.datasets.tecumseh()
result = mbf.compare(models, table, random_seed=1, progressbar=False)
print(table, result, sep="\n\n")

# With a fixed period, one infective infects a given housemate with this chance.
chance = 1 - np.exp(-result.posterior("fixed period").posterior["within"])
low, middle, high = np.quantile(chance, [0.05, 0.5, 0.95])
print(f"\nSecondary attack rate: {middle:.2f}, and from {low:.2f} to {high:.2f} with chance 90%")
