"""The probability of what is reported, given the true numbers. Every likelihood ends in this."""

from math import lgamma, log, log1p

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.chain import (
    COUNTS,
    OUTSIDE,
    TIMES,
    Chain,
    Legs,
    can_be_seen,
    true_number,
)
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, loop_kernel

POISSON_EXCESS = 1e-9  # of 1 / dispersion: below it, Poisson noise is nearer than lgamma's rounding


@loop_kernel
def log_binomial(found: float, present: float, chance: float) -> float:
    if present * chance == 0:
        return 0.0 if found == 0 else -np.inf
    if present == OUTSIDE:
        return found * log(present * chance) - present * chance - lgamma(found + 1)
    if found > present or chance >= 1:
        return 0.0 if found == present else -np.inf
    if found == 0:
        return present * log1p(-chance)
    ways = lgamma(present + 1) - lgamma(found + 1) - lgamma(present - found + 1)
    return ways + found * log(chance) + (present - found) * log1p(-chance)


@inline_kernel
def _log_noisy(found: int, mean: float, excess: float) -> float:
    """Poisson or negative binomial, short of `log_constant`."""
    if not 0 < mean < np.inf:
        return 0.0 if found == 0 and mean <= 0 else -np.inf
    rise = found * log(mean) if found else 0.0
    if excess < POISSON_EXCESS:
        return rise - mean
    return rise - (found + 1 / excess) * log1p(mean * excess)


@loop_kernel
def log_constant(chain: Chain, legs: Legs, leg: int) -> float:
    """The part of the reports' log probability that is the same in every state."""
    total = 0.0
    for s in range(legs.kind.size):
        found, excess = legs.value[leg, s], chain.excess[leg, s]
        if legs.closes[leg, s] and found and not legs.binomial[s]:
            total -= lgamma(found + 1)
            if excess >= POISSON_EXCESS:
                total += lgamma(found + 1 / excess) - lgamma(1 / excess) + found * log(excess)
    return total


@inline_kernel
def close(chain: Chain, legs: Legs, leg: int, states: FloatArray, row: int) -> float:
    """The log probability of the leg's reports, short of `log_constant`. Resets their tallies.

    Exact times are left to the filters. A state that cannot give the later data is impossible.
    """
    total = 0.0
    for s in range(legs.kind.size):
        if legs.more[leg, s] and not can_be_seen(chain, -1, s, states, row):
            total = -np.inf
        if legs.closes[leg, s] and legs.kind[s] != TIMES:
            found, present = legs.value[leg, s], true_number(chain, s, states, row)
            if legs.kind[s] == COUNTS:
                total += 0.0 if found == present else -np.inf
            elif legs.binomial[s]:
                total += log_binomial(float(found), present, chain.reporting[leg, s])
            else:
                total += _log_noisy(found, present * chain.reporting[leg, s], chain.excess[leg, s])
            states[row, chain.relevant.size + s] = 0.0
    return total
