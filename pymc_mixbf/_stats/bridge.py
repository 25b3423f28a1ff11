"""Meng and Wong's bridge estimate, used as a check on the main one."""

import arviz as az
import numpy as np
from scipy.special import expit

from pymc_mixbf._records import CrossCheck, FloatArray


def bridge(
    inside: FloatArray, outside: FloatArray, start: float, in_chains: bool = False
) -> CrossCheck:
    """The log marginal likelihood from log ratios of density to proposal.

    `inside` has them at posterior draws, which are independent unless `in_chains`, and `outside`
    at proposals, in independent rows. The terms are bounded, so the error holds however heavy the
    tails of the ratios are.
    """
    inside = np.nan_to_num(inside, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    value = start
    for _ in range(100):
        rows = expit(outside - value).mean(axis=1) + 1e-300
        draws = expit(value - inside) + 1e-300
        change = np.log(rows.mean() / draws.mean())
        value += change
        if abs(change) < 1e-9:
            break
    count = float(len(draws))
    if in_chains and draws.std() > 1e-9:
        count = min(count, az.ess(draws[None] / draws.std(), method="mean"))
    variance = np.var(rows / rows.mean(), ddof=1) / len(rows)
    variance += np.var(draws / draws.mean(), ddof=1) / count
    # A part of the posterior with less mass than one draw's share may not have been seen.
    return CrossCheck(float(value), float(np.hypot(np.sqrt(variance), 1 / count)), inside)
