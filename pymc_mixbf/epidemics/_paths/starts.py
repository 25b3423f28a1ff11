"""Possible paths that are as unlike one another as can be, to start the search for modes."""

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._paths.outbreak import Outbreak, Paths


def dispersed(outbreak: Outbreak, count: int, rng: np.random.Generator) -> Paths:
    """From short periods to long ones, with few hidden or many, and from one sudden burst."""
    cases, most, span = outbreak.cases, outbreak.most_hidden, outbreak.span
    shape = count, cases + most
    paths = Paths(np.zeros(shape), np.zeros(shape), np.zeros(count, np.int64))
    for row, mean in enumerate(np.geomspace(span / (2 * cases + 2), span, count)):
        burst = row % 4 == 3
        hidden = [0, min(cases // 4, most), round(most ** rng.random()), most][row % 4] * bool(most)
        size = paths.size[row] = max(cases + hidden, 1)
        removal = np.full(size, outbreak.end)
        removal[:cases] = rng.uniform(outbreak.lower, outbreak.upper)
        infection = removal - mean * rng.uniform(0.3, 1.7, size)
        first = outbreak.start if outbreak.fixed_start else removal.min() - mean
        if burst:
            infection = first + (removal.min() - first) * rng.random(size) * 0.3 ** (1 + row // 4)
        infection = np.where(infection > first, infection, rng.uniform(first, removal))
        infection[infection.argmin()] = first
        if outbreak.shape != 1:
            removal[cases:] += rng.exponential(span if burst else mean, size - cases)
        _connect(infection, removal, rng)
        paths.infection[row, :size], paths.removal[row, :size] = infection, removal
    return paths


def _connect(infection: FloatArray, removal: FloatArray, rng: np.random.Generator) -> None:
    """Bring forward each infection that would have no infective about."""
    source, *rest = np.argsort(infection)
    for person in rest:
        if infection[person] >= removal[source]:
            infection[person] = rng.uniform(infection[source], removal[source])
        if removal[person] > removal[source]:
            source = person
