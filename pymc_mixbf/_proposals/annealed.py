"""The last resort: carry each point from a simple density to the posterior (Neal, 2001)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_mixbf._proposals.affine import Shape, fit_shape
from pymc_mixbf._proposals.hamiltonian import Kernel
from pymc_mixbf._proposals.points import log_normal
from pymc_mixbf._proposals.trial import Trial, power_of_two
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.ratios import log_sum, normalised, tempered
from pymc_mixbf._targets.target import Target, without_nan

_MOST_SECONDS = 0.04  # nominal, for one point
_MOST_STEPS = 512
_KERNELS = 32


@dataclass(frozen=True)
class Integers:
    """Independent whole numbers, each from Cauchy kernels that are rounded: none is left out."""

    centres: FloatArray  # (coordinate, kernel)
    shares: FloatArray
    widths: FloatArray  # (coordinate, 1)

    @classmethod
    def fitted(cls, draws: FloatArray) -> "Integers":
        picked = np.quantile(draws, (np.arange(_KERNELS) + 0.5) / _KERNELS, axis=0, method="lower")
        counted = [np.unique(column, return_counts=True) for column in picked.T]
        centres, shares = np.zeros((2, len(counted), max([1, *(len(v) for v, _ in counted)])))
        for j, (values, counts) in enumerate(counted):
            centres[j, : len(values)], shares[j, : len(values)] = values, counts / _KERNELS
        least = min(0.05, 0.3 / max(1, len(counted)))
        return cls(centres, shares, np.maximum(least, 0.1 * (draws.std(axis=0) - 1))[:, None])

    def draw(self, size: int, rng: np.random.Generator) -> FloatArray:
        count = len(self.centres)
        chosen = (np.cumsum(self.shares, axis=1)[:, :-1] < rng.random((size, count, 1))).sum(axis=2)
        noise = self.widths[:, 0] * rng.standard_cauchy((size, count))
        return np.round(self.centres[np.arange(count), chosen] + noise)

    def log_density(self, z: FloatArray) -> FloatArray:
        square = np.square(z[..., None] - self.centres) + self.widths**2 - 0.25
        mass = (self.shares * np.arctan2(self.widths, square)).sum(axis=2) / np.pi
        return np.log(mass).sum(axis=1)


@dataclass(frozen=True)
class Base:
    """A mixture of normal densities for the continuous coordinates, and `Integers` for the rest."""

    normals: tuple[tuple[FloatArray, Shape], ...]
    shares: FloatArray
    integers: Integers
    discrete: BoolArray

    @classmethod
    def fitted(cls, x: FloatArray, score: FloatArray | None, discrete: BoolArray) -> "Base":
        smooth = x[:, ~discrete]
        centre, shape = smooth.mean(axis=0), Shape.diagonal(np.maximum(smooth.std(axis=0), 1e-9))
        if len(centre):
            centre, shape = fit_shape(smooth, np.full(len(x), 1 / len(x)), score, shape)
        return cls(((centre, shape),), np.ones(1), Integers.fitted(x[:, discrete]), discrete)

    def draw(self, size: int, rng: np.random.Generator) -> FloatArray:
        x = np.empty((size, len(self.discrete)))
        x[:, self.discrete] = self.integers.draw(size, rng)
        smooth = rng.standard_normal((size, (~self.discrete).sum()))
        chosen = rng.choice(len(self.shares), size, p=self.shares)
        for k, (centre, shape) in enumerate(self.normals):
            smooth[chosen == k] = centre + shape.times(smooth[chosen == k])
        x[:, ~self.discrete] = smooth
        return x

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        white = [shape.solve(x[:, ~self.discrete] - centre) for centre, shape in self.normals]
        shapes = [shape for _, shape in self.normals]
        parts = np.array([log_normal(u) - s.log_det for u, s in zip(white, shapes, strict=True)])
        parts += np.log(self.shares)[:, None]
        gradient = np.zeros(x.shape)
        for member, u, shape in zip(normalised(parts, axis=0), white, shapes, strict=True):
            gradient[:, ~self.discrete] -= member[:, None] * shape.push_forward(u)
        return log_sum(parts, axis=0) + self.integers.log_density(x[:, self.discrete]), gradient


class _Between:
    """The target to the power `beta`, times the base to the power ``1 - beta``."""

    def __init__(self, target: Target, base: Base, beta: float) -> None:
        self._target, self._base, self._beta = target, base, beta
        self.discrete = target.discrete

    def _mixed(self, base: FloatArray, target: FloatArray) -> FloatArray:
        return (1 - self._beta) * base + self._beta * target

    def logp(self, x: FloatArray) -> FloatArray:
        return without_nan(self._mixed(self._base.logp_and_gradient(x)[0], self._target.logp(x)))

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        base, target = self._base.logp_and_gradient(x), self._target.logp_and_gradient(x)
        return without_nan(self._mixed(base[0], target[0])), self._mixed(base[1], target[1])


@dataclass(frozen=True)
class Annealed:
    """Its "density" at the end of a path is the target's over the path's importance weight."""

    target: Target
    base: Base
    kernel: Kernel
    steps: int
    group = 1

    @property
    def cost(self) -> float:
        return self.steps * Kernel.cost(self.target) * 1.5

    @property
    def description(self) -> str:
        return f"annealed in {self.steps} steps"

    def _travel(
        self, x: FloatArray, betas: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """The ends of the paths, and their log weights in the forward direction."""
        log_weight = np.zeros(len(x))
        for step, (before, beta) in enumerate(pairwise(betas), start=1):
            gap = self.target.logp(x) - self.base.logp_and_gradient(x)[0]
            log_weight += abs(beta - before) * gap
            if step < self.steps:
                between: Any = _Between(self.target, self.base, beta)
                x = self.kernel.move(between, x, 1, rng)
        return x, without_nan(log_weight)

    @property
    def _betas(self) -> FloatArray:
        """Closer at both ends, where one density's tails are new to the other."""
        return (1 - np.cos(np.linspace(0, np.pi, self.steps + 1))) / 2

    def draw(self, size: int, rngs: Sequence[np.random.Generator]) -> tuple[FloatArray, FloatArray]:
        x = np.concatenate([self.base.draw(size, rng) for rng in rngs])
        x, log_weight = self._travel(x, self._betas, rngs[0])
        return x, np.where(np.isfinite(log_weight), self.target.logp(x) - log_weight, np.inf)

    def log_density(self, x: FloatArray) -> FloatArray:
        """From one path backwards, which serves a bridge estimate as a density would."""
        rng = np.random.default_rng(np.frombuffer(x[0].tobytes(), np.uint32))
        return self.target.logp(x) - self._travel(x, self._betas[::-1], rng)[1]


def fit_annealed(target: Target, base: Base, kernel: Kernel, rng: np.random.Generator) -> Trial:
    """Lengthen the paths until the weights are even enough, stop improving or cost too much."""
    proposal, before = Annealed(target, base, kernel, 8), np.inf
    while True:
        trial = Trial.of(target, proposal, power_of_two(0.5 / proposal.cost, 64, 1024), rng)
        spread = float(np.var(trial.log_ratio[np.isfinite(trial.log_ratio)]))
        longest = min(_MOST_STEPS / proposal.steps, _MOST_SECONDS / proposal.cost)
        if trial.efficiency > 0.35 or longest < 2 or not spread < before:
            return trial
        if len(base.normals) == 1 and len(trial.x) * trial.efficiency > 50 + 2 * target.dimension:
            x = trial.x[rng.choice(len(trial.x), 1024, p=tempered(trial.log_ratio, 0.2))]
            base = Base.fitted(x, None, target.discrete)
        factor, before = power_of_two(spread, 2, min(8, longest / 1.4)), spread
        proposal = replace(proposal, base=base, steps=proposal.steps * factor)
