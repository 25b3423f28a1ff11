"""One fixed step: each person leaves with chance 1 - exp(-rate * step), at the rates with which
the step began, and competing moves share those who leave.
"""

from math import exp, expm1

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.chain import OUTSIDE, Chain, Legs, hazard
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel

MOST_PEOPLE = 1e15  # beyond it, floating point cannot count them

# The rows of a step's table. The first two are by move, and the others by stage.
MEAN, CHANCE, _LEAVING, _REST, WAITING = range(5)


@inner_kernel
def new_table(chain: Chain) -> FloatArray:
    return np.zeros((WAITING + 1, max(chain.source.size, chain.relevant.size)))


@inline_kernel
def steps_in(legs: Legs, leg: int) -> int:
    return int(legs.duration[leg] / legs.step + 0.5)


@inline_kernel
def begin_step(
    chain: Chain, era: int, step: float, states: FloatArray, row: int, table: FloatArray
) -> None:
    """Fill in each move's `MEAN` number, and its `CHANCE` for those who made no earlier move.

    `WAITING` gets the number in each stage, from which the caller takes those who move.
    """
    for i in range(chain.relevant.size):
        table[_LEAVING, i], table[_REST, i], table[WAITING, i] = 0.0, -1.0, states[row, i]
    for j in range(chain.source.size):
        table[MEAN, j] = min(hazard(chain, era, j, states, row, 0) * step, 1e300)
        table[_LEAVING, chain.source[j]] += table[MEAN, j]
    for j in range(chain.source.size - 1, -1, -1):
        source, share = chain.source[j], table[MEAN, j]
        leaving = table[_LEAVING, source]
        if share > 0:
            share *= -expm1(-leaving) / leaving
            if table[_REST, source] < 0:
                table[_REST, source] = exp(-leaving)
            table[_REST, source] += share
        table[MEAN, j] = share * states[row, source]
        table[CHANCE, j] = share / table[_REST, source] if share > 0 else 0.0


@inner_kernel
def draw_movers(people: float, chance: float, rng: np.random.Generator) -> float:
    if not people * chance > 0:
        return 0.0
    if people == OUTSIDE:
        return float(rng.poisson(min(people * chance, MOST_PEOPLE)))
    return people if chance >= 1 else float(rng.binomial(int(min(people, MOST_PEOPLE)), chance))
