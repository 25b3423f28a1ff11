"""A compartment model as an observed variable of the PyMC model around it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._checks import is_number
from pymc_mixbf.epidemics._compartments.chain import SURVEYS, TIMES
from pymc_mixbf.epidemics._compartments.flows import Flow
from pymc_mixbf.epidemics._compartments.likelihood import Likelihood
from pymc_mixbf.epidemics._compartments.network import make_network
from pymc_mixbf.epidemics._compartments.ops import CompartmentsRV, LogLikelihood
from pymc_mixbf.epidemics._compartments.parameters import Parameters
from pymc_mixbf.epidemics._compartments.schedule import Schedule, Setting
from pymc_mixbf.epidemics._compartments.series import Data, Series, is_over, make_series, values_of
from pymc_mixbf.epidemics._compartments.tuning import tuned
from pymc_mixbf.epidemics._compartments.watch import MOST_STEPS, make_outbreak
from pymc_mixbf.epidemics._ranges import PEOPLE, RATE, TIME, Range
from pymc_mixbf.epidemics._variables import enclosing_model, observe

_PRIOR_DRAWS = 32  # among which to find one that suits the data, and so shows the filters' cost
_SPARE_TIMES = 10, 100  # a draw of exact times has room for 10 times those seen, and 100 more


def Compartments(
    name: str,
    *,
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    flows: Mapping[str, Flow],
    seen: str | tuple[str, ...] | None = None,
    observed: Data | Mapping[Any, Data] | Sequence[Data | Mapping[Any, Data]],
    reporting: Any = 1,
    noise: str | Mapping[Any, str] = "binomial",
    dispersion: Any = None,
    start: Any = 0,
    dynamics: str | float = "events",
    method: str = "auto",
    particles: int | None = None,
) -> Variable:
    """Observe an epidemic, or another population process, on the numbers in compartments.

    Any rate, mean, weight, chance, time or initial number may be a number or a PyMC expression.

    Parameters
    ----------
    name
        Of the observed variable. It holds the counts that were watched, the times, or the numbers
        found: of one series after another, and of one outbreak after another.
    initial
        The number in each compartment at `start`. Those left out are empty, and people begin in
        the first stage. An unknown number needs a discrete prior, except with ``dynamics="ode"``.
        For several outbreaks, it may be a list.
    flows
        Each `contact`, `period` and `birth`, by name.
    seen
        A flow, for `Events`, or a compartment, for `Prevalence`, or a tuple of either whose
        numbers are added. Leave it out if `observed` is a mapping.
    observed
        `Events` or `Prevalence`; or for several series of one outbreak, a mapping to them from
        what `seen` would be; or a list of such for independent outbreaks. Events that are over
        have no later one.
    reporting
        The chance that each event, or each person in a survey, is seen. With other noise than
        binomial it is the mean report for each, and may exceed 1. Like `noise` and `dispersion`,
        it may be a mapping with the keys of `observed`.
    noise
        "poisson" or "negative_binomial" gives each count or survey that law, with mean `reporting`
        times the true number.
    dispersion
        The k of negative binomial noise, whose variance is mean + mean² / k.
    start
        When the outbreak is introduced: a time, which may be before 0, or a date. Until then
        nobody moves, and surveys find nobody. For several outbreaks, it may be a list.
    dynamics
        "events" is a Markov chain in continuous time. "ode" follows the flows' differential
        equations, and needs Poisson or negative binomial noise. A number is a fixed step, in which
        each person leaves with chance 1 - exp(-rate * step), at the rates with which it began.
    method
        "exact" sums over the hidden counts, and has a gradient. "particles" gives an unbiased
        estimate, whose noise is part of a comparison's error. "auto" is exact where that is quick.
    particles
        How many. By default they are chosen by a short trial.
    """
    model, parameters = enclosing_model("Compartments", name), Parameters()
    series = make_series(seen, observed, reporting, noise, dispersion, parameters)
    method = _method(method, particles)
    step, is_ode = _step(dynamics, series, method), dynamics == "ode"
    outbreaks = [make_outbreak(series, i, step) for i in range(len(series[0].data))]
    initials, starts = _each("initial", initial, outbreaks), _each("start", start, outbreaks)
    may_be_early = not all(is_number(when) and when >= 0 for when in starts)
    gaps = [may_be_early or any(o.has_gap(s) for o in outbreaks) for s in range(len(series))]
    network = make_network(flows, series, parameters, has_gaps=gaps)
    settings, widths = [], []
    for outbreak, people, when in zip(outbreaks, initials, starts, strict=True):
        numbers = network.start(people, parameters, RATE if is_ode else PEOPLE)
        lines = tuple(parameters.timeline(course, outbreak.origin) for course in network.courses)
        begins = parameters.time("start", when, outbreak.origin, _starts(step))
        settings.append(Setting(outbreak, lines, begins, numbers))
        for s, watch in enumerate(outbreak.watches):
            most = network.most_seen(s, numbers, parameters)
            _check_possible(name, series[s], values_of(watch.data), most)
            room = min(most, _SPARE_TIMES[0] * watch.size + _SPARE_TIMES[1])
            widths.append(int(room) if watch.kind == TIMES else watch.size)

    schedule = Schedule(network, tuple(settings), step)
    values = np.concatenate([values_of(watch.data) for watch in schedule.watches])
    scalars = [x.astype("float64") for x in parameters.expressions]
    theta = pt.stack(scalars) if scalars else pt.constant(np.zeros(0))
    likelihood = Likelihood(schedule, parameters.vector(), is_ode)
    likelihood = tuned(
        name, likelihood, values, _prior_draws(model, theta), method, particles and int(particles)
    )
    salt = pt.constant(0.0, dtype="float64") if likelihood.exact else _salt(model, name, theta)
    op = CompartmentsRV(LogLikelihood(likelihood), tuple(widths))
    return observe(name, op, [theta, salt], values)


def _step(dynamics: Any, series: Sequence[Series], method: str) -> float:
    """Its length, or 0 in continuous time. The dynamics must suit the data."""
    is_named = isinstance(dynamics, str) and dynamics in ("events", "ode")
    if not is_named and not (is_number(dynamics) and dynamics > 0):
        raise ModelError(
            f"dynamics must be 'events', 'ode' or the length of a step, not {dynamics!r}."
        )
    if dynamics == "ode" and method == "particles":
        raise ModelError(
            "dynamics='ode' has no hidden randomness for particles to follow. Leave out method= "
            "and particles=."
        )
    for one in series if dynamics != "events" else ():
        if one.kind == TIMES:
            raise ModelError(
                f"dynamics={dynamics!r} has no times of single events, and {one.key!r} has exact "
                "times. Use Events.from_counts(...), or dynamics='events'."
            )
        if dynamics == "ode" and one.binomial:
            raise ModelError(
                f"With dynamics='ode' the true numbers are not whole, so {one.key!r} cannot have "
                "binomial noise. Pass noise='poisson' or 'negative_binomial'."
            )
        if any(map(is_over, one.data)):
            raise ModelError(
                f"Fixed steps need an end, and the data of {one.key!r} say that the outbreak is "
                "over. Give them one, with a count of 0 for each quiet interval."
            )
    return 0.0 if is_named else float(dynamics)


def _starts(step: float) -> Range:
    earliest = -MOST_STEPS * step
    return Range(earliest, TIME.most, f"a number from {earliest:g}") if step else TIME


def _method(method: Any, particles: Any) -> str:
    if not isinstance(method, str) or method not in ("auto", "exact", "particles"):
        raise ModelError(f"method must be 'auto', 'exact' or 'particles', not {method!r}.")
    if particles is None:
        return method
    if not is_number(particles) or particles < 1 or particles % 1:
        raise ModelError(f"particles must be a whole number from 1, not {particles!r}.")
    if method == "exact":
        raise ModelError("method='exact' uses no particles. Pass one argument or the other.")
    return "particles"


def _each(label: str, value: Any, outbreaks: Sequence[Any]) -> Sequence[Any]:
    if not isinstance(value, list | tuple):
        return [value] * len(outbreaks)
    if len(value) != len(outbreaks):
        raise ModelError(
            f"{label} lists {len(value)} outbreak(s), and observed has {len(outbreaks)}. Pass one "
            "for each, or one for all."
        )
    return value


def _check_possible(name: str, series: Series, values: np.ndarray, most: float) -> None:
    kind = series.kind
    found = values.size if kind == TIMES else values.max() if kind == SURVEYS else values.sum()
    if found > most and (series.binomial or not most):
        hint = " Someone who has passed that flow at time 0 is not a case." * (kind != SURVEYS)
        raise ModelError(
            f"The data of {name!r} have {found} cases, but only {most:g} of the people in "
            f"`initial` can reach {series.key!r}. Count everyone at risk.{hint}"
        )


def _prior_draws(model: pm.Model, theta: Variable) -> FloatArray:
    """Values of the expressions. If some prior cannot be drawn from, its centre stands in."""
    if not theta.type.shape[0]:
        return np.zeros((1, 0))
    try:
        return pm.draw(theta, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):
        for rv in reversed(model.root.basic_RVs):
            if rv in set(ancestors([theta])):
                centre = model.root.rvs_to_values[rv] if rv in model.root.observed_RVs else None
                centre = support_point(rv) if centre is None else centre
                theta = graph_replace(theta, {rv: rv.type.filter_variable(centre)})
        return pm.draw(theta, random_seed=0, mode="FAST_COMPILE")[None]


def _salt(model: pm.Model, name: str, theta: Variable) -> Variable:
    """A number that differs from one point of the prior to the next, even if `theta` does not.

    It seeds the particles. Were their noise ever the same twice, it would not average out.
    """
    used = set(ancestors([theta]))
    varying = [rv for rv in model.root.free_RVs if rv in used and rv.dtype.startswith("float")]
    return sum(rv.sum() for rv in varying or [pm.Uniform(f"{name}_seed", 0, 1)])
