"""Try the ways to integrate the inner coordinates, from the cheapest up."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from pymc_mixbf._proposals.conditional.chain import ForwardGrid
from pymc_mixbf._proposals.conditional.integrators import Annealed, Blockwise, Integrator, Joint
from pymc_mixbf._proposals.conditional.laplace import Laplace
from pymc_mixbf._proposals.conditional.outer import (
    Design,
    outer_variance,
)
from pymc_mixbf._proposals.conditional.proposal import in_chunks
from pymc_mixbf._proposals.sources.newton import Normals, Solver
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.blocks import Blocks
from pymc_mixbf._targets.target import Target

ANCHORS = 8
_PAIRS = 8  # antithetic ones at each anchor, by which an integrator is judged
_LARGEST_BLOCK, _MOST_NODES = 6, 1024  # beyond these, a lattice is no better than random points
EXACT_VARIANCE = 1e-6  # what differences leave of a normal density
_LONG_CHAIN, _ANNEALED_FROM = 2.0, 1.5  # variances of one joint ratio, below which that is cheaper
_SETTLING_MOVES = 8  # each that is accepted nearly forgets where it began
_GRID_NODES = 8, 12, 16, 24, 32
_GRID_VARIANCE = 0.6  # below which a finer grid costs more than it gains
_MOST_REFINED = 10.0  # variance for each inner coordinate: with more, no finer rule would serve
_MOST_ANNEALED = 0.02  # variance for each inner coordinate: with more, they are not nearly normal


@dataclass(frozen=True)
class Approximated:
    """See `Inner`."""

    laplace: Laplace
    integrator: Integrator

    @property
    def target(self) -> Target:
        return self.laplace.solver.target

    @property
    def outer(self) -> IntArray:
        return self.laplace.outer

    @property
    def remark(self) -> str:
        return self.integrator.remark

    @property
    def inputs(self) -> int:
        return self.integrator.inputs

    @property
    def is_rounded(self) -> bool:
        return self.laplace.is_nearly_rounded

    def cost(self, estimates: int) -> float:
        return self.laplace.cost + estimates * self.integrator.cost

    def elements(self, estimates: int) -> int:
        solver = self.laplace.solver
        return solver.elements + estimates * self.integrator.evaluations * solver.target.dimension

    def gradients(self, estimates: int) -> float:
        return self.laplace.gradients

    def estimate(
        self, s: FloatArray, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        normals = self.laplace.at(s)
        x, log_estimate = self.integrator.estimate(normals, w, rng)
        return x, np.where(self.laplace.is_rounded(normals)[:, None], -np.inf, log_estimate)

    def estimate_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.integrator.estimate_at(self.laplace.at(x[:, self.outer]), x, rng)

    def mixed(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        mover = Annealed(self.laplace.solver, _SETTLING_MOVES)
        return mover.moved(self.laplace.at(x[:, self.outer]), x, rng)


def _judged(
    laplace: Laplace, integrator: Integrator, normals: Normals, rng: np.random.Generator
) -> Design:
    pairs = _PAIRS if integrator.cost < 1e-3 else _PAIRS // 4
    w = rng.standard_normal((len(normals), pairs, integrator.inputs))
    w, most_rows = np.hstack([w, -w]), len(w) if integrator.cost < 1e-4 else 1
    (logs,) = in_chunks(
        lambda i, own: integrator.estimate(normals[i], w[i], own)[1:], len(w), most_rows, rng
    )
    variance = np.nan_to_num(np.var(logs, axis=1, ddof=1), nan=1e6)
    return Design(Approximated(laplace, integrator), float(variance.mean()), laplace.drawn)


def inner_designs(laplace: Laplace, rng: np.random.Generator) -> Iterator[Design]:
    """Dearer integrators, for as long as each is better than the last."""
    solver, structure = laplace.solver, laplace.solver.structure
    normals, enough = laplace.anchors[:ANCHORS], outer_variance(laplace.drawn)
    plain = _judged(laplace, Joint(solver), normals, rng)
    if plain.variance < EXACT_VARIANCE:
        plain = replace(plain, inner=Approximated(replace(laplace, is_exact=True), Joint(solver)))
    yield plain
    if plain.variance < enough:
        return
    if len(structure.tail):
        laplace = replace(laplace, recentred=True)
        normals = laplace.at(normals.centre[:, laplace.outer])
        yield _judged(laplace, Joint(solver), normals, rng)

    sizes, dearer = np.bincount(structure.blocks), []
    # With no head, these rules correct for skewness themselves.
    uncentred = replace(laplace, recentred=False), laplace.anchors[:ANCHORS]
    start = (laplace, normals) if len(structure.head) else uncentred
    if len(sizes) and sizes.max() <= _LARGEST_BLOCK:
        if blocks := _blocks(solver, normals, structure.blocks, 0, rng):
            first, factor = (
                min(4 ** int(sizes.max()), _MOST_NODES // 4),
                2 if sizes.max() == 1 else 4,
            )
            counts = takewhile(
                lambda nodes: nodes <= _MOST_NODES, (first * factor**k for k in range(10))
            )
            dearer = _while_better(
                *start, (Blockwise(solver, blocks, n) for n in counts), enough, rng
            )
    elif plain.variance > _LONG_CHAIN and (links := _links(solver, normals, rng)):
        grids = (ForwardGrid(solver, links, nodes) for nodes in _GRID_NODES)
        dearer = _while_better(start[0], start[1][:2], grids, _GRID_VARIANCE, rng)
    yield from dearer
    unsolved = min(design.variance for design in [plain, *dearer]) > _ANNEALED_FROM
    if unsolved and plain.variance < _MOST_ANNEALED * laplace.dimension:
        steps = int(np.ceil(2 * plain.variance))
        yield _judged(laplace, Annealed(solver, steps), normals[:4], rng)


def _while_better(
    laplace: Laplace,
    normals: Normals,
    integrators: Iterable[Integrator],
    enough: float,
    rng: np.random.Generator,
) -> list[Design]:
    designs: list[Design] = []
    for integrator in integrators:
        before = designs[-1].variance if designs else np.inf
        designs.append(_judged(laplace, integrator, normals, rng))
        hopeless = _MOST_REFINED * laplace.dimension
        if not enough / 4 < designs[-1].variance < min(before / 2, hopeless):
            break
    return designs


def _blocks(
    solver: Solver, normals: Normals, blocks: IntArray, reach: int, rng: np.random.Generator
) -> Blocks | None:
    tail, d = solver.structure.tail, solver.target.dimension
    block_of, scale = np.full(d, -1), np.zeros(d)
    block_of[tail], scale[tail] = blocks, 1 / normals.band[0, :, 0]
    x = normals.centre[0] + 0.5 * scale * rng.standard_normal(d)
    return Blocks.of(solver.target, x, scale, block_of, rng, reach)


def _links(solver: Solver, normals: Normals, rng: np.random.Generator) -> Blocks | None:
    structure = solver.structure
    if structure.width != 1 or len(structure.head):
        return None
    return _blocks(solver, normals, np.arange(len(structure.tail)), 1, rng)
