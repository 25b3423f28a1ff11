"""Choose the filter and its size, by a short trial at values that suit the data."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.likelihood import (
    EXACT_WORK,
    PATIENT_WORK,
    WORK_SECONDS,
    Likelihood,
)
from pymc_mixbf.epidemics._compartments.particles import particle_filter, rough_misfit
from pymc_mixbf.epidemics._compartments.schedule import Tables

# Of the log-likelihood. It adds 22% to the mean square of the importance weights, and leaves their
# tail and the fitting of a proposal much as they are with no noise.
_VARIANCE = 0.2
_MOST_PARTICLE_WORK = 2.5e7  # above it, more calls buy precision as cheaply as more particles
_FEWEST_PARTICLES = 64
_PILOT_PARTICLES, _PILOT_RUNS = 128, 24  # give the variance to within about 30%
_OTHER_VALUES = 5  # the extremes and the quartiles: only the cost need be like the posterior's
_CALLS = 3000  # of the likelihood, for one model of the real outbreaks in the benchmark
_SLOW_WORK = 4e7  # of a call with the fewest particles: two minutes for a model, and it may be more


def tuned(
    name: str,
    likelihood: Likelihood,
    observed: np.ndarray,
    draws: FloatArray,
    method: str,
    particles: int | None,
) -> Likelihood:
    """`draws` are values of the expressions, from the prior."""

    def tables(values: FloatArray) -> Tables:
        found = likelihood.schedule.tables(values, observed)
        assert found is not None
        return found

    def misfit(values: FloatArray) -> float:
        if likelihood.is_ode:
            return -likelihood.solved(values, observed, EXACT_WORK)[0]
        return rough_misfit(*tables(values), values)[0]

    points = [x for x in map(likelihood.vector.filled, np.unique(draws, axis=0)) if x is not None]
    if not points:
        raise ModelError(
            "The priors give negative rates, means or numbers, or a chance outside 0 to 1, at "
            "every point tried. Use priors on the positive numbers, such as pm.Gamma and pm.Beta."
        )
    values = _fitting(np.array(points), misfit)
    if method != "particles":
        is_patient = not draws.size or method == "exact" or likelihood.is_ode
        value, work = likelihood.solved(
            values, observed, PATIENT_WORK if is_patient else EXACT_WORK
        )
        if not np.isnan(value):
            return replace(likelihood, work=work)
        if likelihood.is_ode:
            raise ModelError(
                f"The differential equations of {name!r} cannot be solved at the values tried: "
                "the numbers explode. Check the rates. That of a contact is for one pair of people."
            )
        if method == "exact":
            raise ModelError(
                "The outbreak has too many hidden states for method='exact': one likelihood would "
                "take several seconds or more. Leave method= out, or use fewer stages. For "
                "thousands of cases, see dynamics=."
            )
    likelihood = _with_particles(likelihood, tables(values), values, particles)
    is_slow = likelihood.particles == _FEWEST_PARTICLES and likelihood.work > _SLOW_WORK
    if is_slow and particles is None and not likelihood.schedule.step:
        warnings.warn(_too_slow(name, likelihood.work * WORK_SECONDS), stacklevel=3)
    return likelihood


def _fitting(points: FloatArray, misfit: Callable[[FloatArray], float]) -> FloatArray:
    """The best of the points, and then the best of a few other points' values, one at a time."""

    def best(rows: FloatArray) -> FloatArray:
        return rows[np.argsort([misfit(row) for row in rows])[0]]

    values = best(points) if len(points) > 1 else points[0]
    for i in np.flatnonzero(np.any(points != values, axis=0)):
        others = np.quantile(points[:, i], np.linspace(0, 1, _OTHER_VALUES), method="nearest")
        rows = np.tile(values, (1 + others.size, 1))
        rows[1:, i] = others
        values = best(rows)
    return values


def _with_particles(
    likelihood: Likelihood, tables: Tables, values: FloatArray, particles: int | None
) -> Likelihood:
    _, guiding, each = rough_misfit(*tables, values)
    if each * _FEWEST_PARTICLES < _MOST_PARTICLE_WORK:  # if not, a trial could change nothing
        rng, runs = np.random.default_rng(0), _PILOT_RUNS if particles is None else 1
        pilot = [
            particle_filter(*tables, values, _PILOT_PARTICLES, np.inf, rng) for _ in range(runs)
        ]
        estimates, works = np.array(pilot).T
        each = max(works.max(), 1.0)
        if particles is None:
            variance = estimates.var(ddof=1) if np.isfinite(estimates).all() else np.inf
            wanted = min(_PILOT_PARTICLES * variance / _VARIANCE, _MOST_PARTICLE_WORK / each)
            particles = int(max(wanted, _FEWEST_PARTICLES))
    particles = particles or _FEWEST_PARTICLES
    return replace(likelihood, exact=False, particles=particles, work=guiding + each * particles)


def _too_slow(name: str, seconds: float) -> str:
    minutes = seconds * _CALLS / 60
    total = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
    return (
        f"Following every event of {name!r} takes about {seconds:.2g} s for one likelihood, so a "
        f"comparison will take about {total} of CPU time for this model, or more. For an outbreak "
        "so large, pass dynamics='ode', or a fixed step such as dynamics=0.25. Each is another "
        "model, so neither is chosen for you."
    )
