"""Example 4: an outbreak that is over, whose infection times are shared by the models."""

from math import log
from typing import NamedTuple

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._paper.gibbs import Mixture, Terms, log_likelihood, update
from pymc_mixbf.epidemics._paths.outbreak import change, measure, relevel


class Shared(NamedTuple):
    removal: FloatArray
    population: FloatArray  # this and the rest are by model
    scale: FloatArray
    shape: FloatArray
    log_constant: FloatArray


@kernel
def _fill(
    models: Shared,
    terms: Terms,
    log_level: float,
    pressure: float,
    duration: float,
    log_periods: float,
) -> None:
    """`pressure` is the integral of S I for a population of the cases alone."""
    cases = models.removal.size
    for k in range(models.shape.size):
        terms.log_factor[k] = (
            models.log_constant[k] + log_level + (models.shape[k] - 1) * log_periods
        )
        terms.events[k, 0], terms.events[k, 1] = cases - 1, cases * models.shape[k]
        terms.exposure[k, 0] = (
            pressure + (models.population[k] - cases) * duration
        ) / models.scale[k]
        terms.exposure[k, 1] = duration


@kernel
def iterate(
    models: Shared,
    mixture: Mixture,
    terms: Terms,
    infection: FloatArray,
    alpha: FloatArray,
    rates: FloatArray,
    z: int,
    delta: float,
    iterations: int,
    log_weight: FloatArray,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Each iteration proposes one period from Exponential(`delta`), in O(n), and then the rest.

    Returns the allocation and the number of proposals accepted.
    """
    removal, cases = models.removal, models.removal.size
    end, level, accepted = removal[-1], np.empty(cases), 0
    log_level, _, pressure = measure(infection, removal, cases, end, float(cases), level)
    duration = log_periods = 0.0
    for j in range(cases):
        duration += removal[j] - infection[j]
        log_periods += log(removal[j] - infection[j])
    _fill(models, terms, log_level, pressure, duration, log_periods)
    for _ in range(iterations):
        j = int(rng.random() * cases)
        old, old_level, r = infection[j], level[j], removal[j]
        new = r - rng.standard_exponential() / delta
        infection[j], level[j] = r, 1.0  # a spell of no length, whose share is taken off below
        ratio, lost, felt, own = change(infection, removal, level, cases, old, r, new, r)
        infection[j], level[j] = old, old_level
        if new < r and lost + (own == 0) - (old_level == 0) == 0:
            longer, before = old - new, log_likelihood(terms, rates, z)
            proposed = (
                log_level + log(ratio * max(own, 1.0) / max(old_level, 1.0)),
                pressure + felt - longer,
                duration + longer,
                log_periods + log((r - new) / (r - old)),
            )
            _fill(models, terms, *proposed)
            log_ratio = log_likelihood(terms, rates, z) - before + delta * longer
            if log_ratio > -rng.standard_exponential():
                relevel(infection, level, cases, old, r, new, r)
                infection[j], level[j], accepted = new, own, accepted + 1
                log_level, pressure, duration, log_periods = proposed
            else:
                _fill(models, terms, log_level, pressure, duration, log_periods)
        z = update(mixture, terms, alpha, rates, z, log_weight, rng)
    return z, accepted
