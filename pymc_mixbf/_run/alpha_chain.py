"""The hypermodel's Markov chain, run over proposals that have already been evaluated.

A proposal for the whole hypermodel takes one proposal from each model. The ratio of the
hypermodel's density to the proposal's is then the alpha-weighted sum of the models' own ratios.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import xarray as xr

from pymc_mixbf._compat import make_trace
from pymc_mixbf._records import FloatArray, IntArray, Trace
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._stats.tally import Tally

_TUNE = 50
_MOST_VALUES = 4_000_000  # of alpha


def alpha_trace(
    labels: Sequence[str],
    tallies: Sequence[Tally],
    log_offset: FloatArray,
    alpha_prior: FloatArray,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Trace:
    """A label beyond the tallies is the reference, whose ratio is always 1."""
    chains, draws = shape[0], min(shape[1], max(100, _MOST_VALUES // (shape[0] * len(labels))))
    log_odds = np.zeros((chains, _TUNE + draws, len(labels)))
    for i, tally in enumerate(tallies):
        again = tally.first.size < log_odds[..., i].size
        log_odds[..., i] = rng.choice(tally.first.ravel(), log_odds.shape[:2], replace=again)
    log_odds = np.maximum(log_odds + np.log(alpha_prior) - log_offset, -1e300)
    log_total = log_sum(log_odds, axis=2)

    state = np.array([_independence_chain(row, rng) for row in log_total])[:, _TUNE:]
    log_weight = np.take_along_axis(log_odds - log_total[..., None], state[..., None], axis=1)
    z = np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=2)
    alpha = rng.gamma(alpha_prior + (z[..., None] == np.arange(len(labels))))
    alpha /= alpha.sum(axis=2, keepdims=True)

    index, dims = {"chain": np.arange(chains), "draw": np.arange(draws)}, ("chain", "draw")
    component = {"component": list(labels)}
    values = {"alpha": alpha, "weight": np.exp(log_weight), "log_weight": log_weight}
    stats = {"accepted": state == _TUNE + index["draw"], "z": z}
    constants = {"log_offset": log_offset, "alpha_prior": alpha_prior}
    groups = {
        "posterior": xr.Dataset(
            {name: ((*dims, "component"), x) for name, x in values.items()}, index | component
        ),
        "sample_stats": xr.Dataset({name: (dims, x) for name, x in stats.items()}, index),
        "constant_data": xr.Dataset({k: ("component", x) for k, x in constants.items()}, component),
        "proposals": _proposals(labels[: len(tallies)], tallies, log_offset),
    }
    return make_trace(groups)


def _independence_chain(log_ratio: FloatArray, rng: np.random.Generator) -> IntArray:
    """Which proposal the chain is at, after each in turn has been accepted or not."""
    level, boosted = log_ratio.tolist(), (log_ratio + rng.exponential(size=len(log_ratio))).tolist()

    def step(at: int, new: int) -> int:
        return new if boosted[new] > level[at] else at

    states: list[int] = list(accumulate(range(len(level)), step))
    return np.array(states)


def _proposals(names: Sequence[str], tallies: Sequence[Tally], offset: FloatArray) -> xr.Dataset:
    """Each entry of `log_ratio` is the log mean of `pooled` proposals. NaN pads short rows."""
    columns = max(tally.pooled.shape[1] for tally in tallies)
    log_ratio = np.full((len(tallies[0].pooled), columns, len(tallies)), np.nan)
    for i, tally in enumerate(tallies):
        log_ratio[:, : tally.pooled.shape[1], i] = tally.pooled - offset[i]
    variables = {
        "log_ratio": (("replicate", "proposal", "component"), log_ratio),
        "pooled": ("component", [tally.width for tally in tallies]),
    }
    return xr.Dataset(variables, {"component": list(names)})
