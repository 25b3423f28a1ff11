"""Find thin arms of a posterior, such as the end of a ridge, that a mixture does not cover.

Independent proposals seldom land on an arm that bends away from the last component. Hamiltonian
chains that use that component's covariance, and move towards larger weights, follow it.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.pool import UNCOVERED, Pool
from pymc_mixbf._proposals.sources.hamiltonian import States, transition
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._targets.target import Target

_SECONDS, _FEWEST, _MOST = 0.2, 32, 512  # nominal, for one search; and its chains
_MOVES, _LEAPFROG_STEPS = 16, 8  # at the usual step, a move is as long as a component
_FIRST_STEP, _ACCEPTANCE = 0.2, 0.7  # a component is a few times wider than a curved ridge
_LEADERS = 1 / 16  # share of the chains: enough to follow several arms at once
_LOOKED_AT = 2048  # of the worst points, and of the rest; finding the nearest component is costly


@dataclass(frozen=True)
class _OwnFactors:
    """A square root of a covariance for each chain."""

    factors: FloatArray

    def times(self, v: FloatArray) -> FloatArray:
        return np.einsum("ni,nij->nj", v, self.factors)

    def pull_back(self, gradient: FloatArray) -> FloatArray:
        return np.einsum("nij,nj->ni", self.factors, gradient)


def along_arms(
    target: Target, mixture: Mixture, pool: Pool, rng: np.random.Generator
) -> FloatArray:
    """Points that the mixture does not cover, from chains that start at points of the pool."""
    count = _SECONDS / (_MOVES * _LEAPFROG_STEPS * target.gradient_cost)
    if count < _FEWEST / 4:  # on so costly a model, a thin arm is within the error
        return pool.x[:0]
    starts = _edges(mixture, pool.x, pool.log_weight(mixture), power_of_two(count, _FEWEST, _MOST))
    return _followed(target, mixture, starts, pool.log_mass + UNCOVERED, rng)


def _edges(mixture: Mixture, x: FloatArray, log_ratio: FloatArray, count: int) -> FloatArray:
    """The points that each component serves worst, as many for one as for another.

    The worst over all components would leave out a light one, and an arm ends in a light one.
    """
    order = np.argsort(-log_ratio)[: np.isfinite(log_ratio).sum()]
    order = np.append(order[:_LOOKED_AT], evenly(order[_LOOKED_AT:], _LOOKED_AT))
    nearest = mixture.nearest(x[order])
    place = np.empty(len(order), int)
    for k in range(len(mixture.components)):
        place[nearest == k] = np.arange((nearest == k).sum())
    return x[order[np.argsort(place, kind="stable")[:count]]]


def _followed(
    target: Target, mixture: Mixture, starts: FloatArray, reach: float, rng: np.random.Generator
) -> FloatArray:
    """The points visited where the log ratio of the target to the mixture is over `reach`.

    A chain keeps a move that raises its ratio, and once beyond reach, any move that stays there.
    Half way, half of the others join the leaders. These are no draws from the posterior.
    """
    factors = np.array([one.factor.times(np.eye(target.dimension)) for one in mixture.components])
    chains, step = States.at(target, starts), np.full(len(starts), _FIRST_STEP)
    log_ratio, found = chains.logp - mixture.log_density(starts), []
    for move in range(_MOVES):
        if move == _MOVES // 2:
            ahead = log_ratio >= min(reach, np.quantile(log_ratio, 1 - _LEADERS))
            own = np.arange(len(step))
            rows = np.where(
                ahead | (rng.random(len(own)) < 0.5), own, rng.choice(own[ahead], len(own))
            )
            chains, step, log_ratio = chains[rows], step[rows], log_ratio[rows]
        moved, own_factors = chains[:], _OwnFactors(factors[mixture.nearest(chains.x)])
        jittered = step * rng.uniform(0.5, 1.3, len(step))
        step *= np.exp(
            transition(target, moved, own_factors, jittered, _LEAPFROG_STEPS, rng) - _ACCEPTANCE
        )
        new = moved.logp - mixture.log_density(moved.x)
        kept = (new > np.minimum(log_ratio, reach)) & (moved.x != chains.x).any(axis=1)
        found.append(moved.x[kept & (new > reach)])
        chains.take(kept, moved)
        log_ratio = np.where(kept, new, log_ratio)
    return np.concatenate(found)
