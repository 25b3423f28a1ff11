"""New outbreaks, event by event (Gillespie 1977)."""

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import (
    BINOMIAL,
    COUNTS,
    POISSON,
    Layout,
    Legs,
    can_be_seen,
    hazard,
    make_chain,
    prevalence,
)

_MOST_EVENTS = 200_000_000  # several seconds' worth; an endemic disease would go on for ever


@kernel
def simulate(
    layout: Layout,
    legs: Legs,
    values: FloatArray,
    outbreak: int,
    times: FloatArray,
    rng: np.random.Generator,
) -> IntArray:
    """What is observed at each close of one outbreak. `times` gets the first seen events' times.

    Counts stop at the last finite close. Times go on until `times` is full or no more can come.
    """
    chain = make_chain(layout, values)
    state, rates = chain.initial[outbreak : outbreak + 1], np.empty(chain.source.size)
    observed = np.zeros(legs.first[outbreak + 1] - legs.first[outbreak], np.int64)
    closes, noted, events, begin = 0, 0, 0, 0.0
    for leg in range(legs.first[outbreak], legs.first[outbreak + 1]):
        era, duration, now = legs.era[leg], legs.duration[leg], 0.0
        endless = duration == np.inf
        while not endless or (noted < times.size and can_be_seen(chain, era, state, 0)):
            total = 0.0
            for j in range(rates.size):
                total += state[0, chain.source[j]] * hazard(chain, era, j, state, 0)
                rates[j] = total
            now += rng.standard_exponential() / total
            if not now < duration:
                break
            events += 1
            if events > _MOST_EVENTS:
                raise ValueError(
                    "A simulated outbreak has over 200 million events. Narrow the priors on the "
                    "rates, or give the events an end."
                )
            j, level = 0, rng.random() * total
            while rates[j] <= level and rates[j] < total:
                j += 1
            state[0, chain.source[j]] -= 1
            state[0, chain.target[j]] += 1
            observed[closes] += chain.seen[j] and legs.kind == COUNTS
            if chain.seen[j] and noted < times.size:
                times[noted] = begin + now
                noted += 1
        begin += duration
        if legs.closes[leg] and not endless:
            present, chance = prevalence(chain, state, 0), chain.reporting[legs.survey_era[leg]]
            if legs.kind == POISSON:
                observed[closes] = rng.poisson(present * chance)
            for _ in range(int(present) if legs.kind == BINOMIAL else 0):
                observed[closes] += rng.random() < chance
            closes += 1
    return observed[:closes]
