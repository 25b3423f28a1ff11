"""A proposal for independent blocks that are far from normal, as under a horseshoe or a spike.

Each block has one awkward coordinate: its own scale, or the only one that it has. That is
integrated on a lattice, under a mixture of logistic densities learned for the block. Given it, the
block's other coordinates have a Laplace approximation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._proposals.conditional.family import HOPELESS_VARIANCE, ConditionalFamily
from pymc_mixbf._proposals.conditional.integrators import sum_blocks
from pymc_mixbf._proposals.conditional.laplace import Laplace
from pymc_mixbf._proposals.conditional.logistic import Logistics
from pymc_mixbf._proposals.conditional.outer import Design, outer_variance
from pymc_mixbf._proposals.conditional.proposal import in_chunks, most_rows
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._proposals.sources.newton import Solver
from pymc_mixbf._proposals.sources.structure import Structure
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.ratios import normalised
from pymc_mixbf._targets.blocks import Blocks
from pymc_mixbf._targets.target import Target

_LEARNING_NODES, _LEARNING_POINTS, _LEARNING_ROUNDS = 16, 16, 3
_JUDGED_POINTS, _JUDGED_ESTIMATES = 6, 4  # at each; they give a variance to about a third
_MOST_NODES = 128  # under each logistic density
_NODE_SECONDS = 2e-7  # nominal, of placing and weighing one block's node


@dataclass(frozen=True)
class ByBlock:
    """See `Inner`."""

    target: Target
    outer: IntArray
    awkward: IntArray  # one coordinate of each block, in their order
    block_of: IntArray
    blocks: Blocks
    logistics: Logistics
    laplace: Laplace | None  # of the others, given the outer and the awkward coordinates
    nodes: int

    remark, inputs, is_rounded = ", block by block", 0, False

    @property
    def _rows(self) -> int:
        return self.nodes * self.logistics.count

    def cost(self, estimates: int) -> float:
        each = (
            self.target.cost
            + _NODE_SECONDS * len(self.awkward)
            + (self.laplace.cost if self.laplace else 0)
        )
        return estimates * self._rows * each

    def elements(self, estimates: int) -> int:
        return 4 * estimates * self._rows * self.target.dimension

    def gradients(self, estimates: int) -> float:
        return estimates * self._rows * 3.0 * bool(self.laplace)

    def weighed(
        self, s: FloatArray, shift: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Points by (outer point, node), with `Blocks.logp` and the nodes' log density there."""
        levels = (np.arange(self.nodes)[:, None] / self.nodes + shift[:, :, None]) % 1
        values = self.logistics.at(logit(np.maximum(levels, 1e-300))).reshape(
            len(s), self._rows, -1
        )
        x = np.zeros((len(s), self._rows, self.target.dimension))
        x[..., self.outer], x[..., self.awkward] = s[:, None], values
        log_density = self.logistics.log_density(values)
        if self.laplace:
            tail = self.laplace.solver.structure.tail
            normals = self.laplace.at(x.reshape(-1, x.shape[2])[:, self.laplace.outer])
            v = rng.standard_normal((len(normals), 1, len(tail)))
            x = self.laplace.solver.place(normals, v).reshape(x.shape)
            each = np.log(normals.band[..., 0]) - (v[:, 0] ** 2 + np.log(2 * np.pi)) / 2
            np.add.at(log_density.T, self.block_of[tail], each.reshape(*x.shape[:2], -1).T)
        return x, self.blocks.logp(self.target, x), log_density

    def _shift(self, count: int, rng: np.random.Generator) -> FloatArray:
        return rng.random((count, self.logistics.count, len(self.awkward)))

    def estimate(
        self, s: FloatArray, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        s = np.repeat(s, w.shape[1], axis=0)
        x, by_block, log_density = self.weighed(s, self._shift(len(s), rng), rng)
        points, log_estimate = sum_blocks(self.target, x, self.block_of, by_block, log_density, rng)
        return points.reshape(*w.shape[:2], -1), log_estimate.reshape(w.shape[:2])

    def estimate_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """With one lattice of each block passing through its awkward coordinate."""
        values, shift = x[:, self.awkward], self._shift(len(x), rng)
        parts = self.logistics.parts(values)
        through = np.argmax(parts + rng.gumbel(size=parts.shape), axis=1)[:, None]
        own = np.take_along_axis(expit(self.logistics.standardised(values)), through, axis=1)
        np.put_along_axis(shift, through, own, axis=1)
        nodes, by_block, log_density = self.weighed(x[:, self.outer], shift, rng)
        found = sum_blocks(self.target, nodes, self.block_of, by_block, log_density, rng)
        return self.blocks.ending_at(self.target, x, *found)

    def mixed(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return x

    def learned(self, s: FloatArray, rng: np.random.Generator) -> "ByBlock":
        """With the logistic densities fitted to each block's posterior at these outer points."""

        def nodes(rows: slice, rng: np.random.Generator) -> list[FloatArray]:
            x, by_block, log_density = self.weighed(s[rows], self._shift(len(s[rows]), rng), rng)
            log_ratio = np.nan_to_num(by_block[..., :-1] - log_density, nan=-np.inf)
            return [x[..., self.awkward], normalised(log_ratio, axis=1)]

        weighted = in_chunks(nodes, len(s), most_rows(self, 1), rng)
        flat = (a.reshape(-1, len(self.awkward)) for a in weighted)
        return replace(self, logistics=self.logistics.refitted(*flat))

    def judged(self, s: FloatArray, rng: np.random.Generator) -> Design:
        s, w = s[:_JUDGED_POINTS], np.empty((1, _JUDGED_ESTIMATES, 0))
        (logs,) = in_chunks(lambda row, own: self.estimate(s[row], w, own)[1:], len(s), 1, rng)
        return Design(self, float(np.nan_to_num(np.var(logs, axis=1, ddof=1), nan=1e6).mean()))


class ByBlockFamily(ConditionalFamily):
    def retuned(self, pool: Pool, rng: np.random.Generator) -> "ByBlockFamily":
        inner = self.design.inner
        assert isinstance(inner, ByBlock)
        return replace(
            self, design=_learned(inner, pool.distinct_draws(_LEARNING_POINTS, rng), rng)
        )


def _awkward(sources: Exploration) -> BoolArray | None:
    """One coordinate of each block: its scale, or the only one that it has."""
    if (block_of := sources.blocks) is None:
        return None
    scales = (block_of >= 0) & sources.target.constrained
    awkward = scales if scales.any() else block_of >= 0
    return awkward if block_of.max() + 1 == awkward.sum() == len(set(block_of[awkward])) else None


def has_local_scales(sources: Exploration) -> bool:
    """Whether each block has a scale and latent values of its own, as under a horseshoe."""
    awkward, block_of = _awkward(sources), sources.blocks
    return awkward is not None and block_of is not None and bool((block_of[~awkward] >= 0).any())


def by_block_family(sources: Exploration, rng: np.random.Generator) -> ByBlockFamily | None:
    if (inner := _first_inner(sources, rng)) is None:
        return None
    s = np.empty((_LEARNING_POINTS, 0))
    if len(inner.outer):
        s = sources.outer_mixture(inner.outer).draw(_LEARNING_POINTS, [rng])[0]
    design = _learned(inner, s, rng)
    return None if design.variance > HOPELESS_VARIANCE else ByBlockFamily(sources.target, design)


def _first_inner(sources: Exploration, rng: np.random.Generator) -> ByBlock | None:
    if (is_awkward := _awkward(sources)) is None or (block_of := sources.blocks) is None:
        return None
    target, draws = sources.target, sources.chains.flat
    scale = draws.conditional_scale
    blocks = Blocks.of(target, draws.x[-1], scale / 2, block_of, rng)
    free, laplace = (block_of >= 0) & ~is_awkward, None
    if free.any():
        solver = Solver(target, Structure.with_tail(sources.pattern[0], free, np.flatnonzero(free)))
        laplace = Laplace.anchored(solver, np.flatnonzero(~free), draws.x[-4:], scale)
    if blocks is None or (free.any() and laplace is None):
        return None
    awkward = np.flatnonzero(is_awkward)[np.argsort(block_of[is_awkward])]
    logistics = Logistics.covering(sources.prior[:512, awkward], draws.x[:, awkward])
    outer = np.flatnonzero(block_of < 0)
    return ByBlock(target, outer, awkward, block_of, blocks, logistics, laplace, _LEARNING_NODES)


def _learned(inner: ByBlock, s: FloatArray, rng: np.random.Generator) -> Design:
    """Fitted to the blocks at these outer points, and with as many nodes as pay."""
    inner = replace(inner, nodes=_LEARNING_NODES)
    for _ in range(_LEARNING_ROUNDS):
        inner = inner.learned(s, rng)
    best = replace(inner, nodes=4).judged(s, rng)
    for nodes in 2 ** np.arange(3, _MOST_NODES.bit_length()):
        if best.variance < outer_variance(len(inner.outer)):
            break
        design = replace(inner, nodes=int(nodes)).judged(s, rng)
        if design.variance > best.variance / 2 and best.variance < 1:
            break
        best = design
    return best
