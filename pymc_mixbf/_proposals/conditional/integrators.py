"""Unbiased estimates of the integral over the inner coordinates, from a normal approximation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._compat import cached_property
from pymc_mixbf._proposals.sources.newton import Normals, Solver
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._stats.points import lattice, log_normal
from pymc_mixbf._stats.ratios import log_mean, normalised
from pymc_mixbf._targets.blocks import Blocks
from pymc_mixbf._targets.target import Target

_COORDINATE_SECONDS = 2e-8  # of drawing and placing one coordinate
_TURNS, _ANGLE = 2, 0.7  # a move goes about a quarter of the way round a standard normal


@dataclass(frozen=True)
class Integrator(ABC):
    solver: Solver

    remark = ""
    evaluations = 1  # of the target that are held at once, for one estimate

    @property
    def inputs(self) -> int:
        """How many standard normal numbers an estimate starts from."""
        return len(self.solver.structure.head) + len(self.solver.structure.tail)

    @property
    def _point_cost(self) -> float:
        structure = self.solver.structure
        algebra = 1e-9 * self.inputs * (2 * structure.width + len(structure.head) / 5)
        return _COORDINATE_SECONDS * self.solver.target.dimension + algebra

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nominal seconds for one estimate."""

    @abstractmethod
    def estimate(
        self, normals: Normals, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Points and log estimates, for standard normal `w` by (outer point, estimate, input)."""

    @abstractmethod
    def estimate_at(self, normals: Normals, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The log estimate, given that it ends at `x`, which has a row for each outer point."""


class Joint(Integrator):
    """One importance ratio for all the inner coordinates."""

    @property
    def cost(self) -> float:
        return self.solver.target.cost + self._point_cost

    def estimate(
        self, normals: Normals, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        x = self.solver.place(normals, w)
        logp = self.solver.target.logp(x.reshape(-1, x.shape[2])).reshape(w.shape[:2])
        return x, logp - log_normal(w) + normals.log_det[:, None]

    def estimate_at(self, normals: Normals, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.estimate(normals, self.solver.standardise(normals, x[:, None]), rng)[1][:, 0]


@dataclass(frozen=True)
class Blockwise(Integrator):
    """Each block by its own quadrature, so that their variances add and do not multiply.

    The nodes are a lattice, shifted at random for each block, and so the rule is unbiased. A
    logistic map makes the integrand smooth and periodic, and then its error falls faster than any
    power.
    """

    blocks: Blocks
    nodes: int

    remark = ", block by block"

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.nodes

    @property
    def inputs(self) -> int:
        return len(self.solver.structure.head)

    @property
    def cost(self) -> float:
        summing = (
            5e-9 * self.blocks.totals.shape[0]
            + 2 * _COORDINATE_SECONDS * self.solver.target.dimension
        )
        return (self.nodes + 1) * (self.solver.target.cost + self._point_cost + summing)

    @cached_property
    def _rule(self) -> tuple[FloatArray, FloatArray]:
        """The lattice by (node, coordinate), and each coordinate's logistic scale."""
        structure = self.solver.structure
        sizes = np.bincount(structure.blocks)[structure.blocks]
        # The least error on normal and skewed integrands: wide in one dimension, less so in more.
        return lattice(self.nodes, int(sizes.max()))[:, structure.positions], 0.6 + 0.9 / sizes

    def estimate(
        self, normals: Normals, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        shift = rng.random((*w.shape[:2], len(self.solver.structure.tail)))
        return self._integrated(normals, w, shift, rng)

    def estimate_at(self, normals: Normals, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        u, v = np.split(self.solver.standardise(normals, x[:, None]), [self.inputs], axis=2)
        found = self._integrated(normals, u, expit(v / self._rule[1]), rng)
        return self.blocks.ending_at(self.solver.target, x, *found)

    def _integrated(
        self, normals: Normals, u: FloatArray, shift: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        (nodes, scale), structure = self._rule, self.solver.structure
        level = nodes + shift[:, :, None]
        level -= level >= 1
        below, above = np.log(np.maximum(level, 1e-300)), np.log1p(-level)
        heads = np.broadcast_to(u[:, :, None], (*level.shape[:3], u.shape[2]))
        w = np.concatenate([heads, scale * (below - above)], axis=3)
        x = self.solver.place(normals, w.reshape(len(w), -1, w.shape[3]))
        x = x.reshape(*w.shape[:3], -1)
        log_density = below + above
        if structure.positions.any():
            log_density = np.add.reduceat(log_density, np.flatnonzero(structure.positions == 0), 3)
        by_block = self.blocks.logp(self.solver.target, x)
        block_of = np.full(x.shape[-1], -1)
        block_of[structure.tail] = structure.blocks
        points, log_sum = sum_blocks(self.solver.target, x, block_of, by_block, log_density, rng)
        return points, log_sum + np.log(scale).sum() - log_normal(u) + normals.log_det[:, None]


def sum_blocks(
    target: Target,
    x: FloatArray,
    block_of: IntArray,
    by_block: FloatArray,
    log_density: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """A point with a node drawn for each block, and the log product of the blocks' mean ratios.

    `x` and `log_density` are of the nodes, by (..., node, coordinate or block), and `by_block` is
    from `Blocks.logp`. The point is weighed by its true density over what the blocks make of it,
    so the estimate is unbiased even if they are not independent after all.
    """
    by_block = by_block[..., :-1]
    log_ratio = finite_or_impossible(by_block - log_density)
    means = log_mean(log_ratio, axis=-2)
    edges = np.cumsum(normalised(log_ratio, axis=-2), axis=-2)[..., :-1, :]
    chosen = (edges < rng.random(means.shape)[..., None, :]).sum(axis=-2, keepdims=True)
    points = np.take_along_axis(x, chosen[..., block_of], axis=-2)[..., 0, :]
    logp = target.logp(points.reshape(-1, x.shape[-1])).reshape(points.shape[:-1])
    assumed = np.take_along_axis(by_block, chosen, axis=-2).sum(axis=(-2, -1))
    return points, finite_or_impossible(means.sum(axis=-1) + logp - assumed)


@dataclass(frozen=True)
class Annealed(Integrator):
    """Annealed importance sampling from the normal approximation, for many coupled values.

    The moves follow the standard normal exactly and are kicked by what it leaves out, so their
    length does not fall with the dimension.
    """

    steps: int

    @property
    def remark(self) -> str:  # type: ignore[override]
        return f", annealed in {self.steps} steps"

    @property
    def cost(self) -> float:
        return _TURNS * self.steps * (self.solver.target.gradient_cost + 1.5 * self._point_cost)

    def estimate(
        self, normals: Normals, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        w, log_estimate = self._travel(normals, w, np.arange(1, self.steps) / self.steps, rng)
        return self.solver.place(normals, w), log_estimate

    def estimate_at(self, normals: Normals, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        w = self.solver.standardise(normals, x[:, None])
        return self._travel(normals, w, np.arange(self.steps - 1, 0, -1) / self.steps, rng)[1][:, 0]

    def moved(self, normals: Normals, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The rows `x`, after `steps` moves that leave the target itself invariant."""
        w = self.solver.standardise(normals, x[:, None])
        w, _ = self._travel(normals, w, np.ones(self.steps), rng)
        return self.solver.place(normals, w)[:, 0]

    def _log_ratio(self, normals: Normals, w: FloatArray) -> tuple[FloatArray, FloatArray]:
        x = self.solver.place(normals, w)
        logp, gradient = self.solver.target.logp_and_gradient(x.reshape(-1, x.shape[2]))
        slope = self.solver.pull_back(normals, gradient.reshape(x.shape)) + w
        return logp.reshape(w.shape[:2]) - log_normal(w), np.where(np.isfinite(slope), slope, 0)

    def _travel(
        self, normals: Normals, w: FloatArray, powers: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        ratio, slope = self._log_ratio(normals, w)
        total, cos, sin = ratio.copy(), np.cos(_ANGLE), np.sin(_ANGLE)
        for power in powers:
            end, end_slope, momentum = w, slope, rng.standard_normal(w.shape)
            before = power * ratio + log_normal(w) + log_normal(momentum)
            for _ in range(_TURNS):
                momentum = momentum + _ANGLE / 2 * power * end_slope
                end, momentum = cos * end + sin * momentum, cos * momentum - sin * end
                end_ratio, end_slope = self._log_ratio(normals, end)
                momentum += _ANGLE / 2 * power * end_slope
            gain = power * end_ratio + log_normal(end) + log_normal(momentum) - before
            accept = -rng.exponential(size=gain.shape) < gain
            w, slope = (
                np.where(accept[..., None], end, w),
                np.where(accept[..., None], end_slope, slope),
            )
            ratio = np.where(accept, end_ratio, ratio)
            total += ratio
        return w, total / self.steps + normals.log_det[:, None]
