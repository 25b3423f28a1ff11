"""Each report's distribution given the earlier ones, for plotting.

The likelihood's particles will not serve, since they are steered by the later data and would hide a
misfit. These follow the model alone: a bootstrap filter.
"""

import numpy as np

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._stats.ratios import normalised
from pymc_mixbf.epidemics._compartments.chain import Legs
from pymc_mixbf.epidemics._compartments.likelihood import Likelihood
from pymc_mixbf.epidemics._compartments.simulate import initial_states, simulate

_PARTICLES = 512  # a few of them match even an exact count of a thousand
_NEAREST = 16  # particles go on, if none could have given a report


def one_ahead(
    likelihood: Likelihood,
    outbreak: int,
    theta: FloatArray,
    observed: np.ndarray,
    rng: np.random.Generator,
) -> list[IntArray]:
    """For each series, draws by particle and report. None of them may have exact times."""
    values = likelihood.checked(theta)
    tables = likelihood.schedule.tables(values, observed)
    assert tables is not None
    legs = tables[1]
    first, end = legs.first[outbreak : outbreak + 2]
    states = initial_states(*tables, values)[[outbreak] * _PARTICLES]
    stops = first + np.flatnonzero(legs.stops[first:end] & (legs.duration[first:end] < np.inf))
    no_times, predicted = np.zeros((legs.kind.size, 0)), []
    for leg in stops:
        reports, log_fit = simulate(*tables, values, first, leg + 1, states, no_times, rng)
        predicted.append(reports[:, -1])
        first, states = leg + 1, states[_survivors(legs, leg, reports[:, -1], log_fit, rng)]
    stacked = np.stack(predicted, axis=1)
    return [stacked[:, recorded, s] for s, recorded in enumerate(legs.recorded[stops].T)]


def _survivors(
    legs: Legs, leg: int, reports: IntArray, log_fit: FloatArray, rng: np.random.Generator
) -> IntArray:
    if log_fit.max() == -np.inf:
        gaps = (np.sqrt(reports) - np.sqrt(legs.value[leg])) * legs.recorded[leg]
        return np.resize(np.argsort(np.square(gaps).sum(axis=1))[:_NEAREST], _PARTICLES)
    return np.repeat(np.arange(_PARTICLES), rng.multinomial(_PARTICLES, normalised(log_fit)))
