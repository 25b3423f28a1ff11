"""Find the numbers that a model's likelihood is a density of."""

import math
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import BatchFunction, evaluate
from pymc_mixbf._declare import state_space
from pymc_mixbf._declare.counts import require_whole_numbers
from pymc_mixbf._declare.density import likelihood
from pymc_mixbf._declare.graphs import fixed_arrays, is_discrete, op_name, value_ancestors
from pymc_mixbf._declare.mass.composition import Composition, composition
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Candidate, Observations

_WITH_A_TOTAL = {"MultinomialRV", "DirichletMultinomialRV"}  # counts that add up to a parameter


def describe_data(probe: Probe) -> tuple[tuple[Observations, ...], ...]:
    """Equivalent descriptions of what the observed variables hold; none if there are none."""
    readings = [_readings(probe, rv) for rv in probe.model.observed_RVs]
    choices = range(max(map(len, readings), default=0))
    return tuple(tuple(o for ways in readings for o in ways[-i]) for i in choices)


def _readings(probe: Probe, rv: Variable) -> list[list[Observations]]:
    """One way to read a variable's data, or two."""
    values, made = _values(probe, rv), composition(rv, probe.model)
    found = _observations(probe, rv, made, values)
    # A CustomDist is of floats unless it is told otherwise, even if its density is of counts.
    if made.is_custom and np.all(values % 1 == 0):
        return [found, [replace(o, discrete=True) for o in found]]
    if made.kinds & _WITH_A_TOTAL:  # which fixes the last count
        return [found, _observations(probe, rv, made, values[..., :-1])]
    return [found]


def has_no_data(probe: Probe, candidate: Candidate) -> bool:
    """Having seen nothing can be data, as in an outbreak, so the likelihood must be flat too."""
    if any(o.values.size for description in candidate.observations for o in description):
        return False
    owners = likelihood(probe.model)
    arrays = (array for owner in owners for array in fixed_arrays(owner, probe.model.free_RVs))
    if not probe.model.observed_RVs and all(np.size(array) for array in arrays):
        return False
    # The observed part of an imputed vector holds the density of the missing part.
    terms = [probe.terms[owner] for owner in owners if op_name(owner) != "PartialObservedRV"]
    heights = probe.function(terms)(probe.around(np.arange(4.0)), 4) if terms else []
    return not any(np.nan_to_num(x, neginf=0).any() for x in heights)


def fixed_totals(probe: Probe) -> dict[str, int]:
    """How many totals each observed variable takes as given, if any."""
    totals = {}
    for rv in probe.model.observed_RVs:
        made = composition(rv, probe.model)
        if made.kinds & _WITH_A_TOTAL and not _total_is_random(probe, made.core):
            totals[rv.name] = math.prod(_values(probe, rv).shape[:-1])
    return totals


def _total_is_random(probe: Probe, dist: Variable) -> bool:
    if op_name(dist) not in _WITH_A_TOTAL:
        return False
    total = dist.owner.inputs[-2]
    return not set(probe.model.basic_RVs).isdisjoint(value_ancestors([total]))


def _values(probe: Probe, rv: Variable) -> np.ndarray:
    value = probe.value(rv)
    while op_name(value) == "Cast":
        value = value.owner.inputs[0]
    data = evaluate([value])[0]
    values = np.asarray(data.toarray() if hasattr(data, "toarray") else data, dtype=float)
    if not np.isfinite(values).all():
        raise ModelError(
            f"The data of {probe.label(rv)} include NaN or infinity. Drop those values, or pass "
            "an array with NaN directly to `observed=`, so that PyMC imputes them."
        )
    return values


def _observations(
    probe: Probe, rv: Variable, made: Composition, values: np.ndarray
) -> list[Observations]:
    if not made.smooth:
        # PyMC 5 gives censored counts the type of their bounds.
        if is_discrete(rv.owner.inputs[0] if isinstance(rv.owner.op, pm.Censored) else rv):
            require_whole_numbers(values, probe.label(rv))
        return [Observations(rv.name, values.ravel(), discrete=True)]
    if state_space.is_filtered(rv):
        values = values[~np.isin(values, state_space.fill_values(rv))]
    elif made.kinds & {"DirichletRV", "StickBreakingWeightsRV"}:
        values = values[..., :-1]  # the density is of all shares but the last
    elif surfaces := [op for op in made.ops if isinstance(op, pm.ZeroSumNormal)]:
        subspace = ZeroSumTransform(range(-surfaces[0].ndim_supp, 0))  # which this one is on
        values = evaluate([subspace.forward(pt.as_tensor(values))])[0]
    atoms = _at_atoms(probe, rv, made, values)
    parts = [(values[~atoms], False), (values[atoms], True)]
    return [Observations(rv.name, v, discrete) for v, discrete in parts if v.size or not discrete]


def _at_atoms(probe: Probe, rv: Variable, made: Composition, values: np.ndarray) -> np.ndarray:
    """Where a censored or hurdle likelihood is a probability, and not a density."""
    atoms = np.zeros(values.shape, bool)
    for location in (atom for atom in made.atoms if atom is not None):
        if not probe.depends_on(graphs := probe.model.replace_rvs_by_values([location])):
            at = evaluate(graphs)[0]
            fits = at.ndim <= values.ndim and all(
                a in (1, b) for a, b in zip(at.shape[::-1], values.shape[::-1], strict=False)
            )
            atoms |= values == at if fits else np.isin(values, at)
    for other in made.overlapping if atoms.any() else ():
        (dist,) = probe.model.replace_rvs_by_values([other])
        heights = probe.function([pm.logp(dist, values)])(probe.around(np.arange(4.0)), 4)[0]
        if heights.shape[1:] == atoms.shape and (heights[:, atoms] > -np.inf).any():
            raise ModelError(
                f"{probe.label(rv)} mixes probability on the value {values[atoms][0]:g} with a "
                "density that is not zero there, and PyMC adds the two, which is no likelihood. "
                "Observe which data have that value with a Bernoulli, and the rest apart, as a "
                "hurdle distribution does."
            )
    return atoms


def imputed_arrays(probe: Probe) -> dict[str, np.ndarray]:
    """The data of each variable that PyMC imputes, in their own layout, with NaN at the gaps."""
    model, arrays = probe.model, {}
    for whole in model.deterministics:
        gaps = model.named_vars.get(f"{whole.name}_unobserved")
        seen = model.named_vars.get(f"{whole.name}_observed")
        if gaps in model.free_RVs and seen in model.observed_RVs:
            blank, data = probe.function(model.replace_rvs_by_values([gaps, seen]))({})
            inputs = [np.zeros_like(blank), np.concatenate([np.ones_like(data), data])]
            function = BatchFunction([gaps, seen], [whole], [x[0] for x in inputs])
            mask, values = function(*inputs)[0]
            arrays[whole.name] = np.where(mask == 1, values, np.nan)
    return arrays
