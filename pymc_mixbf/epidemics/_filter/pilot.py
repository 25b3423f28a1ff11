"""Learn where the rates lie, and how many particles the filter needs."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import gammainccinv, gammaincinv

from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import efficiency, tempered
from pymc_mixbf.epidemics._filter.component import FilterComponent, FilterRuns
from pymc_mixbf.epidemics._filter.particles import age_table
from pymc_mixbf.epidemics._paths.outbreak import Outbreak

_LARGEST_POPULATION = 100_000  # each particle may simulate that many infections
_LARGEST_WITH_AGES = 10_000  # each then also stores, and copies, an infection time for everyone
_MOST_CASES = 150  # more pin the rates and the paths down too tightly for blind simulation
_LEAST_SHAPE = 0.6  # at 0.5 and below, the hazard just after infection has no variance
_CELLS = 160  # for each log rate: several within a posterior's spread, over a vague prior's range
_ROUND_SECONDS = 0.5  # nominal, so that learning takes about as long as annealing's pilot
# Runs, the least efficiency of their tempered weights, and the smoothing as a share of the range:
# broad at first, so that no mode is lost, and then finer.
_ROUNDS = ((1024, 0.03, 0.03), (512, 0.1, 0.015), (512, 0.1, 0.01), (512, 0.1, 0.008))
_FEWEST, _MOST = 8, 1024  # particles: fewer all die too often, and annealing is cheaper than more
_TEST_RUNS = 384  # enough to tell an efficiency of 0.35 from one of 0.05


def fit_filter(
    outbreak: Outbreak, origin: float, rng: np.random.Generator
) -> tuple[FilterComponent, FloatArray] | None:
    """A tuned filter with the log weights of some runs, or None if the filter does not suit.

    A few particles can all die wherever the data are informative, and look efficient on the rest.
    So many particles say where the rates lie, and fewer must then be efficient there.
    """
    largest = _LARGEST_POPULATION if outbreak.shape == 1 else _LARGEST_WITH_AGES
    if not outbreak.most_hidden or outbreak.population > largest or outbreak.cases > _MOST_CASES:
        return None
    if outbreak.shape < _LEAST_SHAPE:
        return None
    even, table = np.full((_CELLS, _CELLS), _CELLS**-2.0), age_table(outbreak.shape)
    component = FilterComponent(outbreak, origin, table, _nodes(outbreak), even, _FEWEST)
    runs = component.run(32, rng)
    most = min(_MOST, 24 * (outbreak.cases + 1))
    for count, least, width in _ROUNDS:
        affordable = component.particles * _ROUND_SECONDS / (count * runs.seconds)
        component = replace(component, particles=int(np.clip(affordable, _FEWEST, most)))
        runs = component.run(count, rng)
        if not np.isfinite(runs.log_weight).any():
            return None
        component = replace(component, chances=_learned(component, runs, least, width))

    # Go up to the size that learned the rates, and beyond it only while that pays.
    learned_with, best = component.particles, None
    for particles in (_FEWEST * 4**k for k in range(5)):
        if particles < learned_with / 16:
            continue
        component = replace(component, particles=min(particles, most))
        runs = component.run(_TEST_RUNS, rng)
        share = efficiency(runs.log_weight)
        best = replace(component, cost=runs.seconds), runs.log_weight
        hopeless = particles >= learned_with and share < 0.05
        if share > 0.35 or hopeless or particles >= most or runs.seconds > 0.004:
            break
    return best


def _nodes(outbreak: Outbreak) -> tuple[FloatArray, FloatArray]:
    """For each log rate: what the prior allows, cut where the data rule it out or push beyond."""
    cases, span, shape = outbreak.cases, outbreak.span, outbreak.shape
    slack = 1 + 7 / np.sqrt(max(cases - 1, 0) + 1)
    slow = np.log(outbreak.scale / (outbreak.population * span))
    fast = np.log((cases + 1) * outbreak.population * outbreak.scale / span) + 2 * slack
    long = np.log(shape / span) + np.log((cases + 1) / outbreak.population) / shape
    short = np.log((cases + 1) * max(shape, 1) / span) + slack
    ranges = []
    for (a, b), events, low, high in (
        (outbreak.beta_prior, cases, slow - slack, fast),
        (outbreak.rate_prior, shape * cases, long - slack, short),
    ):
        least = np.log(max(gammaincinv(a, 1e-4), 1e-100) / b)
        most = np.log(gammainccinv(a + events / 2 + 1, 1e-4) / b)
        low = min(max(low, least - 3 * cases), np.log((a + events) / b) - 2)
        high = max(min(high, most), min(np.log(a / b), most), low + 3)
        ranges.append(np.linspace(low, high, _CELLS + 1))
    return ranges[0], ranges[1]


def _learned(
    component: FilterComponent, runs: FilterRuns, least: float, width: float
) -> FloatArray:
    """Move the histogram towards the runs' weights, smoothed on two scales."""
    weights = tempered(runs.log_weight, least)
    mass = np.histogramdd(runs.log_rates.T, component.nodes, weights=weights)[0] + 1e-12
    mass /= mass.sum()
    index = np.arange(_CELLS)
    spread = [np.sqrt(np.cov(index, aweights=mass.sum(axis=k), ddof=0)) for k in (1, 0)]
    near = np.clip(0.3 * np.array(spread), 0.5 * width * _CELLS, 2 * width * _CELLS)
    smooth = 0.8 * gaussian_filter(mass, near) + 0.2 * gaussian_filter(mass, 3 * near)
    return 0.3 * component.chances + 0.7 * smooth
