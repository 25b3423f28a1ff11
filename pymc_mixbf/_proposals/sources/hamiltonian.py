"""Hamiltonian Monte Carlo on many short chains at once."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._mixtures.component import CovarianceFactor, fit_factor
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.target import Target

PILOT_GRADIENTS = 250  # that one chain of `run_pilot` takes
_LEAPFROG_STEPS = 4  # in a well-scaled metric, about a quarter of an orbit
_COSTLY_GRADIENT, _FEW_DIMENSIONS = 5e-4, 20  # nominal seconds
_DIVERGENT = np.exp(-100)  # a chance of acceptance that only a blown-up trajectory has
_JUMPS = 8  # the fewest in a sweep of the discrete coordinates


@dataclass
class States:
    x: FloatArray
    logp: FloatArray
    gradient: FloatArray

    @classmethod
    def at(cls, target: Target, x: FloatArray) -> "States":
        logp, gradient = target.logp_and_gradient(x)
        return cls(x.copy(), logp, np.nan_to_num(gradient, posinf=0, neginf=0))

    def __getitem__(self, rows: Any) -> "States":
        """A copy."""
        return States(self.x[rows].copy(), self.logp[rows].copy(), self.gradient[rows].copy())

    @property
    def conditional_scale(self) -> FloatArray:
        """Each coordinate's standard deviation given the others, roughly."""
        scale = 1 / np.maximum(self.gradient.std(axis=0), 1e-12)
        return np.minimum(scale, np.maximum(self.x.std(axis=0), 1e-3 * scale))

    def take(self, where: np.ndarray, other: "States") -> None:
        self.x[where], self.logp[where] = other.x[where], other.logp[where]
        self.gradient[where] = other.gradient[where]


class Metric(Protocol):
    """A square root of a covariance, such as a `CovarianceFactor`, and its transpose."""

    def times(self, v: FloatArray) -> FloatArray: ...

    def pull_back(self, gradient: FloatArray) -> FloatArray: ...


def transition(
    target: Target,
    chains: States,
    factor: Metric,
    step: FloatArray,
    leapfrog_steps: int,
    rng: np.random.Generator,
) -> FloatArray:
    """Move the continuous coordinates in place. Returns each chain's chance of acceptance."""
    step, smooth = step[:, None], ~target.discrete
    momentum = rng.standard_normal(chains.x.shape)
    before = chains.logp - 0.5 * np.square(momentum).sum(axis=1)
    end = chains
    for _ in range(leapfrog_steps):
        momentum = momentum + step / 2 * factor.pull_back(end.gradient)
        end = States.at(target, end.x + step * factor.times(momentum) * smooth)
        momentum = momentum + step / 2 * factor.pull_back(end.gradient)
    gain = end.logp - 0.5 * np.square(momentum).sum(axis=1) - before
    chance = np.exp(np.minimum(0, np.nan_to_num(gain, nan=-np.inf)))
    chains.take(rng.random(len(chance)) < chance, end)
    return chance


@dataclass(frozen=True)
class Kernel:
    """A Markov chain that leaves any target invariant, and mixes well on one of this covariance."""

    factor: CovarianceFactor
    step: float

    @classmethod
    def for_normal(cls, factor: CovarianceFactor) -> "Kernel":
        return cls(factor, max(1, len(factor.scale)) ** -0.25)

    @staticmethod
    def cost(target: Target) -> float:
        """Nominal seconds for one move of one point."""
        call = 1.5e-6 + 3e-8 * target.dimension  # a point's share of the fixed cost of a batch
        if _walks(target):
            return 2 * (target.cost + call)
        jumps = max(_JUMPS, int(target.discrete.sum())) if target.discrete.any() else 0
        return (_LEAPFROG_STEPS + 1) * (target.gradient_cost + call) + jumps * (target.cost + call)

    def move(
        self, target: Target, x: FloatArray, moves: int, rng: np.random.Generator
    ) -> tuple[FloatArray, float]:
        """The points after so many moves, and the mean chance of acceptance."""
        if _walks(target):
            return self._walk(target, x, moves, rng)
        chains, chances = States.at(target, x), [np.ones(len(x))] * bool(target.discrete.all())
        for _ in range(moves):
            if not target.discrete.all():
                step = 1.3 * self.step * np.exp(-rng.exponential(0.5, len(x)))
                chances.append(transition(target, chains, self.factor, step, _LEAPFROG_STEPS, rng))
            if target.discrete.any():
                chains = _sweep(target, chains, self.factor.scale, rng)
        return chains.x, float(np.mean(chances))

    def _walk(
        self, target: Target, x: FloatArray, moves: int, rng: np.random.Generator
    ) -> tuple[FloatArray, float]:
        """Random-walk Metropolis, where a gradient would take many calls or mean nothing."""
        logp, accepted = target.logp(x), 0.0
        for _ in range(moves):
            proposed = x + self.factor.times(1.5 * self.step**2 * rng.standard_normal(x.shape))
            value = target.logp(proposed)
            accept = -rng.exponential(size=len(x)) < value - logp
            x, logp = np.where(accept[:, None], proposed, x), np.where(accept, value, logp)
            accepted += accept.mean() / moves
        return x, accepted

    def divergent_share(self, target: Target, x: FloatArray, rng: np.random.Generator) -> float:
        """How often a move from the posterior draws `x` meets curvature too sharp to follow."""
        chains, step = States.at(target, x), np.full(len(x), self.step)
        chances = [
            transition(target, chains, self.factor, step, _LEAPFROG_STEPS, rng) for _ in range(4)
        ]
        return float(np.mean(np.array(chances) < _DIVERGENT))


def _walks(target: Target) -> bool:
    """In few dimensions a random walk does nearly as well, at a tenth of a costly move."""
    costly = target.gradient_cost > _COSTLY_GRADIENT and target.dimension <= _FEW_DIMENSIONS
    return (target.density.black_box or costly) and not target.discrete.any()


def _sweep(target: Target, chains: States, scale: FloatArray, rng: np.random.Generator) -> States:
    """Metropolis steps in each discrete coordinate, of lengths from one to several `scale`."""
    x, logp, n = chains.x, chains.logp, len(chains.x)
    coordinates = np.flatnonzero(target.discrete)
    for j in rng.permutation(np.tile(coordinates, max(1, _JUMPS // len(coordinates)))):
        proposed = x.copy()
        length = np.floor(np.maximum(2.0, 4 * scale[j]) ** rng.random(n))
        proposed[:, j] += rng.choice([-1, 1], n) * length
        value = target.logp(proposed)
        accept = -rng.exponential(size=n) < value - logp
        x, logp = np.where(accept[:, None], proposed, x), np.where(accept, value, logp)
    return States.at(target, x)


@dataclass(frozen=True)
class PilotChains:
    """Rough posterior draws, (draw, chain, ...), which never enter an estimate."""

    x: FloatArray
    logp: FloatArray
    gradient: FloatArray
    kernel: Kernel

    @cached_property
    def flat(self) -> States:
        d = self.x.shape[-1]
        return States(self.x.reshape(-1, d), self.logp.ravel(), self.gradient.reshape(-1, d))

    def continued(self, target: Target, rng: np.random.Generator) -> "PilotChains":
        """As many draws again, from where the chains ended."""
        draws = [self.x[-1]]
        for _ in self.x:
            draws.append(self.kernel.move(target, draws[-1].copy(), 2, rng)[0])
        x = np.array(draws[1:])
        logp, gradient = target.logp_and_gradient(x.reshape(-1, x.shape[2]))
        return PilotChains(x, logp.reshape(x.shape[:2]), gradient.reshape(x.shape), self.kernel)


def run_pilot(
    target: Target,
    starts: FloatArray,
    factor: CovarianceFactor,
    effort: int,
    rng: np.random.Generator,
) -> PilotChains:
    """Windows of adaptation, the last of which is kept. `effort` multiplies the work."""
    chains = States.at(target, starts)
    n, d = starts.shape
    # Where the gradient is steep, a first step must be short.
    step = 0.5 / np.maximum(
        d**0.25, np.linalg.norm(factor.pull_back(chains.gradient), axis=1) ** 0.5
    )
    leapfrog_steps, reach = int(5 * np.sqrt(effort)), factor.scale
    for window, length in enumerate(effort * np.array([10, 8, 8, 8, 16])):
        history = []
        for _ in range(length):
            chance = transition(
                target, chains, factor, step * rng.uniform(0.5, 1.3, n), leapfrog_steps, rng
            )
            step = np.minimum(step * np.exp((1.5 if window < 2 else 0.6) * (chance - 0.7)), 1.5)
            if target.discrete.any():
                chains = _sweep(target, chains, np.maximum(factor.scale, reach), rng)
            history.append((chains.x.copy(), chains.logp.copy(), chains.gradient.copy()))
        x, logp, gradient = map(np.array, zip(*history, strict=True))
        if window == 4:
            break
        # A chain that is stuck, or far behind, restarts from another.
        low, middle = np.quantile(chains.logp, [0.25, 0.5])
        behind = chains.logp < low - 3 * (middle - low) - 10 - 2 * np.sqrt(d)
        sound = ~behind & (step > np.median(step) / 10)
        donors = rng.choice(np.flatnonzero(sound), n) if sound.any() else np.arange(n)
        chains.take(~sound, chains[donors])
        step = np.where(sound, step, step[donors])
        late = slice(length // 2, None), sound if sound.any() else slice(None)
        # Centring each chain on itself keeps far-apart modes from inflating the factor.
        points = x[late] - (x[late].mean(axis=0) if window < 2 else 0)
        points, scores = points.reshape(-1, d), gradient[late].reshape(-1, d)
        if target.discrete.any():
            points = points + target.discrete * rng.uniform(-0.5, 0.5, points.shape)
            scores = np.where(target.discrete, (points.mean(0) - points) / points.var(0), scores)
        factor = fit_factor(points, np.full(len(points), 1 / len(points)), scores, factor)[1]
        step = np.sqrt(step * 0.7 * d**-0.25)
    return PilotChains(x, logp, gradient, Kernel(factor, float(np.median(step))))
