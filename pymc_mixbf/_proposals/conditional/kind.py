"""A proposal for models with latent variables, which are nearly normal given their scales.

That holds whether they are centred or not. The outer coordinates, the form of the Hessian and the
way to integrate are each chosen by one figure: the variance of an estimate times its cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_mixbf._proposals.conditional.integrators import Annealed, Blockwise, Integrator, Joint
from pymc_mixbf._proposals.conditional.laplace import Laplace
from pymc_mixbf._proposals.conditional.outer import (
    Design,
    first_outer_maps,
    fit_outer,
    outer_variance,
)
from pymc_mixbf._proposals.conditional.proposal import (
    ConditionalProposal,
)
from pymc_mixbf._proposals.conditional.scales import conditional_scale, influence, outer_choices
from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.hamiltonian import States
from pymc_mixbf._proposals.explore.newton import Normals, Solver
from pymc_mixbf._proposals.explore.structure import Structure
from pymc_mixbf._proposals.kind import GOOD, Fitted, Kind, has_gradient
from pymc_mixbf._proposals.proposal import Sample
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._targets.blocks import Blocks
from pymc_mixbf._targets.target import Target

_ANCHORS = 8
_PAIRS = 8  # antithetic ones at each anchor, by which an integrator is judged
_MOST_PASS_SECONDS = 0.2  # nominal; a thousand outer points would then take minutes
_LARGEST_BLOCK, _MOST_NODES = 6, 1024  # beyond these, a lattice is no better than random points
_EXACT_VARIANCE = 1e-6  # what differences leave of a normal density
_HOPELESS_VARIANCE = 3.0  # of a log estimate: its ratios are then too heavy-tailed to average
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

    def cost(self, estimates: int) -> float:
        return self.laplace.cost + estimates * self.integrator.cost

    def elements(self, estimates: int) -> int:
        solver = self.laplace.solver
        return solver.elements + estimates * self.integrator.evaluations * solver.target.dimension

    def gradients(self, estimates: int) -> float:
        return 2 * self.laplace.solver.gradients_per_pass

    def estimate(
        self, s: FloatArray, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        return self.integrator.estimate(self.laplace.at(s), w, rng)

    def estimate_at(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.integrator.estimate_at(self.laplace.at(x[:, self.outer]), x, rng)


class Conditional(Kind):
    name = "conditional"

    def applies(self, known: Exploration) -> bool:
        return has_gradient(known) and known.target.dimension > 1

    def could_beat(self, known: Exploration, best: Sample, loss: float) -> bool:
        return best.efficiency < GOOD

    def fitting_cost(self, known: Exploration) -> float:
        gradients = 1500 * min(known.target.dimension + 2, 12)
        return known.pilot_cost + gradients * known.target.gradient_cost

    def fit(self, known: Exploration) -> Fitted | None:
        draws, target = known.pilot().half(0), known.target
        scale, best = conditional_scale(draws), None
        x = draws.x[known.rng.choice(len(draws.x), _ANCHORS)]
        for outer in outer_choices(target, influence(target, draws, known.rng)):
            if best and best.variance < outer_variance(len(outer)) - outer_variance(
                len(best.inner.outer)
            ):
                break
            free, given = ~np.isin(np.arange(target.dimension), outer), target.given(outer)
            solver = Solver(given, Structure.of(*known.pattern, free, given.gradient_cost))
            if solver.pass_cost < _MOST_PASS_SECONDS and (
                laplace := Laplace.anchored(solver, outer, x, scale)
            ):
                designs = [*filter(None, [best]), *_designs(laplace, known.rng)]
                best = min(designs, key=lambda design: design.loss)
        if best is None or best.variance > _HOPELESS_VARIANCE:
            return None
        return Fitted(self._with_outer_maps(known, best, draws))

    def _with_outer_maps(
        self, known: Exploration, design: Design, draws: States
    ) -> ConditionalProposal:
        inner, rng = design.inner, known.rng
        assert isinstance(inner, Approximated)
        outer = fit_outer(design, first_outer_maps(inner.outer, draws), rng)
        # The pilot chains may not have reached the posterior, so choose again now that it is known.
        s = outer.draw(32, [rng])[0]
        laplace = replace(inner.laplace, recentred=False).reanchored(s)
        if design.variance > _EXACT_VARIANCE:
            design = min(_designs(laplace, rng), key=lambda design: design.loss)
        else:
            design = replace(design, inner=replace(inner, laplace=laplace))
        return ConditionalProposal(known.target, outer, design.inner, design.estimates)


def _judged(
    laplace: Laplace, integrator: Integrator, normals: Normals, rng: np.random.Generator
) -> Design:
    pairs = _PAIRS if integrator.cost < 1e-3 else _PAIRS // 2
    w = rng.standard_normal((len(normals), pairs, integrator.inputs))
    w, rows = np.hstack([w, -w]), len(w) if integrator.cost < 1e-4 else 1
    pieces = [slice(i, i + rows) for i in range(0, len(w), rows)]
    logs = np.concatenate([integrator.estimate(normals[i], w[i], rng)[1] for i in pieces])
    variance = np.nan_to_num(np.var(logs, axis=1, ddof=1), nan=1e6)
    return Design(Approximated(laplace, integrator), float(variance.mean()))


def _designs(laplace: Laplace, rng: np.random.Generator) -> Iterator[Design]:
    """Dearer integrators, for as long as each is better than the last."""
    solver, structure = laplace.solver, laplace.solver.structure
    normals, enough = laplace.anchors[:_ANCHORS], outer_variance(len(laplace.outer))
    plain = _judged(laplace, Joint(solver), normals, rng)
    if plain.variance < _EXACT_VARIANCE:
        plain = replace(plain, inner=Approximated(replace(laplace, is_exact=True), Joint(solver)))
    yield plain
    if plain.variance < enough:
        return
    if len(structure.tail):
        laplace = replace(laplace, recentred=True)
        normals = laplace.at(normals.centre[:, laplace.outer])
        yield _judged(laplace, Joint(solver), normals, rng)

    sizes, last = np.bincount(structure.blocks), plain
    if len(sizes) and sizes.max() <= _LARGEST_BLOCK and (blocks := _blocks(solver, normals, rng)):
        if not len(structure.head):
            laplace, normals = replace(laplace, recentred=False), laplace.anchors[:_ANCHORS]
        nodes, before = min(4 ** int(sizes.max()), _MOST_NODES // 4), np.inf
        while nodes <= _MOST_NODES:
            last = _judged(laplace, Blockwise(solver, blocks, nodes), normals, rng)
            yield last
            if last.variance < enough / 4 or last.variance > before / 2:
                break
            nodes, before = nodes * (2 if sizes.max() == 1 else 4), last.variance
    if last.variance > 1.5 and plain.variance < _MOST_ANNEALED * laplace.dimension:
        yield _judged(laplace, Annealed(solver, int(np.ceil(2 * plain.variance))), normals[:4], rng)


def _blocks(solver: Solver, normals: Normals, rng: np.random.Generator) -> Blocks | None:
    structure, d = solver.structure, solver.target.dimension
    block_of, scale = np.full(d, -1), np.zeros(d)
    block_of[structure.tail], scale[structure.tail] = structure.blocks, 1 / normals.band[0, :, 0]
    x = normals.centre[0] + 0.5 * scale * rng.standard_normal(d)
    return Blocks.of(solver.target, x, scale, block_of, rng)
