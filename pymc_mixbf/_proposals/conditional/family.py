"""The conditional family: a mixture for the outer coordinates, such as a hierarchy's scales.

Given those, latent variables are nearly normal, whether they are centred or not. The outer
coordinates and the way to integrate the rest are chosen by the variance of an estimate times its
cost.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._proposals.conditional.designs import (
    ANCHORS,
    EXACT_VARIANCE,
    Approximated,
    inner_designs,
)
from pymc_mixbf._proposals.conditional.laplace import MOST_ANCHORS, Laplace
from pymc_mixbf._proposals.conditional.outer import Design, outer_variance
from pymc_mixbf._proposals.conditional.proposal import (
    ConditionalProposal,
    log_marginal,
    plan_estimates,
)
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._proposals.sources.newton import Solver
from pymc_mixbf._proposals.sources.scales import outer_choices
from pymc_mixbf._proposals.sources.structure import Structure
from pymc_mixbf._records import AIMED_ERROR, FloatArray, IntArray
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._targets.target import Target

HOPELESS_VARIANCE = 3.0  # of a log estimate: its ratios are then too heavy-tailed to average
_MOST_PASS_SECONDS = 0.2  # nominal; a thousand outer points would then take minutes
_PROBED = 0.25  # share of the gradients of a Hessian that are still taken, once it can be probed


@dataclass(frozen=True)
class ConditionalFamily:
    """See `Family`."""

    target: Target
    design: Design

    name, has_scores = "conditional", False

    def __post_init__(self) -> None:
        inner, count = self.design.inner, self._estimates
        plan_estimates(inner, 500 + self.design.loss / inner.cost(count) / AIMED_ERROR**2, count)

    @property
    def outer(self) -> IntArray:
        return self.design.inner.outer

    @property
    def dimension(self) -> int:
        return len(self.outer)

    @property
    def _estimates(self) -> int:
        """At each point of a round: enough to bring the noise to a sixteenth."""
        least = 1 + bool(self.design.inner.inputs)
        return min(self.design.estimates, power_of_two(16 * self.design.variance, least, 32))

    @property
    def cost(self) -> float:
        return self.design.inner.cost(self._estimates)

    @property
    def noise(self) -> float:
        return self.design.variance / self._estimates

    def logp(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        return log_marginal(self.design.inner, self._estimates, rng, x)

    def scores(self, x: FloatArray) -> FloatArray:
        raise NotImplementedError

    def retuned(self, pool: Pool, rng: np.random.Generator) -> "ConditionalFamily":
        """The chains may not have reached the posterior, so the integrator is chosen again."""
        inner = self.design.inner
        assert isinstance(inner, Approximated)
        s = pool.distinct_draws(MOST_ANCHORS, rng)
        laplace = replace(inner.laplace, recentred=False).reanchored(s, rng)
        if self.design.variance < EXACT_VARIANCE:
            return replace(self, design=replace(self.design, inner=replace(inner, laplace=laplace)))
        return replace(self, design=min(inner_designs(laplace, rng), key=lambda d: d.loss))

    def proposal(self, mixture: Mixture | None) -> ConditionalProposal:
        return ConditionalProposal(self.target, mixture, self.design.inner, self.design.estimates)


def laplace_family(
    sources: Exploration, rng: np.random.Generator, kept_outer: IntArray | None = None
) -> ConditionalFamily | None:
    """None unless some few coordinates leave the others nearly normal."""
    draws, target, best = sources.chains.flat, sources.target, None
    x = draws.x[rng.choice(len(draws.x), ANCHORS)]
    for outer in outer_choices(target, sources.influence, kept_outer):
        added = best and outer_variance(len(outer)) - outer_variance(len(best.inner.outer))
        if best and best.variance < max(added or 0.0, EXACT_VARIANCE):
            break
        free, given = ~np.isin(np.arange(target.dimension), outer), target.given(outer)
        solver = Solver(given, Structure.of(*sources.pattern, free, _PROBED * given.gradient_cost))
        if solver.pass_cost < _MOST_PASS_SECONDS and (
            laplace := Laplace.anchored(solver, outer, x, draws.conditional_scale)
        ):
            designs = [*filter(None, [best]), *inner_designs(laplace, rng)]
            best = min(designs, key=lambda design: design.loss)
    if best is None or best.variance > HOPELESS_VARIANCE:
        return None
    assert isinstance(best.inner, Approximated)
    if len(best.inner.outer):
        s = sources.outer_mixture(best.inner.outer).draw(MOST_ANCHORS, [rng])[0]
        best = replace(
            best, inner=replace(best.inner, laplace=best.inner.laplace.reanchored(s, rng))
        )
    return ConditionalFamily(target, best)
