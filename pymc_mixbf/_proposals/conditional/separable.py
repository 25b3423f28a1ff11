"""A proposal for independent blocks that are far from normal, as under a horseshoe or a spike.

Each block has one awkward coordinate: its own scale, or the only one that it has. That is
integrated on a lattice, under a mixture of logistic densities learned for the block. Given it, the
block's other coordinates have a Laplace approximation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logit

from pymc_mixbf._proposals.conditional.integrators import sum_blocks
from pymc_mixbf._proposals.conditional.laplace import Laplace
from pymc_mixbf._proposals.conditional.outer import (
    Design,
    first_outer_maps,
    fit_outer,
    least_round,
    outer_variance,
)
from pymc_mixbf._proposals.conditional.proposal import ConditionalProposal, in_chunks, most_rows
from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.newton import Solver
from pymc_mixbf._proposals.explore.scales import conditional_scale
from pymc_mixbf._proposals.explore.structure import Structure
from pymc_mixbf._proposals.kind import GOOD, Fitted, Kind, has_gradient
from pymc_mixbf._proposals.maps.logistic import Logistics
from pymc_mixbf._proposals.proposal import Sample
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.ratios import normalised
from pymc_mixbf._targets.blocks import Blocks
from pymc_mixbf._targets.target import Target

_LEAST_BLOCKS = 3  # fewer are as well served by a mixture of affine maps
_LEARNING_NODES, _LEARNING_POINTS, _LEARNING_ROUNDS = 16, 16, 3
_JUDGED_POINTS, _JUDGED_ESTIMATES = 6, 4  # at each; they give a variance to about a third
_MOST_NODES = 128  # under each logistic density
_USUAL_ROUNDS, _USUAL_NODES = 8, 64  # of fitting the outer maps, and under all the densities
_NODE_SECONDS = 2e-7  # nominal, of placing and weighing one block's node
_HOPELESS_VARIANCE = 3.0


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

    remark, inputs = ", block by block", 0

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
        chosen, log_estimate = sum_blocks(by_block, log_density, rng)
        points = np.take_along_axis(x, chosen[:, None, self.block_of], axis=1)
        return points.reshape(*w.shape[:2], -1), log_estimate.reshape(w.shape[:2])

    def estimate_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """With one lattice of each block passing through its awkward coordinate."""
        values, shift = x[:, self.awkward], self._shift(len(x), rng)
        parts = self.logistics.parts(values)
        through = np.argmax(parts + rng.gumbel(size=parts.shape), axis=1)[:, None]
        own = np.take_along_axis(expit(self.logistics.standardised(values)), through, axis=1)
        np.put_along_axis(shift, through, own, axis=1)
        return sum_blocks(*self.weighed(x[:, self.outer], shift, rng)[1:], rng)[1]

    def settled(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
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


def _partition(known: Exploration) -> tuple[BoolArray, IntArray] | None:
    """The awkward coordinates and each coordinate's block, if the largest variables form blocks."""
    target, (pattern, dense) = known.target, known.pattern
    sizes = target.variable_sizes
    local = sizes == sizes.max()
    if sizes.max() < _LEAST_BLOCKS or dense[local].any():
        return None
    block_of = np.full(target.dimension, -1)
    count, block_of[local] = connected_components(pattern[local][:, local], directed=False)
    scales = local & target.constrained
    awkward = scales if scales.any() else local
    return (awkward, block_of) if count == awkward.sum() == len(set(block_of[awkward])) else None


class Separable(Kind):
    name = "separable"

    def applies(self, known: Exploration) -> bool:
        partition = _partition(known) if has_gradient(known) else None
        return partition is not None and self._suits(*partition)

    def _suits(self, awkward: BoolArray, block_of: IntArray) -> bool:
        return bool((awkward == (block_of >= 0)).all())

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        return best.efficiency < GOOD

    def fitting_cost(self, known: Exploration) -> float:
        partition = _partition(known)
        assert partition is not None
        awkward, block_of = partition
        points = _USUAL_ROUNDS * least_round(int((block_of < 0).sum()))
        each = known.target.cost + _NODE_SECONDS * awkward.sum()
        return float(known.pilot_cost + points * _USUAL_NODES * each)

    def fit(self, known: Exploration) -> Fitted | None:
        inner, rng, draws = _first_inner(known), known.rng, known.pilot().half(0)
        if inner is None:
            return None
        outer = first_outer_maps(inner.outer, draws) if len(inner.outer) else None
        for _ in range(2):  # the first outer points come from chains that may not have settled
            s = outer.draw(_LEARNING_POINTS, [rng])[0] if outer else np.empty((_LEARNING_POINTS, 0))
            for _ in range(_LEARNING_ROUNDS):
                inner = inner.learned(s, rng)
            design = _with_enough_nodes(inner, s, rng)
            if design.variance > _HOPELESS_VARIANCE:
                return None
            outer = outer and fit_outer(design, outer, rng).mixture
        return Fitted(ConditionalProposal(known.target, outer, design.inner, 1))


class LocalScales(Separable):
    """The same, tried early for blocks that each have a scale, which no other kind serves well."""

    name = "local scales"

    def _suits(self, awkward: BoolArray, block_of: IntArray) -> bool:
        return not super()._suits(awkward, block_of)


def _first_inner(known: Exploration) -> ByBlock | None:
    target, draws, partition = known.target, known.pilot().half(0), _partition(known)
    assert partition is not None
    (is_awkward, block_of), scale = partition, conditional_scale(draws)
    blocks = Blocks.of(target, draws.x[-1], scale / 2, block_of, known.rng)
    free, laplace = (block_of >= 0) & ~is_awkward, None
    if free.any():
        solver = Solver(target, Structure.with_tail(known.pattern[0], free, np.flatnonzero(free)))
        laplace = Laplace.anchored(solver, np.flatnonzero(~free), draws.x[-4:], scale)
    if blocks is None or (free.any() and laplace is None):
        return None
    awkward = np.flatnonzero(is_awkward)[np.argsort(block_of[is_awkward])]
    logistics = Logistics.covering(known.prior[:512, awkward], draws.x[:, awkward])
    outer = np.flatnonzero(block_of < 0)
    return ByBlock(target, outer, awkward, block_of, blocks, logistics, laplace, _LEARNING_NODES)


def _with_enough_nodes(inner: ByBlock, s: FloatArray, rng: np.random.Generator) -> Design:
    best = replace(inner, nodes=4).judged(s, rng)
    for nodes in 2 ** np.arange(3, _MOST_NODES.bit_length()):
        if best.variance < outer_variance(len(inner.outer)):
            break
        design = replace(inner, nodes=int(nodes)).judged(s, rng)
        if design.variance > best.variance / 2 and best.variance < 1:
            break
        best = design
    return best
