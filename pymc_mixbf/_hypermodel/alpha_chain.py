"""The hypermodel's Markov chain, run over proposals that have already been evaluated.

A proposal for the whole hypermodel takes one proposal from each model. The ratio of the
hypermodel's density to the proposal's is then the alpha-weighted sum of the models' own ratios.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import xarray as xr

from pymc_mixbf._hypermodel.trace import Weighting
from pymc_mixbf._records import FloatArray, Groups, IntArray
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._stats.summary import RatioSummary

_TUNE = 50  # most proposals are accepted, so the start is soon forgotten
_MOST_VALUES = 4_000_000  # of alpha


def alpha_chain(
    weighting: Weighting,
    summaries: Sequence[RatioSummary],
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Groups:
    """A component beyond the summaries is the reference, whose ratio is always 1."""
    size = len(weighting.labels)
    chains, draws = shape[0], min(shape[1], max(100, _MOST_VALUES // (shape[0] * size)))
    log_odds = np.zeros((chains, _TUNE + draws, size))
    for i, summary in enumerate(summaries):
        again = summary.first.size < log_odds[..., i].size
        log_odds[..., i] = rng.choice(summary.first.ravel(), log_odds.shape[:2], replace=again)
    log_odds = np.maximum(log_odds + np.log(weighting.alpha.mean) - weighting.log_offset, -1e300)
    log_total = log_sum(log_odds, axis=2)

    state = np.array([_independence_chain(row, rng) for row in log_total])[:, _TUNE:]
    log_weight = np.take_along_axis(log_odds - log_total[..., None], state[..., None], axis=1)
    z, alpha = weighting.draw_alpha(log_weight, rng)
    return weighting.groups(
        alpha, log_weight, {"accepted": state == _TUNE + np.arange(draws), "z": z}
    )


def _independence_chain(log_ratio: FloatArray, rng: np.random.Generator) -> IntArray:
    """Which proposal the chain is at, after each in turn has been accepted or not."""
    level, boosted = log_ratio.tolist(), (log_ratio + rng.exponential(size=len(log_ratio))).tolist()

    def step(at: int, new: int) -> int:
        return new if boosted[new] > level[at] else at

    states: list[int] = list(accumulate(range(len(level)), step))
    return np.array(states)


def proposal_group(weighting: Weighting, summaries: Sequence[RatioSummary]) -> xr.Dataset:
    """Each entry of `log_ratio` is the log mean of `pooled` proposals. NaN pads short rows."""
    columns = max(summary.pooled.shape[1] for summary in summaries)
    log_ratio = np.full((len(summaries[0].pooled), columns, len(summaries)), np.nan)
    for i, summary in enumerate(summaries):
        log_ratio[:, : summary.pooled.shape[1], i] = summary.pooled - weighting.log_offset[i]
    variables = {
        "log_ratio": (("replicate", "proposal", "component"), log_ratio),
        "resolution": ("component", [summary.resolution for summary in summaries]),
        "pooled": ("component", [summary.width for summary in summaries]),
    }
    return xr.Dataset(variables, {"component": list(weighting.labels[: len(summaries)])})
