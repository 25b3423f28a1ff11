"""Add maps to a mixture over the points of a pool that it does not reach. Unlike a refit, that
cannot lose what it did reach."""

import numpy as np

from pymc_mixbf._proposals.maps.clusters import clustered
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.pool import Pool
from pymc_mixbf._proposals.proposal import BEYOND_REACH
from pymc_mixbf._stats.ratios import tempered

_NEGLIGIBLE = 1e-4  # a share of the mass that is under the error of a mixture of many maps
_SHARES = 0.05, 0.5  # of the points; between these, the root of the mass, as the maps are rough
_SPLITS = 2  # to four maps
_EVENNESS = 0.5  # the efficiency of the points' weights: the maps are to span them all
_POINTS_PER_DIMENSION = 4  # with fewer, they give no shape


def misses_mass(mixture: MapMixture, pool: Pool, leeway: float = 1.0) -> bool:
    return bool(pool.weight[pool.excess(mixture) > BEYOND_REACH].sum() > leeway * _NEGLIGIBLE)


def patched(mixture: MapMixture, pool: Pool) -> MapMixture:
    excess = pool.excess(mixture)
    count = max((excess > BEYOND_REACH).sum(), _POINTS_PER_DIMENSION * (pool.x.shape[1] + 1))
    rows = np.argsort(-excess)[:count]
    added = clustered(pool.x[rows], tempered(pool.log_ratio[rows], _EVENNESS), _SPLITS)
    share = np.clip(np.sqrt(pool.weight[rows].sum()), *_SHARES)
    shares = np.append((1 - share) * mixture.shares, share * added.shares)
    return MapMixture((*mixture.maps, *added.maps), shares)
