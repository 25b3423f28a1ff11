"""Affine maps fitted to pilot chains, with more of them where the posterior curves."""

from dataclasses import replace

import numpy as np

from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.hamiltonian import PilotChains
from pymc_mixbf._proposals.explore.scales import is_funnel
from pymc_mixbf._proposals.explore.scouts import scout, scouting_cost
from pymc_mixbf._proposals.judge import chain_excess
from pymc_mixbf._proposals.kind import FAIR, GOOD, Fitted, Kind, has_gradient
from pymc_mixbf._proposals.maps.affine import AffineMap, fit_affine
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.patch import misses_mass, patched
from pymc_mixbf._proposals.maps.pool import Pool
from pymc_mixbf._proposals.maps.refit import (
    FEW_DIMENSIONS,
    empty_pool,
    grown,
    mixture_of,
    refined,
    tried,
    with_best_tails,
)
from pymc_mixbf._proposals.proposal import BEYOND_REACH, Sample
from pymc_mixbf._records import FloatArray

_FEW_MAPS = 8  # beyond these, a further map seldom pays for its cost
_FIT_SECONDS = 3e-6  # of fitting a map, for each coordinate of each point
_NORMAL_DIMENSIONS = 150  # with more latent variables, their scales are too skewed for one map
_SCOUTING_SECONDS = 1.0  # nominal; on a costlier model, a thin arm is within the error
_MOST_ADDED = 6
_GUIDING = 0.02  # the least efficiency at which a sample says where the posterior is
_USABLE = 0.15  # below this efficiency, the pilot chains may not have settled


class Mixture(Kind):
    name = "mixture"

    def applies(self, known: Exploration) -> bool:
        return not (known.target.discrete.any() or known.target.density.noisy)

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        if known.chains is not None and known.chains is known.mapped_chains:
            return False
        one_map = known.target.dimension > FEW_DIMENSIONS
        return best.efficiency < (FAIR if one_map and best.proposal.maps is None else GOOD)

    def fitting_cost(self, known: Exploration) -> float:
        points = 1500 + 3000 * (known.target.dimension <= FEW_DIMENSIONS)
        return known.pilot_cost + points * (
            known.target.gradient_cost + _FIT_SECONDS * known.target.dimension
        )

    def _chains(self, known: Exploration) -> PilotChains:
        return known.pilot()

    def fit(self, known: Exploration) -> Fitted | None:
        known.mapped_chains = self._chains(known)
        known.guide = sample = _from_chains(known, known.mapped_chains)
        several = known.searched and len(mixture_of(sample).maps) > 1 and known.search.modes
        warning = known.search.modes_warning if several else None
        return Fitted(with_best_tails(sample, known.rng), warning)


class OneMap(Mixture):
    """The same, tried early where a conditional proposal would need dense Hessians."""

    name = "one map"

    def applies(self, known: Exploration) -> bool:
        moderate = FEW_DIMENSIONS < known.target.dimension <= _NORMAL_DIMENSIONS
        return moderate and has_gradient(known) and not known.has_latent_variables

    def fit(self, known: Exploration) -> Fitted | None:
        return None if is_funnel(known.target, known.influence) else super().fit(known)


class LongerChains(Mixture):
    """The same, from chains that have had more time to settle."""

    name = "longer chains"

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        return best.efficiency < _USABLE and best.proposal.maps is not None

    def fitting_cost(self, known: Exploration) -> float:
        return super().fitting_cost(known) + 40_000 * known.target.gradient_cost

    def _chains(self, known: Exploration) -> PilotChains:
        return known.longer_pilot()


def _fitted_to(x: FloatArray, score: FloatArray | None, chains: PilotChains) -> AffineMap:
    return fit_affine(x, np.full(len(x), 1 / len(x)), score, chains.kernel.shape)


def _from_chains(known: Exploration, chains: PilotChains) -> Sample:
    target, rng, guide, draws = known.target, known.rng, known.guide, chains.half(0)
    if guide is not None and len(mixture_of(guide).maps) > 1 and guide.efficiency > _GUIDING:
        sample = guide  # one map would not span its modes
    else:
        maps = [_fitted_to(draws.x, score, chains) for score in (draws.gradient, None)]
        samples = [tried(target, MapMixture.of([one]), rng) for one in maps]
        best = max([*samples, *filter(None, [guide])], key=lambda sample: sample.efficiency)
        sample = refined(target, mixture_of(best), rng)
    few = len(mixture_of(sample).maps) <= _FEW_MAPS

    # A further map wherever a chain has settled beyond the proposal's reach.
    for _ in range(_MOST_ADDED):
        excess = np.median(chain_excess(sample, chains, rng), axis=0)
        if excess.max() < BEYOND_REACH or sample.efficiency < _GUIDING:
            break
        added = _fitted_to(chains.x[:, int(np.argmax(excess))], None, chains).widened(1.5)
        mixture = mixture_of(sample)
        shares = np.append(0.7 * mixture.shares, 0.3)
        sample = refined(target, replace(mixture, maps=(*mixture.maps, added), shares=shares), rng)
    if not few or target.dimension > FEW_DIMENSIONS:
        return sample
    pool = empty_pool(target)
    return _with_arms(known, grown(sample, rng, pool), pool)


def _with_arms(known: Exploration, sample: Sample, pool: Pool) -> Sample:
    """With maps along any thin arm that scouts find, such as that of a scale which may be zero."""
    target, rng, mixture = known.target, known.rng, mixture_of(sample)
    affordable = has_gradient(known) and scouting_cost(target) < _SCOUTING_SECONDS
    if not (affordable and _USABLE < sample.efficiency < GOOD):
        return sample
    scout(target, mixture, pool, known.surveyed, rng)
    if not misses_mass(mixture, pool):
        return sample
    known.remember(pool)
    return tried(target, patched(mixture, pool), rng)
