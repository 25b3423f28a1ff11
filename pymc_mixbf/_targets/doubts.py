"""Signs that a density, as floating point evaluates it, is not the one that was meant."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray

if TYPE_CHECKING:
    from pymc_mixbf._targets.density import Density

_EXTREME = 25.0  # for a log or a logit


def density_doubts(density: "Density", x: FloatArray) -> list[str]:
    """Warnings, from points `x` near the posterior."""
    logp = density.raw_logp(x)
    possible = np.isfinite(logp)
    return _endless(density, x[possible]) or _overflowing(density, x[possible]) or _undefined(logp)


def _name(density: "Density", marked: BoolArray) -> str:
    """The variable with the coordinate that is marked in most rows."""
    return density.names[marked.sum(axis=0).argmax()]


def _endless(density: "Density", x: FloatArray) -> list[str]:
    far = np.abs(x) > 1e50
    if far.any(axis=1).sum() <= 0.05 * len(x):
        return []
    return [
        f"the posterior of {_name(density, far)!r} has no end, so it seems to be improper and the "
        "Bayes factor undefined. Give the variable a proper prior."
    ]


def _undefined(logp: FloatArray) -> list[str]:
    share = np.isnan(logp).mean()
    if share < 0.02:
        return []
    return [
        f"the density is NaN at {share:.0%} of the points near its posterior, which were "
        "counted as impossible. Look for a log or root of a negative number, and constrain "
        "the variable or return -inf there."
    ]


def _overflowing(density: "Density", x: FloatArray) -> list[str]:
    """Whether the posterior runs on to where a transform rounds onto its variable's bound."""
    flat = np.ptp(density.prior, axis=0) == 0  # which users often pass through exp themselves
    extreme = (np.abs(x) > _EXTREME) & (density.constrained | flat) & ~density.discrete
    rows = np.flatnonzero(extreme.any(axis=1))[:256]
    if not len(rows):
        return []
    inwards, here, further = (
        density.logp(np.where(extreme, factor * x, x)[rows]) for factor in (0.8, 1.0, 1.5)
    )
    # Only where the density was falling too slowly to have died out by then.
    cut = np.isinf(further) & (np.abs(inwards - here) < 2)
    if not cut.any():
        return []
    return [
        f"part of the posterior of {_name(density, extreme[rows[cut]])!r} is closer to a bound "
        "than floating point can tell, and was not counted. Use a proper prior with less mass "
        "there: Gamma(0.001, 0.001), for one, has half of its own below 1e-300."
    ]
