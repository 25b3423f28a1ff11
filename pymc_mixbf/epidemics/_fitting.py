"""Choose how to propose the unseen infections of an SIR model."""

import numpy as np

from pymc_mixbf._records import Component
from pymc_mixbf._stats.ratios import efficiency, log_mean
from pymc_mixbf.epidemics._filter import fit_filter
from pymc_mixbf.epidemics._paths.component import PathComponent
from pymc_mixbf.epidemics._paths.outbreak import MOST_HIDDEN, Outbreak
from pymc_mixbf.epidemics._paths.pilot import run_pilot

_FEW_CASES = 10  # too few for many particles all to die in a mode that matters
_GOOD = 0.3  # an efficiency at which no weight dominates, so that cost can decide
_TRUNCATED = (
    f"Outbreaks with over {MOST_HIDDEN:,} people still infectious at the end are left out, so the "
    "marginal likelihood is a lower bound. If the outbreak is over, say so with end=None; or take "
    "as the population only those who were exposed."
)


def fit_outbreak(outbreak: Outbreak, origin: float, rng: np.random.Generator) -> Component:
    """Annealing suits any outbreak. Where the filter suits too, each is a check on the other."""
    truncated = MOST_HIDDEN == outbreak.most_hidden < outbreak.population - outbreak.cases
    limits = (_TRUNCATED,) if truncated else ()
    fitted = fit_filter(outbreak, origin, rng)
    if fitted is None:
        return PathComponent(run_pilot(outbreak, rng), origin, limits)
    filtered, ratios = fitted
    share = efficiency(ratios)
    if outbreak.cases <= _FEW_CASES and share > _GOOD:
        return filtered
    pilot = run_pilot(outbreak, rng, filtered.cost if share > _GOOD else np.inf)
    annealed, rival = PathComponent(pilot, origin, limits), pilot.sample.log_weight

    # An unbiased estimate that misses part of the posterior is nearly always too low.
    variances = [1 / max(x, 1e-3) - 1 for x in (share, efficiency(rival))]
    gap = log_mean(ratios) - log_mean(rival)
    if abs(gap) > 3 * np.sqrt(variances[0] / ratios.size + variances[1] / rival.size):
        return filtered if gap > 0 else annealed
    if min(share, pilot.efficiency) < _GOOD:
        return filtered if share > pilot.efficiency else annealed
    cheaper = variances[1] * annealed.cost < variances[0] * filtered.cost
    return annealed if cheaper and not truncated else filtered
