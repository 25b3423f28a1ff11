"""A second opinion on where the mass is: sequential Monte Carlo from the prior's side.

It uses no mode, chain or gradient, so it does not miss what they miss: a broad hill under a narrow
peak, say, where every optimisation ends on the peak. Its particles start and check the proposals,
and never enter an estimate.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.points import log_normal
from pymc_mixbf._stats.ratios import log_mean, next_power, normalised, resample
from pymc_mixbf._targets.target import Target

_KNOTS, _SPACING = np.linspace(-2.5, 2.5, 11, retstep=True)  # as fine as the draws can place them
_MOST_DRAWS = 8192
_PLATEAU_ELEMENTS = 1 << 21  # in six dimensions, they find a part with 1e-5 of the prior's mass
_FLAT_REACH = 2.0  # the log of how much further each standard deviation reaches under a flat prior
_STAGE_EFFICIENCY = 0.5  # the usual choice, which gives the fewest moves for a given error
_FEWEST_PARTICLES = 64  # with fewer, or with fewer moves, resampling leaves copies of one point
_FEWEST_MOVES, _USUAL_MOVES, _MOST_MOVES = 2, 6, 16  # at each stage
_ACCEPTANCE = 0.3  # near the best for both kinds of move
_CALL_SECONDS, _ELEMENT_SECONDS = 3e-4, 6e-8  # nominal, of a move: fixed, and for each coordinate


@dataclass(frozen=True)
class _Margins:
    """A broken line for each coordinate, from a standard normal to its prior's quantiles."""

    knots: FloatArray  # (coordinate, knot)
    discrete: BoolArray

    @classmethod
    def of(cls, prior: FloatArray, discrete: BoolArray, rng: np.random.Generator) -> Self:
        draws = prior[:_MOST_DRAWS]
        draws = draws + discrete * rng.uniform(-0.5, 0.5, draws.shape)
        draws = np.sort(np.where(np.isfinite(draws), draws, np.nan), axis=0)
        ranks = np.outer(ndtr(_KNOTS), np.isfinite(draws).sum(axis=0)).astype(int)
        knots = np.nan_to_num(np.take_along_axis(draws, ranks, axis=0)).T
        flat = (np.diff(knots) <= 0).any(axis=1, keepdims=True)
        return cls(knots + flat * np.sinh(_FLAT_REACH * _KNOTS), discrete)

    def at(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Points and their log density."""
        where = (u - _KNOTS[0]) / _SPACING
        piece = np.clip(where, 0, len(_KNOTS) - 2).astype(int)
        index = piece + len(_KNOTS) * np.arange(len(self.knots))
        low = self.knots.take(index)
        width = self.knots.take(index + 1) - low
        x = low + (where - piece) * width
        x[:, self.discrete] = np.round(x[:, self.discrete])
        return x, log_normal(u) - np.log(width / _SPACING).sum(axis=1)


class _Population:
    """Points `u`, standard normal at power 0, with the log of target over prior at each."""

    def __init__(self, target: Target, margins: _Margins, u: FloatArray) -> None:
        self._target, self._margins = target, margins
        self.u, self.gap = u, self._gap_at(u)
        self._turn, self._stride = 0.5, 1.0

    def _gap_at(self, u: FloatArray) -> FloatArray:
        x, log_density = self._margins.at(u)
        return finite_or_impossible(self._target.logp(x) - log_density)

    def move(self, power: float, moves: int, rng: np.random.Generator) -> None:
        """In turn a move that suits one round hill, and one that suits any shape."""
        n, d = self.u.shape
        centre, covariance = self.u.mean(axis=0), np.atleast_2d(np.cov(self.u.T))
        covariance += (d / n * np.diag(covariance) + 1e-30) * np.eye(d) * min(1, 4 * d / n)
        values, vectors = np.linalg.eigh(covariance)
        sd = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
        for _ in range(moves // 2):
            # Crank and Nicolson's, which leaves the particles' normal approximation as it is.
            white = (self.u - centre) @ vectors / sd
            new = np.sqrt(1 - self._turn**2) * white + self._turn * rng.standard_normal((n, d))
            odds = log_normal(white) - log_normal(new)
            share = self._offer(centre + (new * sd) @ vectors.T, odds, power, rng)
            self._turn = min(1.0, self._turn * np.exp(2 * (share - _ACCEPTANCE)))

            # Differential evolution, in some coordinates. A whole difference jumps between modes.
            moved = rng.random((n, d)) < float(d) ** -rng.random((n, 1))
            length = np.minimum(1, self._stride * np.exp(1.5 * rng.standard_normal((n, 1))))
            length[rng.random(n) < 0.1] = 1
            difference = self.u[rng.permutation(n)] - self.u[rng.permutation(n)]
            share = self._offer(self.u + length * moved * difference, 0.0, power, rng)
            self._stride = min(1.0, self._stride * np.exp(share - 1.5 * _ACCEPTANCE))

    def _offer(
        self, u: FloatArray, log_odds: FloatArray | float, power: float, rng: np.random.Generator
    ) -> float:
        gap = self._gap_at(u)
        log_odds = log_odds + power * (gap - self.gap) + log_normal(u) - log_normal(self.u)
        accepted = -rng.exponential(size=len(u)) < log_odds
        self.u[accepted], self.gap[accepted] = u[accepted], gap[accepted]
        return float(accepted.mean())


@dataclass(frozen=True)
class Particles:
    """Particles that share `log_mass` equally.

    However badly they mixed, the mass that they give any region is nearly unbiased. So it is
    seldom many times too large, though it is often far too small.
    """

    x: FloatArray
    log_mass: float


def _seconds(target: Target, particles: int, moves: float) -> float:
    """Nominal, for so many moves in all."""
    each = target.cost + _ELEMENT_SECONDS * target.dimension
    return moves * (_CALL_SECONDS + particles * each)


def smc_from_prior(
    target: Target, prior: FloatArray, most: int, seconds: float, rng: np.random.Generator
) -> Particles | None:
    """With up to `most` particles. None if `seconds` (nominal) would not get there."""
    d = target.dimension
    if _seconds(target, max(_FEWEST_PARTICLES, d), _FEWEST_MOVES * d) > seconds:
        return None
    margins = _Margins.of(prior, target.discrete, rng)
    first = _Population(target, margins, rng.standard_normal((2 * _FEWEST_PARTICLES, d)))
    stages = _stages_left(next_power(first.gap, 0.0, _STAGE_EFFICIENCY), d)
    count = most
    while count > _FEWEST_PARTICLES and (_seconds(target, count, _USUAL_MOVES * stages) > seconds):
        count //= 2
    calls = seconds / _seconds(target, count, 1)
    if calls < _FEWEST_MOVES * stages or count < d:
        return None

    # Only chance finds a raised part of a plateau, so the first stage then has far more points.
    many = min(_PLATEAU_ELEMENTS // d, int(seconds / target.cost)) * target.has_plateau
    particles = _Population(target, margins, rng.standard_normal((max(count, many), d)))
    if not np.isfinite(particles.gap).any():
        return None
    power, log_mass = 0.0, 0.0
    while power < 1:
        before, power = power, next_power(particles.gap, power, _STAGE_EFFICIENCY)
        if calls < -_MOST_MOVES:
            return None
        log_weight = (power - before) * particles.gap
        log_mass += log_mean(log_weight)
        rows = resample(normalised(log_weight), count, rng)
        particles.u, particles.gap = particles.u[rows], particles.gap[rows]
        moves = int(np.clip(calls / _stages_left(power, d), _FEWEST_MOVES, _MOST_MOVES))
        particles.move(power, moves, rng)
        calls -= moves
    return Particles(margins.at(particles.u)[0], float(log_mass))


def _stages_left(power: float, dimension: int) -> float:
    """As a normal posterior would need."""
    return 2 - np.sqrt(dimension / 2) * np.log(power) / 1.5
