"""Example 5: Markov epidemics from a known start, against models with no missing data.

The missing data are the ordered infection times, of which the first is the start. While a model
without them is current they follow the paper's missing-data prior: their number is a truncated
geometric, and each gap a truncated exponential. With no epidemic, this is Example 3.
"""

from math import expm1, log, log1p
from typing import NamedTuple

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._paper.gibbs import Mixture, Terms, log_likelihood, update


class Ordered(NamedTuple):
    removal: FloatArray
    start: float
    end: float
    theta: float  # of the truncated geometric
    mu: float  # of the truncated exponential
    population: FloatArray  # this and the rest are by model; 0 for a model with no missing data
    scale: FloatArray
    log_constant: FloatArray  # by model and number infected


@kernel
def draw_missing(models: Ordered, infection: FloatArray, rng: np.random.Generator) -> int:
    """Fill `infection` from the missing-data prior, and return the number infected."""
    cases, fewest = models.removal.size, max(models.removal.size, 1)
    miss = log1p(-models.theta)
    size = fewest + int(log1p(rng.random() * expm1((infection.size - fewest + 1) * miss)) / miss)
    infection[0] = models.start
    for j in range(1, size):
        room = (models.removal[j - 1] if j <= cases else models.end) - infection[j - 1]
        infection[j] = infection[j - 1] - log1p(rng.random() * expm1(-models.mu * room)) / models.mu
    return size


@kernel
def log_missing(models: Ordered, infection: FloatArray, size: int) -> float:
    """The density that `draw_missing` draws from, on a path that an epidemic could take."""
    cases, fewest = models.removal.size, max(models.removal.size, 1)
    miss = log1p(-models.theta)
    total = (size - fewest) * miss + log(
        -models.theta / expm1((infection.size - fewest + 1) * miss)
    )
    total += (size - 1) * log(models.mu) - models.mu * (infection[size - 1] - models.start)
    for j in range(1, size):
        room = (models.removal[j - 1] if j <= cases else models.end) - infection[j - 1]
        total -= log(max(-expm1(-models.mu * room), 1e-300))
    return total


@kernel
def _fill(models: Ordered, terms: Terms, infection: FloatArray, size: int) -> bool:
    """The epidemics' terms, in O(m). False if the path leaves an event with no infective."""
    removal, cases = models.removal, models.removal.size
    now, infected, removed = models.start, 1, 0
    product, log_level, duration, overlap = 1.0, 0.0, 0.0, 0.0
    while True:
        next_in = infection[infected] if infected < size else np.inf
        next_out = removal[removed] if removed < cases else np.inf
        time, active = min(next_in, next_out, models.end), infected - removed
        duration += active * (time - now)
        overlap += infected * active * (time - now)
        if infected == size and removed == cases:
            break
        if active < 1:
            return False
        now, product = time, product * active
        if product > 1e200:
            product, log_level = 1.0, log_level + log(product)
        if next_in <= next_out:
            infected += 1
        else:
            removed += 1
    for k in range(models.population.size):
        if models.population[k]:
            terms.log_factor[k] = models.log_constant[k, size] + log_level + log(product)
            terms.events[k, 0], terms.events[k, 1] = size - 1, cases
            terms.exposure[k, 0] = (models.population[k] * duration - overlap) / models.scale[k]
            terms.exposure[k, 1] = duration
    return True


@kernel
def _propose(
    models: Ordered, infection: FloatArray, size: int, new: FloatArray, rng: np.random.Generator
) -> tuple[int, float]:
    """O'Neill and Roberts's move, add or delete: the new size, or 0, and the log proposal ratio."""
    window, choice = models.end - models.start, rng.random()
    deleting, adding = choice < 2 / 3, choice > 1 / 3
    new_size = size + adding - deleting
    if (deleting and size == 1) or not models.removal.size <= new_size <= new.size:
        return 0, 0.0
    gone = 1 + int(rng.random() * (size - 1)) if deleting else -1
    time, filled = models.start + window * rng.random() if adding else np.inf, 0
    for j in range(size):
        if time < infection[j]:
            new[filled], time, filled = time, np.inf, filled + 1
        if j != gone:
            new[filled], filled = infection[j], filled + 1
    if filled < new_size:
        new[filled] = time
    return new_size, (new_size - size) * log(window / max(max(size, new_size) - 1, 1))


@kernel
def iterate(
    models: Ordered,
    mixture: Mixture,
    terms: Terms,
    infection: FloatArray,
    size: int,
    alpha: FloatArray,
    rates: FloatArray,
    z: int,
    iterations: int,
    log_weight: FloatArray,
    rng: np.random.Generator,
) -> tuple[int, int, int]:
    """Returns the allocation, the number infected, and how often the infection times changed."""
    missing, accepted, new = models.population.max() > 0, 0, np.empty(infection.size)
    changed = True
    if missing:
        _fill(models, terms, infection, size)
    for _ in range(iterations):
        if models.population[z]:
            before = log_likelihood(terms, rates, z)
            new_size, log_ratio = _propose(models, infection, size, new, rng)
            if new_size and _fill(models, terms, new, new_size):
                if (
                    log_ratio + log_likelihood(terms, rates, z) - before
                    > -rng.standard_exponential()
                ):
                    size, changed, accepted = new_size, True, accepted + 1
                    for j in range(size):
                        infection[j] = new[j]
                else:
                    _fill(models, terms, infection, size)
        elif missing:
            size, changed, accepted = draw_missing(models, infection, rng), True, accepted + 1
            _fill(models, terms, infection, size)
        if changed:
            log_prior, changed = log_missing(models, infection, size) if missing else 0.0, False
            for k in range(alpha.size):
                if not models.population[k]:
                    terms.log_factor[k] = models.log_constant[k, 0] + log_prior
        z = update(mixture, terms, alpha, rates, z, log_weight, rng)
    return z, size, accepted
