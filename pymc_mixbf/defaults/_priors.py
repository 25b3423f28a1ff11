"""What the default models share: a flat intercept, Jeffreys's prior on the noise, and a g-prior.

Effects are normal with variance ``g sigma^2``, and ``g ~ InverseGamma(1/2, scale^2 / 2)``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._records import EXACT_ERROR, Estimate, FloatArray, Groups

JEFFREYS = "sigma ~ Jeffreys's improper prior, 1 / sigma", "Intercept ~ Flat()"
TRIED_NOISES = 1.0, 2.0**-40, 2.0**40  # under which a hypothesis must have the same prior chance
_COARSEST_STEP = 0.3  # in log g. With the rule in `grid`, a sum is then right to about 1e-11.
_DEPTH = 30.0  # log density below the top, at which a grid ends


def checked_scale(name: str, scale: Any) -> float:
    if isinstance(scale, bool) or not isinstance(scale, Real):
        raise TypeError(f"{name} must be a number, the scale of a prior, not {scale!r}.")
    if not 1e-8 <= float(scale) <= 1e8:
        raise ValueError(f"{name} must be a positive scale, from 1e-8 to 1e8, not {scale}.")
    return float(scale)


def log_prior(log_g: FloatArray, scale: Any) -> FloatArray:
    """The density of log g."""
    return np.log(scale / np.sqrt(2 * np.pi)) - (log_g + scale**2 * np.exp(-log_g)) / 2


def log_constant(rows: int, squares: float) -> float:
    """The intercept and the noise integrated out, against ``d intercept d sigma / sigma``.

    `squares` is the sum of squares about the mean. The determinant of the design is left out.
    """
    half = (rows - 1) / 2
    return float(gammaln(half) - np.log(2) - half * np.log(np.pi * squares))


def grid(scale: float, pull: float, signal: float) -> FloatArray:
    """Even steps of log g over all its posterior.

    The likelihood falls no faster than ``g ** (-pull / 2)``, and stops rising by ``g = signal``.
    """
    low = np.log(scale**2 / (2 * pull + 4 * _DEPTH))
    high = np.log(max(scale**2, signal)) + _DEPTH
    return np.arange(low, high, min(_COARSEST_STEP, 1 / np.sqrt(pull + 1)))


@dataclass(frozen=True)
class Quadrature:
    """A `Component` whose marginal likelihood needs no sampling."""

    log_marginal: float
    posterior: Callable[[int, int, np.random.Generator], Groups]

    group, cost, description, warnings = 1, 1e-6, "quadrature", ()

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        return np.full((len(rngs), size), self.log_marginal)

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        return Estimate(self.log_marginal, EXACT_ERROR)
