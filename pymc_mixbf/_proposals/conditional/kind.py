"""A proposal for models with latent variables, which are nearly normal given their scales.

That holds whether they are centred or not. The outer coordinates, the form of the Hessian and the
way to integrate are each chosen by one figure: the variance of an estimate times its cost.
"""

from dataclasses import replace

import numpy as np

from pymc_mixbf._proposals.conditional.designs import (
    ANCHORS,
    EXACT_VARIANCE,
    Approximated,
    inner_designs,
)
from pymc_mixbf._proposals.conditional.laplace import MOST_ANCHORS, Laplace
from pymc_mixbf._proposals.conditional.outer import (
    Design,
    first_outer_maps,
    fit_outer,
    outer_variance,
)
from pymc_mixbf._proposals.conditional.proposal import (
    ConditionalProposal,
)
from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.hamiltonian import States
from pymc_mixbf._proposals.explore.newton import Solver
from pymc_mixbf._proposals.explore.scales import conditional_scale, outer_choices
from pymc_mixbf._proposals.explore.structure import Structure
from pymc_mixbf._proposals.kind import FAIR, GOOD, Fitted, Kind, has_gradient
from pymc_mixbf._proposals.maps.refit import FEW_DIMENSIONS
from pymc_mixbf._proposals.proposal import Sample

_MOST_PASS_SECONDS = 0.2  # nominal; a thousand outer points would then take minutes
_HOPELESS_VARIANCE = 3.0  # of a log estimate: its ratios are then too heavy-tailed to average
_PROBED = 0.25  # share of the gradients of a Hessian that are still taken, once it can be probed
_TRIFLING_SECONDS = 0.3  # nominal; so little is worth the precision that it sometimes brings
_ROUNDED = (
    "part of its posterior has a scale so small that floating point cannot tell the latent values "
    "from their mean, and was not counted. Use a non-centred form, or a prior with less mass at 0."
)


def _has_many(known: Exploration) -> bool:
    """Whether it has latent variables, or too many dimensions for a mixture of maps."""
    return known.target.dimension > FEW_DIMENSIONS or known.has_latent_variables


def _rounds_cost(known: Exploration) -> float:
    return 1500 * min(known.target.dimension + 2, 12) * known.target.gradient_cost


class Conditional(Kind):
    name = "conditional"

    def applies(self, known: Exploration) -> bool:
        return has_gradient(known) and known.target.dimension > 1 and self._is_due(known)

    def _is_due(self, known: Exploration) -> bool:
        return _rounds_cost(known) < _TRIFLING_SECONDS or _has_many(known)

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        return best.efficiency < GOOD

    def fitting_cost(self, known: Exploration) -> float:
        return known.pilot_cost + _rounds_cost(known)

    def fit(self, known: Exploration) -> Fitted | None:
        draws, target = known.pilot().half(0), known.target
        scale, best = conditional_scale(draws), None
        x = draws.x[known.rng.choice(len(draws.x), ANCHORS)]
        for outer in outer_choices(target, known.influence):
            if best and best.variance < outer_variance(len(outer)) - outer_variance(
                len(best.inner.outer)
            ):
                break
            free, given = ~np.isin(np.arange(target.dimension), outer), target.given(outer)
            solver = Solver(
                given, Structure.of(*known.pattern, free, _PROBED * given.gradient_cost)
            )
            if solver.pass_cost < _MOST_PASS_SECONDS and (
                laplace := Laplace.anchored(solver, outer, x, scale)
            ):
                designs = [*filter(None, [best]), *inner_designs(laplace, known.rng)]
                best = min(designs, key=lambda design: design.loss)
        if best is None or best.variance > _HOPELESS_VARIANCE:
            return None
        return self._with_outer_maps(known, best, draws)

    def _price(self, design: Design) -> float:
        return design.loss

    def _with_outer_maps(self, known: Exploration, design: Design, draws: States) -> Fitted:
        inner, rng = design.inner, known.rng
        assert isinstance(inner, Approximated)
        start = first_outer_maps(inner.outer, draws)
        s = start.draw(MOST_ANCHORS, [rng])[0]
        inner = replace(inner, laplace=inner.laplace.reanchored(s, rng))
        fit = fit_outer(replace(design, inner=inner), start, rng)
        # The pilot chains may not have reached the posterior, so choose again now that it is known.
        s = fit.pool.distinct_draws(MOST_ANCHORS, rng)
        laplace = replace(inner.laplace, recentred=False).reanchored(s, rng)
        if design.variance > EXACT_VARIANCE:
            design = min(inner_designs(laplace, rng), key=self._price)
        else:
            design = replace(design, inner=replace(inner, laplace=laplace))
        proposal = ConditionalProposal(known.target, fit.mixture, design.inner, design.estimates)
        return Fitted(proposal, _ROUNDED if laplace.is_nearly_rounded else None)


class LateConditional(Conditional):
    """The same, for a costly posterior in few dimensions, which a mixture of maps serves sooner."""

    name = "late conditional"

    def _is_due(self, known: Exploration) -> bool:
        return not super()._is_due(known)

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        return best.efficiency < FAIR


class Steadiest(Conditional):
    """The same, with the inner integral that varies least, whatever it costs.

    A cheap one is judged from a few estimates, which may hide a heavy tail.
    """

    name = "steadiest conditional"

    def _is_due(self, known: Exploration) -> bool:
        return _has_many(known)

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        return False

    def _price(self, design: Design) -> float:
        return design.variance
