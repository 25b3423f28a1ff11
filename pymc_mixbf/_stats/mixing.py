"""Whether a Markov chain has moved between the components enough for its errors to hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import arviz as az
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_mixbf._records import BoolArray, FloatArray, IntArray

MAX_R_HAT = 1.05
MIN_ESS = 100
MIN_SWITCHES = 50
MIN_SHARED_DRAWS = 50  # draws that could belong to a component or to the others
MAX_DIVERGENT = 0.0025
_CLOSE_OVERLAP = 0.2  # above this the weights carry the estimate even if z never moves
_FAR_DRAWS = 10


@dataclass(frozen=True)
class Mixing:
    """Diagnostics of the weights, with one entry for each component."""

    total: int  # draws in all chains
    ess: FloatArray
    r_hat: FloatArray
    overlap: FloatArray  # 1 minus the total variation distance from the other components' mixture
    carriers: FloatArray  # how many draws the mean weight rests on, by Kish's formula
    switches: NDArray[Any] | None  # moves of z into or out of the component
    unvisited: BoolArray

    @classmethod
    def of(cls, log_weight: FloatArray, relative: FloatArray, z: IntArray | None) -> Self:
        """Arrays are (chain, draw, component); `relative` is the weight over its mean."""
        total, size = log_weight[..., 0].size, log_weight.shape[-1]
        ess, r_hat = np.array([_convergence(relative[..., i]) for i in range(size)]).T
        overlap = np.array([_overlap(log_weight, relative, i) for i in range(size)])
        squares = np.mean(relative**2, axis=(0, 1))
        carriers = total / np.where(squares > 0, squares, np.inf)
        visits, switches = np.exp(log_weight).sum(axis=(0, 1)), None
        if z is not None:
            moved = z[:, 1:] != z[:, :-1]
            ends = np.concatenate([z[:, 1:][moved], z[:, :-1][moved]]).astype(np.int64)
            switches = np.bincount(ends, minlength=size)
        # A light component that lies on top of the others is measured well without a visit.
        unvisited = (visits < 1) & (carriers < _FAR_DRAWS)
        return cls(total, ess, r_hat, overlap, carriers, switches, unvisited)


def _convergence(series: FloatArray) -> tuple[float, float]:
    """The effective sample size of the mean, and split R-hat."""
    spread = series.std()
    if spread < 1e-9:  # constant but for rounding
        return series.size, 1.0
    halves = np.concatenate(np.split(series[:, : series.shape[1] // 2 * 2] / spread, 2, axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return az.ess(series / spread, method="mean"), az.rhat(halves, method="identity")


def _overlap(log_weight: FloatArray, relative: FloatArray, index: int) -> float:
    log_rest = logsumexp(np.delete(log_weight, index, axis=-1), axis=-1)
    log_mean = logsumexp(log_rest) - np.log(log_rest.size)
    if not np.isfinite(log_mean):
        return 0.0
    return float(np.minimum(relative[..., index], np.exp(log_rest - log_mean)).mean())


def mixing_warnings(
    mixing: Mixing, labels: Mapping[int, str], divergent: float, remedy: str | None
) -> tuple[str, ...]:
    """One message for each cause of doubt about the components in `labels`."""
    remedy = remedy or "Take more draws."
    seen = ~mixing.unvisited & (np.count_nonzero(~mixing.unvisited) > 1)
    shared = np.minimum(mixing.overlap * mixing.total, mixing.carriers)
    switches = np.full(seen.shape, np.inf) if mixing.switches is None else mixing.switches
    faults = [
        (
            mixing.unvisited,
            None,
            "The chains never visited {}. Its log marginal likelihood is given as an upper bound "
            "with no error, and even that holds only if they could have reached it.",
        ),
        (
            seen & (switches < MIN_SWITCHES) & (mixing.overlap < _CLOSE_OVERLAP),
            switches,
            f"The chains made fewer than {MIN_SWITCHES} switches into or out of {{}}.",
        ),
        (
            seen & (shared < MIN_SHARED_DRAWS),
            np.floor(shared),
            f"The models overlap too little: fewer than {MIN_SHARED_DRAWS} draws link the others "
            "to {}.",
        ),
        (
            seen & (mixing.r_hat > MAX_R_HAT),
            mixing.r_hat.round(2),
            f"The chains disagree: R-hat is above {MAX_R_HAT} for the weight of {{}}.",
        ),
        (
            seen & (mixing.ess < MIN_ESS),
            np.floor(mixing.ess),
            f"The effective sample size is below {MIN_ESS} for the weight of {{}}.",
        ),
    ]
    warnings = []
    for found, values, message in faults:
        listed = [
            repr(label) + ("" if values is None else f" ({values[i]:g})")
            for i, label in labels.items()
            if found[i]
        ]
        if listed:
            warnings.append(f"{message.format(', '.join(listed))} {remedy}")
    if divergent > MAX_DIVERGENT:
        warnings.append(
            f"{divergent:.1%} of the draws ended in a divergence, so part of a posterior may have "
            "been missed. Reparameterise the models, or use another sampler."
        )
    return tuple(warnings)
