"""The models of a hypermodel, each integrated by importance sampling from Laplace's approximation.

It is the conditional family of proposals, with the indicators among the outer coordinates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erf, ndtri

from pymc_mixbf._compat import cached_property
from pymc_mixbf._mixtures.component import CovarianceFactor, MixtureComponent
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._proposals.conditional.designs import (
    ANCHORS,
    EXACT_VARIANCE,
    Approximated,
    inner_designs,
)
from pymc_mixbf._proposals.conditional.laplace import Laplace
from pymc_mixbf._proposals.conditional.outer import Design
from pymc_mixbf._proposals.conditional.proposal import ConditionalProposal
from pymc_mixbf._proposals.sources.newton import Normals, Solver
from pymc_mixbf._proposals.sources.scales import SMALL_VARIABLE
from pymc_mixbf._proposals.sources.structure import Structure
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.points import log_normal
from pymc_mixbf._stats.ratios import efficiency
from pymc_mixbf._targets.sparsity import hessian_pattern
from pymc_mixbf._terms.family import Values
from pymc_mixbf._terms.hypermodel import Hypermodel, log_normal_density

_MOST_OUTER = 12  # a fit takes the square of their number; with more, the general loop is as quick
_MOST_VARIANCE = 5.0  # relative, of an estimate in the full model, which is usually the hardest
_SIGMA_PAIRS = (
    4  # whose mean gradient moves the centre; its noise then costs about 0.02 in variance
)
_LONGEST_SHIFT = 3.0  # standard deviations
_TRIAL_ESTIMATES = 256
_MOST_ESTIMATES = 8  # at an outer point, so that a pilot is cheap
_STARTS, _START_SECONDS = 16, 1.0  # for other modes: of each model, and nominal seconds in all
_PASSES, _TOLERANCE = 40, 0.01
_APART = 3.0  # standard deviations, from which the end of an optimisation is another mode


@dataclass(frozen=True)
class LaplaceMarginals:
    """See `Marginals`."""

    hypermodel: Hypermodel
    outer: IntArray  # without the indicators
    design: Design  # as judged on the full model

    @property
    def inner(self) -> Approximated:
        assert isinstance(self.design.inner, Approximated)
        return self.design.inner

    @property
    def start(self) -> FloatArray:
        return self.hypermodel.centre[self.outer]

    @property
    def scale(self) -> FloatArray:
        return self.hypermodel.scale[self.outer]

    @property
    def _is_normal(self) -> bool:
        return self.design.variance < EXACT_VARIANCE

    @property
    def inputs(self) -> int:
        return self.inner.inputs + (self._wide is not None)

    @property
    def group(self) -> int:
        return int(np.clip(self.design.estimates, 2, _MOST_ESTIMATES))

    def cost(self, estimates: int) -> float:
        laplace = self._laplace
        more = 0.0 if len(self.outer) else 2 * laplace.solver.pass_cost  # from further away
        return (
            self.inner.cost(estimates) + more + estimates * (self._wide.cost if self._wide else 0)
        )

    def elements(self, estimates: int) -> int:
        return self.inner.elements(estimates)

    def present(self, models: BoolArray) -> BoolArray:
        return self.hypermodel.present(models)[:, self.outer]

    @property
    def _laplace(self) -> Laplace:
        return self.inner.laplace

    @cached_property
    def _wide(self) -> Mixture | None:
        """For the standardised coordinates, in case a tail is longer than a normal density's."""
        if self._is_normal or not (d := self.inner.inputs):
            return None
        standard = MixtureComponent.normal(np.zeros(d), CovarianceFactor.diagonal(np.ones(d)))
        return Mixture.of([standard]).defended()

    def _modes(self, models: BoolArray, s: FloatArray) -> Normals:
        """Each model is solved at its mean point, and at its other points from there."""
        laplace, (n, m, _) = self._laplace, s.shape
        normals = laplace.anchors[np.zeros(n, int)]
        normals.centre[:, laplace.outer] = np.hstack([s.mean(axis=1), models])
        normals = laplace.solved_from(normals)
        if m == 1:
            return normals
        normals = normals[np.repeat(np.arange(n), m)]
        normals.centre[:, self.outer] = s.reshape(n * m, -1)
        return laplace.solved_from(normals)

    def _log_idle(self, models: BoolArray, s: FloatArray) -> FloatArray:
        """The graph's density of the outer coordinates that a model lacks, which are not drawn."""
        lacking = ~self.present(models)[:, None]
        return (log_normal_density(s, self.start, self.scale) * lacking).sum(axis=2)

    def approximate(self, models: BoolArray, s: FloatArray) -> FloatArray:
        normals = self._modes(models, s)
        return (self.hypermodel.target.logp(normals.centre) + normals.log_det).reshape(s.shape[:2])

    def estimate(
        self, models: BoolArray, s: FloatArray, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        shape, log_ratio = w.shape[:3], -self._log_idle(models, s)[..., None]
        if self._wide is not None:
            u = w.reshape(-1, w.shape[3]).copy()
            u[:, 0] = ndtri(erf(np.abs(u[:, 0]) / np.sqrt(2)))  # a pair then shares its component
            w, log_density = self._wide.at(u)
            log_ratio = log_ratio + (log_normal(w) - log_density).reshape(shape)
        normals = self._centred(self._modes(models, s))
        w = w.reshape(len(normals), shape[2], self.inner.inputs)
        x, log_estimate = self.inner.integrator.estimate(normals, w, rng)
        log_estimate[self._laplace.is_rounded(normals)] = -np.inf
        return x.reshape(*shape, -1), log_estimate.reshape(shape) + log_ratio

    def _centred(self, normals: Normals) -> Normals:
        """Nearer the mean. A regression's noise has its joint mode far below its posterior."""
        solver = self._laplace.solver
        if len(self.outer) or self._is_normal:
            return self._laplace.finished(normals)
        signs = np.random.default_rng(0).choice(
            [-1.0, 1.0], (_SIGMA_PAIRS, self._laplace.dimension)
        )
        points = solver.place(normals, np.tile(np.vstack([signs, -signs]), (len(normals), 1, 1)))
        step = solver.pull_back(normals, solver.gradients(points).mean(axis=1, keepdims=True))
        step = np.clip(np.nan_to_num(step), -_LONGEST_SHIFT, _LONGEST_SHIFT)
        moved = replace(normals, centre=solver.place(normals, step)[:, 0])
        moved, is_sound = solver.refactored(moved, solver.gradients(moved.centre))
        normals[is_sound] = moved[is_sound]
        return normals

    def measured(self, rng: np.random.Generator) -> float:
        """The relative variance of the estimates, as `estimate` makes them, in the full model."""
        w = rng.standard_normal((1, 1, _TRIAL_ESTIMATES, self.inputs))
        logs = self.estimate(self.hypermodel.space.ends[:1], self.start[None, None], w, rng)[1]
        return float(1 / max(efficiency(logs), 1e-9) - 1)

    def values(self, models: BoolArray, x: FloatArray, rng: np.random.Generator) -> Values:
        return self.hypermodel.values(x)

    def has_other_modes(self, models: BoolArray, s: FloatArray, rng: np.random.Generator) -> bool:
        """Any counts, however low: beside it there may be a high one that no start finds."""
        solver, prior = self._laplace.solver, self.hypermodel.target.prior
        count = int(np.clip(_START_SECONDS / len(models) / solver.optimisation_cost, 2, _STARTS))
        known = self._modes(models, s[:, None])[np.repeat(np.arange(len(models)), count)]
        x = prior[rng.integers(len(prior), size=len(known))]
        x = np.where(np.isfinite(x), x, known.centre)
        x[:, self._laplace.outer] = known.centre[:, self._laplace.outer]
        scale = np.append(self.hypermodel.scale, np.ones(models.shape[1]))
        ends, _, converged = solver.optimise(x, scale, _PASSES, _TOLERANCE)
        distance = np.abs(solver.standardise(known, ends.centre[:, None])).max(
            axis=(1, 2), initial=0
        )
        return bool((distance[converged] > _APART).any())


def laplace_marginals(
    hypermodel: Hypermodel, is_large: bool, rng: np.random.Generator
) -> LaplaceMarginals | None:
    """None unless some few outer coordinates leave the others nearly normal."""
    target, terms = hypermodel.target, len(hypermodel.space)
    x = np.hstack([hypermodel.draws[:ANCHORS], np.ones((ANCHORS, terms))])
    scale, indicators = (
        np.append(hypermodel.scale, np.full(terms, 0.1)),
        len(x[0]) - np.arange(terms, 0, -1),
    )
    pattern = hessian_pattern(target, x[0], scale)
    for outer in _outer_choices(hypermodel, is_large):
        held = np.append(outer, indicators)
        free = ~np.isin(np.arange(target.dimension), held)
        solver = Solver(target, Structure.of(*pattern, free, target.gradient_cost))
        x[0, outer] = hypermodel.centre[outer]
        if (laplace := Laplace.anchored(solver, held, x, scale)) is None:
            continue
        design = min(inner_designs(replace(laplace, held=terms), rng), key=lambda d: d.loss)
        marginals = LaplaceMarginals(hypermodel, outer, design)
        if marginals.measured(rng) < _MOST_VARIANCE:
            return marginals
    return None


def _outer_choices(hypermodel: Hypermodel, is_large: bool) -> Iterator[IntArray]:
    """Scales as outer coordinates give better ratios, but take ten times as long to fit."""
    whole, proposal = hypermodel.full.whole, hypermodel.full.proposal
    scales = np.flatnonzero(whole.constrained & (whole.variable_sizes <= SMALL_VARIABLE))
    own = [proposal.inner.outer] if isinstance(proposal, ConditionalProposal) else []
    choices = [*[scales[:0]] * is_large, *own, scales, scales[:0]]
    for choice in dict.fromkeys(tuple(choice.tolist()) for choice in choices):
        if len(choice) <= _MOST_OUTER:
            yield np.array(choice, int)
