"""The first rounds of a pool: one from each source of points that the target allows."""

from collections.abc import Iterator

import numpy as np

from pymc_mixbf._mixtures.clusters import clustered
from pymc_mixbf._mixtures.component import fit_component
from pymc_mixbf._mixtures.density import FEW_DIMENSIONS, Mixture
from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._mixtures.refit import CURVED, loss
from pymc_mixbf._mixtures.rounds import draw_round, round_size
from pymc_mixbf._proposals.family import Family, MixtureFamily
from pymc_mixbf._proposals.sources.derivative_free import modes_by_values
from pymc_mixbf._proposals.sources.exploration import Exploration

_MOST_CLUSTERS = 32  # of the particles; more cost more than they gain
_CHAIN_CLUSTERS = 4  # a costly model has only so many chains


def first_pool(
    family: Family, sources: Exploration, rng: np.random.Generator
) -> tuple[Pool, Mixture]:
    """With the mixture that serves all its points best."""
    pool = Pool(family)
    if sources.is_derivative_free and (found := modes_by_values(sources, pool, rng)):
        return found
    mixtures = list(_mixtures(family, sources))  # the check needs their sources in any case
    sizes, related = [round_size(pool, m) for m in mixtures], _related(family, sources)
    if related is not None:
        pool.add(related, round_size(pool, related), rng)
        draw_round(pool, related, rng)  # its own points cannot show where this target outgrew it
        if pool.is_informative and pool.misfit(related) < CURVED:
            return pool, related
    for mixture, size in zip(mixtures, sizes, strict=True):
        pool.add(mixture.with_tails(2), size, rng)
    return pool, min(filter(None, [related, *mixtures]), key=lambda mixture: loss(mixture, pool))


def _related(family: Family, sources: Exploration) -> Mixture | None:
    """That of a related target, if it is of the same coordinates."""
    start = sources.start
    return start.mixture if start and np.array_equal(start.outer, family.outer) else None


def _mixtures(family: Family, sources: Exploration) -> Iterator[Mixture]:
    outer = family.outer
    if not isinstance(family, MixtureFamily):
        yield sources.outer_mixture(outer)
        if len(outer) <= FEW_DIMENSIONS and np.isin(outer, sources.disputed).any():
            x = sources.chains.flat.x[:, outer]
            yield clustered(x, np.full(len(x), 1 / len(x)), _CHAIN_CLUSTERS)
        return
    if (at_modes := sources.all_modes()) is not None:
        yield at_modes
    if sources.is_nearly_normal:
        return
    draws, guess = sources.chains.flat, sources.chains.kernel.factor
    for scores in (draws.gradient, None):
        weight = np.full(len(draws.x), 1 / len(draws.x))
        yield Mixture.of([fit_component(draws.x, weight, scores, guess)])
    if family.dimension <= FEW_DIMENSIONS and sources.smc is not None:
        x = sources.smc.x
        yield clustered(x, np.full(len(x), 1 / len(x)), _MOST_CLUSTERS)
