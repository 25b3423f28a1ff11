"""Reasons to distrust an importance estimate."""

import numpy as np

from pymc_mixbf._records import CrossCheck, Estimate
from pymc_mixbf._stats.summary import RatioSummary

LEAST_ESS = 100  # the usual least for an error to be believed (Vehtari et al. 2021)
_MOST_APART = 4.5  # standard errors; so many that a thousand sound models seldom trip it
_REMEDY = "Narrow its priors, reparametrise it, or run for longer with max_seconds."


def tail_warnings(name: str, summary: RatioSummary) -> list[str]:
    """Whether a few large ratios carry the estimate, so that larger ones may be yet to come."""
    if not summary.ess >= min(LEAST_ESS, summary.count / 2):
        return [
            f"Model {name!r}: its estimate rests on an effective {summary.ess:.0f} of "
            f"{summary.count} proposals, because they fit its posterior badly. {_REMEDY}"
        ]
    if summary.is_heavy_tailed:
        return [
            f"Model {name!r}: its weights are heavy-tailed (Pareto k = {summary.pareto_k:.2f}), so "
            f"its evidence is probably understated, and its error too. {_REMEDY}"
        ]
    return []


def unseen_mass(name: str, summary: RatioSummary, check: Estimate) -> list[str]:
    """Posterior draws with ratios far above any proposal's show mass that the estimate lacks."""
    if not isinstance(check, CrossCheck):
        return []
    beyond = check.log_ratio > summary.largest[-1] + np.log(2)
    if beyond.sum() < 3 or beyond.mean() < 3 * summary.estimate.error:
        return []
    return [
        f"Model {name!r}: {beyond.mean():.0%} of the cross-check's posterior draws lie where no "
        f"proposal went, so its evidence is understated. {_REMEDY}"
    ]


def disagreement(name: str, estimate: Estimate, check: Estimate, kind: str) -> list[str]:
    gap, error = check.value - estimate.value, np.hypot(check.error, estimate.error)
    if not abs(gap) > _MOST_APART * error + 1e-9:
        return []
    return [
        f"Model {name!r}: the cross-check by {kind} differs from its estimate by {gap:+.3g}, with "
        f"a standard error of {error:.2g}, so part of its posterior is being missed. {_REMEDY}"
    ]
