"""An affine map at each mode that Newton's method finds."""

from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.kind import Fitted, Kind, has_gradient
from pymc_mixbf._proposals.maps.refit import refined, with_best_tails

_MOST_DIMENSIONS = 600  # above which a dense normal approximation costs more than pilot chains
_FEW_DIMENSIONS = 16  # with more, and sparse, there are latent variables, whose joint mode misleads


class Affine(Kind):
    name = "affine"
    search_seconds = 0.6  # nominal; modes that take longer to list may be a funnel, or a ridge

    def applies(self, known: Exploration) -> bool:
        d = known.target.dimension
        if not has_gradient(known) or d > _MOST_DIMENSIONS:
            return False
        return d <= _FEW_DIMENSIONS or not known.has_latent_variables

    def fitting_cost(self, known: Exploration) -> float:
        return known.search.first_cost + 1000 * known.target.gradient_cost

    def fit(self, known: Exploration) -> Fitted | None:
        search, target = known.search, known.target
        target.plan(60, self.fitting_cost(known) / target.gradient_cost, gradient=True)
        search.run(self.search_seconds)
        known.searched = True
        if not search.modes:
            return None
        known.guide = refined(target, search.mixture(), known.rng)
        return Fitted(with_best_tails(known.guide, known.rng), search.warning)


class ManyModes(Affine):
    """The same, after a far longer search."""

    name = "many modes"
    search_seconds = 12.0

    def applies(self, known: Exploration) -> bool:
        if not has_gradient(known) or known.target.dimension > _MOST_DIMENSIONS:
            return False
        return not known.searched or not (known.search.is_settled or known.search.is_ridge)

    def fitting_cost(self, known: Exploration) -> float:
        return self.search_seconds if known.searched else super().fitting_cost(known)
