"""The Gibbs updates that the paper's schemes share: the allocation, alpha and the rates.

Given the missing data, model `k` has the likelihood

    exp(log_factor[k]) * prod(rates[k] ** events[k] * exp(-rates[k] * exposure[k])),

with two rates. A model with one rate has no events and no exposure for the other.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray


class Mixture(NamedTuple):
    alpha_prior: FloatArray
    log_offset: FloatArray
    prior_shape: FloatArray  # (model, rate)
    prior_rate: FloatArray


class Terms(NamedTuple):
    log_factor: FloatArray
    events: FloatArray
    exposure: FloatArray


@kernel
def log_likelihood(terms: Terms, rates: FloatArray, k: int) -> float:
    total = terms.log_factor[k]
    for j in range(2):
        total += terms.events[k, j] * log(rates[k, j]) - rates[k, j] * terms.exposure[k, j]
    return total


@kernel
def update(
    mixture: Mixture,
    terms: Terms,
    alpha: FloatArray,
    rates: FloatArray,
    z: int,
    log_weight: FloatArray,
    rng: np.random.Generator,
) -> int:
    """Draw the rates, then alpha, then the allocation. An idle model's rates follow their prior.

    Fills `log_weight` with the log odds of each allocation, given all but alpha.
    """
    top, total = -np.inf, 0.0
    for k in range(alpha.size):
        for j in range(2):
            shape = mixture.prior_shape[k, j] + (terms.events[k, j] if k == z else 0.0)
            rate = mixture.prior_rate[k, j] + (terms.exposure[k, j] if k == z else 0.0)
            rates[k, j] = max(rng.standard_gamma(shape) / rate, 1e-300)
        alpha[k] = max(rng.standard_gamma(mixture.alpha_prior[k] + (k == z)), 1e-300)
        total += alpha[k]
        log_weight[k] = log_likelihood(terms, rates, k) - mixture.log_offset[k]
        top = max(top, log_weight[k])
    odds = 0.0
    for k in range(alpha.size):
        alpha[k] /= total
        chance = alpha[k] * exp(log_weight[k] - top)
        odds += chance
        if rng.random() * odds < chance:
            z = k
        log_weight[k] += log(mixture.alpha_prior[k])
    return z
