"""Where optimisations and chains start."""

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.target import Target

_SECONDS = 0.05  # nominal, for ranking the prior draws
_FEWEST, _NEAR = 32, 64  # prior draws, and points near the initial one


class NoDensity(Exception):
    """No point with a positive density was found."""


def starting_points(
    target: Target, initial: FloatArray, prior: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Points of positive density, and a rough scale for each coordinate.

    In turn: one near the initial point, one of the likeliest prior draws, and any prior draw.
    """
    prior = np.where(np.isfinite(prior), prior, initial)
    low, high = np.quantile(prior[:1024], [0.25, 0.75], axis=0)
    scale = np.where(high > low, (high - low) / 1.35, 1.0)
    smooth = ~target.discrete
    prior = prior[: max(_FEWEST, int(_SECONDS / target.cost))] if target.cost > 1e-5 else prior
    # Variables with no prior to draw from are spread over many orders of magnitude.
    reach = np.exp(rng.uniform(-1, 4, (len(prior), 1))) * rng.standard_normal(prior.shape)
    prior = prior + reach * ((high == low) & smooth)
    jitter = rng.uniform(-1, 1, (min(_NEAR, len(prior) // 2), len(initial))) * np.minimum(scale, 1)
    jitter[0] = 0
    pool = np.concatenate([initial + jitter * smooth, prior])
    logp = target.logp(pool)
    near, far = np.arange(len(jitter)), np.arange(len(jitter), len(pool))
    lists = near, far[np.argsort(-logp[far])], far
    turns = np.concatenate([np.arange(len(rows)) for rows in lists])
    order = np.concatenate(lists)[np.argsort(turns, kind="stable")]
    order = order[np.sort(np.unique(order, return_index=True)[1])]
    order = order[np.isfinite(logp[order])]
    if not len(order):
        raise NoDensity(
            f"its density is zero at the initial point and at {len(pool)} other points, most of "
            "them drawn from the prior. Check that the data are possible under it, or give its "
            "variables an initval where they are."
        )
    return pool[order], scale
