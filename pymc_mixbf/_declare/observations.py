"""Find the numbers that a model's likelihood is a density of."""

import math
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import BatchFunction, evaluate
from pymc_mixbf._declare.counts import require_whole_numbers
from pymc_mixbf._declare.graphs import is_discrete, op_name, random_op, value_ancestors
from pymc_mixbf._declare.mass.catalogue import components, default_transform, is_known
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Observations


def describe_data(probe: Probe) -> tuple[tuple[Observations, ...], ...]:
    """Equivalent descriptions of what the observed variables hold; none if there are none."""
    readings = [_readings(probe, rv) for rv in probe.model.observed_RVs]
    choices = range(max(map(len, readings), default=0))
    return tuple(tuple(o for ways in readings for o in ways[-i]) for i in choices)


def _readings(probe: Probe, rv: Variable) -> list[list[Observations]]:
    """One way to read a variable's data, or two."""
    values = _values(probe, rv)
    found = _observations(probe, rv, values)
    # A CustomDist is of floats unless it is told otherwise, even if its density is of counts.
    if _may_be_counts(probe, rv) and np.all(values % 1 == 0):
        return [found, [replace(o, discrete=True) for o in found]]
    if _has_total(probe, rv):
        return [found, _observations(probe, rv, values[..., :-1])]  # the total fixes the last
    return [found]


def _has_total(probe: Probe, rv: Variable) -> bool:
    """Whether the variable is of counts that add up to a parameter, or a mixture of such."""
    parts = components(rv, probe.model.basic_RVs)
    return any(isinstance(p.op, pm.Multinomial | pm.DirichletMultinomial) for p in parts)


def fixed_totals(probe: Probe) -> dict[str, int]:
    """How many totals each observed variable takes as given, if any."""
    totals = {}
    for rv in probe.model.observed_RVs:
        if _has_total(probe, rv) and not _total_is_random(probe, rv):
            totals[rv.name] = math.prod(_values(probe, rv).shape[:-1])
    return totals


def _total_is_random(probe: Probe, rv: Variable) -> bool:
    if not isinstance(random_op(rv), pm.Multinomial | pm.DirichletMultinomial):
        return False
    total = rv.owner.inputs[-2]
    return not set(probe.model.basic_RVs).isdisjoint(value_ancestors([total]))


def _may_be_counts(probe: Probe, rv: Variable) -> bool:
    parts = components(rv, probe.model.basic_RVs)
    return any(not is_known(part.op) or part.rounds for part in parts)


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


def _observations(probe: Probe, rv: Variable, values: np.ndarray) -> list[Observations]:
    # PyMC 5 gives censored counts the type of their bounds.
    if is_discrete(rv.owner.inputs[0] if isinstance(rv.owner.op, pm.Censored) else rv):
        require_whole_numbers(values, probe.label(rv))
        return [Observations(rv.name, values.ravel(), discrete=True)]
    if isinstance(random_op(rv), pm.Dirichlet | pm.StickBreakingWeights):
        values = values[..., :-1]  # the density is of all shares but the last
    elif isinstance(rv.owner.op, pm.ZeroSumNormal):  # and this one is on a subspace
        values = evaluate([default_transform(rv).forward(pt.as_tensor(values))])[0]
    atoms = _at_atoms(probe, rv, values)
    parts = [(values[~atoms], False), (values[atoms], True)]
    return [Observations(rv.name, v, discrete) for v, discrete in parts if v.size or not discrete]


def _at_atoms(probe: Probe, rv: Variable, values: np.ndarray) -> np.ndarray:
    """Where a censored or hurdle likelihood is a probability, and not a density."""
    atoms = np.zeros(values.shape, bool)
    for part in components(rv, probe.model.basic_RVs):
        for location in part.atoms:
            if not probe.depends_on(graphs := probe.model.replace_rvs_by_values([location])):
                at = evaluate(graphs)[0]
                fits = at.ndim <= values.ndim and all(
                    a in (1, b) for a, b in zip(at.shape[::-1], values.shape[::-1], strict=False)
                )
                atoms |= values == at if fits else np.isin(values, at)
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
