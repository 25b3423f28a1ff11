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
from pymc_mixbf.epidemics._compartments.chain import BINOMIAL, POISSON, TIMES
from pymc_mixbf.epidemics._compartments.flows import Flow
from pymc_mixbf.epidemics._compartments.likelihood import Likelihood, tuned
from pymc_mixbf.epidemics._compartments.network import Network, make_network
from pymc_mixbf.epidemics._compartments.ops import CompartmentsRV, LogLikelihood
from pymc_mixbf.epidemics._compartments.parameters import ZERO, Parameters
from pymc_mixbf.epidemics._compartments.schedule import Series, as_series, make_schedule, values_of
from pymc_mixbf.epidemics._ranges import CHANCE, RATE
from pymc_mixbf.epidemics._variables import enclosing_model, observe

_PRIOR_DRAWS = 32  # among which to find one that suits the data, and so shows the filters' cost
_SPARE_TIMES = 10, 100  # a draw of exact times has room for 10 times those seen, and 100 more


def Compartments(
    name: str,
    *,
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    flows: Mapping[str, Flow],
    seen: str,
    observed: Series | Sequence[Series],
    reporting: Any = 1,
    noise: str = "binomial",
    method: str = "auto",
    particles: int | None = None,
) -> Variable:
    """Observe an epidemic: a continuous-time Markov chain on the numbers in compartments.

    Any rate, mean, weight, chance or initial number may be a number or a PyMC expression.

    Parameters
    ----------
    name
        Of the observed variable. It holds the counts that were watched, the times, or the numbers
        found, of one outbreak after another.
    initial
        The number in each compartment at time 0. Those left out are empty, and people begin in the
        first stage. An unknown number needs a discrete prior. For several outbreaks, it may be a
        list.
    flows
        Each `contact` and `period`, by name.
    seen
        A flow, for `Events`, or a compartment, for `Prevalence`.
    observed
        `Events` or `Prevalence`, or a list of one kind for independent outbreaks. Events that are
        over have no later one.
    reporting
        The chance that each event, or each person in a survey, is seen.
    noise
        "poisson" makes a survey's result Poisson, with mean `reporting` times the number present.
    method
        "exact" sums over the hidden counts, and has a gradient. "particles" gives an unbiased
        estimate, whose noise is part of a comparison's error. "auto" is exact where that is quick.
    particles
        How many. By default they are chosen by a short trial.
    """
    model, parameters = enclosing_model("Compartments", name), Parameters()
    series, kind = as_series(observed, noise)
    method = _method(method, particles)
    chance = parameters.course("reporting", reporting, RATE if kind == POISSON else CHANCE)
    network = make_network(flows, seen, chance, parameters, surveyed=kind in (BINOMIAL, POISSON))
    starts = [network.start(one, parameters) for one in _each(initial, len(series))]
    schedule, eras = make_schedule(series, kind, network)
    all_seen = all(parameters.number(era[chance]) == 1 for era in eras)
    layout = network.layout(eras, starts, all_seen=all_seen)
    widths = []
    for one, start in zip(series, starts, strict=True):
        most = _most_seen(network, start, parameters)
        _check_possible(name, seen, values_of(one), kind, most)
        size = values_of(one).size
        room = min(most, _SPARE_TIMES[0] * size + _SPARE_TIMES[1])
        widths.append(int(room) if kind == TIMES else size)

    values = np.concatenate([values_of(one) for one in series])
    scalars = [x.astype("float64") for x in parameters.expressions]
    theta = pt.stack(scalars) if scalars else pt.constant(np.zeros(0))
    likelihood = Likelihood(layout, schedule, parameters.vector())
    likelihood = tuned(
        likelihood, values, _prior_draws(model, theta), method, particles and int(particles)
    )
    salt = pt.constant(0.0, dtype="float64") if likelihood.exact else _salt(model, name, theta)
    op = CompartmentsRV(LogLikelihood(likelihood), tuple(widths))
    return observe(name, op, [theta, salt], values)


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


def _each(initial: Any, outbreaks: int) -> Sequence[Any]:
    if not isinstance(initial, list | tuple):
        return [initial] * outbreaks
    if len(initial) != outbreaks:
        raise ModelError(
            f"initial lists {len(initial)} outbreak(s), and observed has {outbreaks}. Pass one "
            "mapping for each, or one for all."
        )
    return initial


def _most_seen(network: Network, start: list[int], parameters: Parameters) -> float:
    """The most events in all, or the most people in one survey, that an outbreak can show."""
    visible = {*network.counted, *(move.source for move in network.moves if move.seen)}
    people = [
        parameters.number(position)
        for stage, position in enumerate(start)
        if position != ZERO and visible & network.downstream([stage])
    ]
    if None in people or (people and network.repeats):
        return np.inf
    return sum(filter(None, people))


def _check_possible(name: str, seen: str, values: np.ndarray, kind: int, most: float) -> None:
    found = values.size if kind == TIMES else values.max() if kind == BINOMIAL else values.sum()
    if found > most and (kind != POISSON or not most):
        hint = " Someone who has passed that flow at time 0 is not a case." * (kind < BINOMIAL)
        raise ModelError(
            f"The data of {name!r} have {found} cases, but only {most:g} of the people in "
            f"`initial` can reach {seen!r}. Count everyone at risk.{hint}"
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
