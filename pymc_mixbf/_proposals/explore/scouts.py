"""Walk from the edge of each map of a proposal to where it serves the posterior worst.

Independent proposals seldom land on a thin arm that bends away from the last map, but Hamiltonian
moves in that map's own shape follow it.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._proposals.explore.hamiltonian import States, transition
from pymc_mixbf._proposals.maps.clusters import clustered
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.maps.pool import Pool
from pymc_mixbf._proposals.proposal import BEYOND_REACH
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._targets.target import Target

_SECONDS, _FEWEST, _MOST = 0.2, 32, 128  # nominal, for one outing, and the scouts on it
_MOVES, _LEAPFROG_STEPS = 16, 8  # at the usual step, a move is about as long as a map
_FIRST_STEP, _ACCEPTANCE = 0.2, 0.7  # a map of a curved ridge is a few times wider than the ridge
_LEADERS = 1 / 16  # share of the scouts: enough to follow several arms at once
_LOOKED_AT = 2048  # of the worst points, and of the rest; finding the nearest map is costly
_FEWEST_FOUND = 32  # points; fewer give no shape
_ROUND_SHARE = 1 / 4  # of a usual round, since the part is small
_TAILS = 2.0  # multiples of the usual weight, since its maps are rough
_SPLITS = 4  # to 16 maps at the most


@dataclass(frozen=True)
class _OwnShapes:
    """A square root of a covariance for each scout."""

    factors: FloatArray

    def times(self, v: FloatArray) -> FloatArray:
        return np.einsum("ni,nij->nj", v, self.factors)

    def pull_back(self, gradient: FloatArray) -> FloatArray:
        return np.einsum("nij,nj->ni", self.factors, gradient)


def _count(target: Target) -> int:
    each = _MOVES * _LEAPFROG_STEPS * target.gradient_cost
    return power_of_two(_SECONDS / each, _FEWEST, _MOST)


def scouting_cost(target: Target) -> float:
    """Nominal seconds."""
    return _count(target) * _MOVES * _LEAPFROG_STEPS * target.gradient_cost


def scout(
    target: Target, mixture: MapMixture, pool: Pool, leads: FloatArray, rng: np.random.Generator
) -> None:
    """Give the pool a round from maps over whatever scouts find out of the mixture's reach.

    They start from the pool's points, and from `leads`, which were found in some other way.
    """
    excess = target.logp(leads) - mixture.log_density(leads) - pool.log_mass
    x, excess = np.concatenate([pool.x, leads]), np.append(pool.excess(mixture), excess)
    starts = _edges(mixture, x, excess, _count(target))
    x = _scouted(target, mixture, starts, pool.log_mass + BEYOND_REACH, rng)
    if len(x) >= _FEWEST_FOUND:
        beyond = clustered(x, np.full(len(x), 1 / len(x)), _SPLITS)
        pool.add(beyond.with_tails(_TAILS), rng, _ROUND_SHARE)


def _edges(mixture: MapMixture, x: FloatArray, log_ratio: FloatArray, count: int) -> FloatArray:
    """Starts for the scouts: the points that each map serves worst, as many for one as another.

    The worst over all maps would leave out a light one, and an arm ends in a light one.
    """
    order = np.argsort(-log_ratio)[: np.isfinite(log_ratio).sum()]
    order = np.append(order[:_LOOKED_AT], evenly(order[_LOOKED_AT:], _LOOKED_AT))
    nearest = mixture.nearest(x[order])
    place = np.empty(len(order), int)
    for k in range(len(mixture.maps)):
        place[nearest == k] = np.arange((nearest == k).sum())
    return x[order[np.argsort(place, kind="stable")[:count]]]


def _scouted(
    target: Target, mixture: MapMixture, starts: FloatArray, reach: float, rng: np.random.Generator
) -> FloatArray:
    """The points visited where the log ratio of the target to the mixture is over `reach`.

    A scout keeps a move that raises its ratio, and once beyond reach, any move that stays there.
    Half way, half of the others join the leaders. These are no draws from the posterior.
    """
    factors = np.array([one.shape.times(np.eye(target.dimension)) for one in mixture.maps])
    scouts, step = States.at(target, starts), np.full(len(starts), _FIRST_STEP)
    log_ratio, found = scouts.logp - mixture.log_density(starts), []
    for move in range(_MOVES):
        if move == _MOVES // 2:
            ahead = log_ratio >= min(reach, np.quantile(log_ratio, 1 - _LEADERS))
            own = np.arange(len(step))
            rows = np.where(
                ahead | (rng.random(len(own)) < 0.5), own, rng.choice(own[ahead], len(own))
            )
            scouts, step, log_ratio = scouts[rows], step[rows], log_ratio[rows]
        moved, shapes = scouts[:], _OwnShapes(factors[mixture.nearest(scouts.x)])
        jittered = step * rng.uniform(0.5, 1.3, len(step))
        step *= np.exp(
            transition(target, moved, shapes, jittered, _LEAPFROG_STEPS, rng) - _ACCEPTANCE
        )
        new = moved.logp - mixture.log_density(moved.x)
        kept = (new > np.minimum(log_ratio, reach)) & (moved.x != scouts.x).any(axis=1)
        found.append(moved.x[kept & (new > reach)])
        scouts.take(kept, moved)
        log_ratio = np.where(kept, new, log_ratio)
    return np.concatenate(found)
