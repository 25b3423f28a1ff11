"""Reasons to distrust an importance estimate."""

import numpy as np

from pymc_mixbf._records import CrossCheck, Estimate
from pymc_mixbf._stats.tally import Tally

_LEAST_ESS = 100
_MOST_K = 0.7
_HARMLESS_TAIL = 0.25  # with this efficiency or more, even the largest ratios carry little
_MOST_APART = 4.5  # standard errors; so many that a thousand sound models seldom trip it
_REMEDY = "Narrow its priors, reparametrise it, or run for longer with max_seconds."


def tail_warnings(name: str, tally: Tally) -> list[str]:
    """Whether a few large ratios carry the estimate, so that larger ones may be yet to come."""
    if not tally.ess >= min(_LEAST_ESS, tally.count / 2):
        return [
            f"Model {name!r}: its estimate rests on an effective {tally.ess:.0f} of "
            f"{tally.count} proposals, because they fit its posterior badly. {_REMEDY}"
        ]
    if tally.pareto_k > _MOST_K and tally.ess < _HARMLESS_TAIL * tally.count:
        return [
            f"Model {name!r}: its weights are heavy-tailed (Pareto k = {tally.pareto_k:.2f}), so "
            f"its evidence is probably understated, and its error too. {_REMEDY}"
        ]
    return []


def unseen_mass(name: str, tally: Tally, check: Estimate) -> list[str]:
    """Posterior draws with ratios far above any proposal's show mass that the estimate lacks."""
    if not isinstance(check, CrossCheck):
        return []
    beyond = check.log_ratio > tally.largest[-1] + np.log(2)
    if beyond.sum() < 3 or beyond.mean() < 3 * tally.estimate.error:
        return []
    return [
        f"Model {name!r}: {beyond.mean():.0%} of the cross-check's posterior draws lie where no "
        f"proposal went, so its evidence is understated. {_REMEDY}"
    ]


def disagreement(name: str, estimate: Estimate, check: Estimate, kind: str) -> list[str]:
    gap, error = check.value - estimate.value, np.hypot(check.error, estimate.error)
    if abs(gap) <= _MOST_APART * error + 1e-9:
        return []
    return [
        f"Model {name!r}: the cross-check by {kind} differs from its estimate by {gap:+.3g}, with "
        f"a standard error of {error:.2g}, so part of its posterior is being missed. {_REMEDY}"
    ]
