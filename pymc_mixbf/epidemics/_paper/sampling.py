"""Choose the paper's scheme for a set of models, and run it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._compat import start_step
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Candidate, Chain, ChainSampler, FloatArray, Tick
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._paper.gibbs import Mixture, Terms
from pymc_mixbf.epidemics._paper.ordered import Ordered
from pymc_mixbf.epidemics._paper.shared import Shared
from pymc_mixbf.epidemics._paper.steps import AllocationStep, MoveAddDelete, SharedInfections
from pymc_mixbf.epidemics._problem import Problem

_THETA = 0.3  # the paper does not give its value
_MU = 1.5  # times the rate of cases, which makes the paper's 4 on its data


def allocate(
    candidates: Sequence[Candidate], log_offset: FloatArray, alpha_prior: FloatArray
) -> ChainSampler:
    step = step_for(candidates, np.asarray(alpha_prior, float), np.asarray(log_offset, float))
    return partial(_chain, step)


def _chain(
    step: AllocationStep, index: int, tune: int, draws: int, rng: np.random.Generator, tick: Tick
) -> Chain:
    start_step(step, rng)
    point, rows = step.initial_point(index), []
    for draw in range(-tune, draws):
        step.tune = draw < 0
        point, (stats,) = step.step(point)
        if draw >= 0:
            rows.append({"alpha": point["alpha"], "log_weight": step.log_weight, **stats})
        tick()
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {name: columns.pop(name) for name in ("alpha", "log_weight")}, columns


def step_for(
    candidates: Sequence[Candidate], alpha_prior: FloatArray, log_offset: FloatArray
) -> AllocationStep:
    problems = [c.fit for c in candidates if isinstance(c.fit, Problem)]
    if other := [c.name for c in candidates if not isinstance(c.fit, Problem)]:
        raise _unsupported(f"does not mix them with PyMC models, such as '{other[0]}'")
    events, models = problems[0].events, [problem.model for problem in problems]
    if any(problem.events != events for problem in problems):
        raise _unsupported("needs the same events for every model")
    if events.times is None:
        raise _unsupported("needs exact times, not counts")
    epidemics = [model for model in models if _is_sir(model)]
    priors = np.array(
        [[m.beta_prior, m.rate_prior] if _is_sir(m) else [m.rate_prior, (1, 1)] for m in models]
    )
    mixture = Mixture(alpha_prior, log_offset, priors[..., 0].copy(), priors[..., 1].copy())
    terms = Terms(np.zeros(len(models)), *np.zeros((2, len(models), 2)))
    starts = {model.start for model in epidemics}
    if events.end is None and starts == {None}:
        return SharedInfections(_shared(epidemics, np.array(events.times)), mixture, terms)
    markov = all(model.shape == 1 for model in epidemics)
    if events.end is not None and markov and len(starts) < 2 and None not in starts:
        return MoveAddDelete(_ordered(models, events, terms), mixture, terms)
    raise _unsupported(
        "covers an outbreak that is over with start=None, and one that is still going with shape=1 "
        "and one known start"
    )


def _unsupported(reason: str) -> ModelError:
    return ModelError(
        f'The paper\'s sampler for epidemic models {reason}. Use the defaults, sampler="auto" and '
        "align=True."
    )


def _is_sir(model: Any) -> bool:
    """The others are point processes."""
    return hasattr(model, "population")


def _log_contacts(model: Any, most: int) -> FloatArray:
    """By the number infected, from 0 to `most`: the log of the product of S / scale."""
    susceptible = np.maximum(model.population - np.arange(1.0, most), 0.0)
    with np.errstate(divide="ignore"):
        return np.append([0.0, 0.0], np.cumsum(np.log(susceptible / model.contact_scale)))


def _shared(models: Sequence[Any], times: FloatArray) -> Shared:
    n = times.size
    rows = [
        (m.population, m.contact_scale, m.shape, _log_contacts(m, n)[n] - n * gammaln(m.shape))
        for m in models
    ]
    return Shared(times - times[0], *np.array(rows).T.copy())


def _ordered(models: Sequence[Any], events: Events, terms: Terms) -> Ordered:
    """Also fills the terms of the models with no missing data, which never change."""
    times, end = np.array(events.times), float(events.end or 0.0)
    population = np.array([getattr(model, "population", 0) for model in models], float)
    scale = np.array([getattr(model, "contact_scale", 1.0) for model in models])
    most, start = max(int(population.max()), 1), 0.0
    log_constant = np.zeros((len(models), most + 1))
    for k, model in enumerate(models):
        if _is_sir(model):
            log_constant[k], start = _log_contacts(model, most), model.start or 0.0
        else:
            form = model._of_times(times, end)
            log_constant[k], terms.events[k, 0] = form.log_factor, form.events
            terms.exposure[k, 0] = form.exposure
    mu = _MU * max(times.size, 1) / (end - start)
    return Ordered(times, start, end, _THETA, mu, population, scale, log_constant)
