"""A mixture of many maps, fitted to a long survey from the prior: for ridges, arms and shells."""

import numpy as np

from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.scouts import scout, scouting_cost
from pymc_mixbf._proposals.explore.survey import Survey
from pymc_mixbf._proposals.kind import Fitted, Kind, has_gradient
from pymc_mixbf._proposals.maps.clusters import Clusters
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.patch import misses_mass, patched
from pymc_mixbf._proposals.maps.pool import Pool
from pymc_mixbf._proposals.maps.refit import FEW_DIMENSIONS, mixture_of, tried
from pymc_mixbf._proposals.proposal import BEYOND_REACH, Mapped, Sample
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import normalised, thinned

_PARTICLES, _SECONDS = 4096, 1.5  # a part with a thousandth of the mass is then seldom empty
_LEAST_PARTICLES, _USUAL_MOVES = 1024, 80  # that those seconds must buy
_MOST_SPLITS = 5  # to 32 maps; more cost more than they gain
_ROUND, _MOST_ROUNDS = 8192, 5  # of importance sampling with heavy tails, to find what is missed
_USUAL_ROUNDS, _ROUND_SECONDS = 3, 0.3  # nominal, of fitting and weighing the maps; as measured
_LEEWAY = 3.0  # by which more is left to the final patch in each round, as refits gain less
_OUTINGS = 3  # of scouts, which must all find little before it stops: one may overlook an arm
_LEADS = 4  # the heaviest points of a round, from which to climb
_EM_POINTS = 4096
# A point with a larger weight would pass for a cluster, and leave the rest too few maps.
_HEAVIEST, _CAPPINGS = 4 / _EM_POINTS, 4
_CURVED = 0.7  # below this efficiency, a posterior has a shape that few maps cannot follow
_TAILS = 2.0  # multiples of the usual weight: a cluster's edge is where the posterior goes on
_THRIFT = 0.2  # the power of the cost; under 1, since a trial understates the variance of few maps
_MOST_MODES = 16  # more are mostly points of a ridge, which the particles cover


class Particles(Kind):
    name = "particles"

    def applies(self, known: Exploration) -> bool:
        target = known.target
        cheap = Survey.seconds(target, _LEAST_PARTICLES, _USUAL_MOVES) < _SECONDS
        return cheap and target.dimension <= FEW_DIMENSIONS and not target.discrete.any()

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        return best.efficiency < _CURVED

    def fitting_cost(self, known: Exploration) -> float:
        target = known.target
        survey = min(_SECONDS, Survey.seconds(target, _PARTICLES, _USUAL_MOVES))
        weighing = _ROUND_SECONDS + 2 * _ROUND * target.cost
        return (
            survey + _USUAL_ROUNDS * weighing + min(_SECONDS, _USUAL_ROUNDS * scouting_cost(target))
        )

    def fit(self, known: Exploration) -> Fitted | None:
        target, rng = known.target, known.rng
        if (survey := known.survey(_PARTICLES, _SECONDS)) is None:
            return None
        x, log_mass = survey.x, survey.log_mass
        mixture = _clustered(known, x, np.full(len(x), 1 / len(x)), log_mass)
        mixture, pool = _with_modes(known, mixture, log_mass), Pool(target.logp, x.shape[1], _ROUND)
        if known.guide is not None:  # which may reach what the survey did not
            pool.add(mixture_of(known.guide), rng)
        scouting = scouting_cost(target) if has_gradient(known) else np.inf
        for done in range(_MOST_ROUNDS):
            pool.add(mixture.with_tails(2 * _TAILS).defended(), rng)
            leeway = _LEEWAY ** (done - 1)
            for outing in range(_OUTINGS if (done + 1) * scouting < _SECONDS else 0):
                # What has been found, however light, would draw the scouts away from the rest.
                reached = patched(mixture, pool) if outing else mixture
                scout(target, reached, pool, known.surveyed, rng)
                if not done or misses_mass(mixture, pool, leeway):
                    break
            if done and not misses_mass(mixture, pool, leeway):
                break
            if known.searched:
                known.search.follow(pool.x[np.argsort(-pool.log_ratio)[:_LEADS]])
            if pool.effective_size > _LEAST_PARTICLES / 8:
                x, weight = _leaning(mixture, pool, rng)
                mixture, log_mass = _clustered(known, x, weight, pool.log_mass), pool.log_mass
            mixture = _with_modes(known, mixture, log_mass)
        if misses_mass(mixture, pool):
            mixture = patched(mixture, pool)
        known.remember(pool)
        mixture = mixture.with_tails(_TAILS).defended()
        known.guide = tried(target, mixture, rng)
        warning = known.search.modes_warning if known.searched else None
        return Fitted(Mapped(target, mixture), warning, is_scouted=scouting < _SECONDS)


def _leaning(
    mixture: MapMixture, pool: Pool, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Weighted points that favour what the mixture serves worst, and thin arms and tails."""
    depth = np.clip(pool.logp.max() - pool.logp, 0, 100) * min(0.25, 1.5 / pool.x.shape[1])
    weight = normalised(pool.log_ratio + np.clip(pool.excess(mixture), 0, BEYOND_REACH) / 2 + depth)
    for _ in range(_CAPPINGS):
        weight = np.minimum(weight, _HEAVIEST)
        weight /= weight.sum()
    kept, weight = thinned(weight, _EM_POINTS, rng)
    return pool.x[kept], weight


def _clustered(
    known: Exploration, x: FloatArray, weight: FloatArray, log_mass: float
) -> MapMixture:
    """As many maps as pay for their cost, by the variance of their ratios."""
    target, clusters = known.target, Clusters(x, weight)
    tries, logp = [clusters.mixture()], target.logp(x) - log_mass
    for _ in range(_MOST_SPLITS):
        clusters.split()
        tries.append(clusters.mixture())

    def loss(mixture: MapMixture) -> float:
        parameters = len(mixture.maps) * (x.shape[1] + 1) * (x.shape[1] + 2) / 2
        ratios = np.exp(np.minimum(logp - mixture.log_density(x), 2 * BEYOND_REACH))
        optimism = np.exp(parameters * (weight @ weight))  # as in Akaike's criterion
        return (weight @ ratios) * optimism * (target.cost + mixture.cost) ** _THRIFT

    return min(tries, key=loss)


def _with_modes(known: Exploration, mixture: MapMixture, log_mass: float) -> MapMixture:
    """With a map at each known mode that it does not reach."""
    modes = known.search.modes if known.searched else []
    if len(modes) > _MOST_MODES:
        modes = [mode for mode in modes if not mode.is_bent][:_MOST_MODES]
    if not modes:
        return mixture
    centres = np.array([mode.normal.centre for mode in modes])
    excess = known.target.logp(centres) - mixture.log_density(centres) - log_mass
    missed = [mode for mode, e in zip(modes, excess, strict=True) if e > BEYOND_REACH / 2]
    # Laplace's approximation may overstate the mass of a bent one by any amount.
    own = [min(m.log_mass, log_mass - 3) if m.is_bent else m.log_mass for m in missed]
    masses = np.append(np.log(mixture.shares) + log_mass, own)
    maps = [*mixture.maps, *(mode.normal for mode in missed)]
    return MapMixture.of(maps, normalised(masses)) if missed else mixture
